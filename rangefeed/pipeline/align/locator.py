"""Ties each measurement to its pose, and so to the ground."""

from collections.abc import Generator, Iterator
from functools import partial
from typing import Any

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.geometry.projective import Shape, TransformError
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline import quality
from rangefeed.pipeline.align import geolocation
from rangefeed.pipeline.align.sync_queue import SyncQueue, SyncState
from rangefeed.pipeline.align.transform import TransformInterpreter
from rangefeed.pipeline.align.video_matching import Matched
from rangefeed.pipeline.events import Event, Frame, GroundView, LocatedFrame, Point
from rangefeed.pipeline.frames.measurement import AssembledFrame, Measurement, PointMeasurement
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pose import Calibration, Method, NoPose, Pose
from rangefeed.pipeline.pose.sensors import Sensors
from rangefeed.pipeline.quality import QualityWarnings, WarningCode
from rangefeed.pipeline.sensor_descriptions import LineScannerOptions


class Locator:
    """Live, `Frame` never waits for a pose. `LocatedFrame`, if `locates_frames`, and `Point` do.

    A recording is in no hurry, so there each frame waits, and for one packet more than it needs:
    that one shows whether the pose before it was sound.
    """

    def __init__(
        self,
        source: str,
        options: Options,
        sensors: Sensors,
        locates_frames: bool,
        is_recording: bool,
    ) -> None:
        self._source = source
        self._options = options
        self._sensors = sensors
        self._locates_frames = locates_frames
        self._is_recording = is_recording
        self._transform_warnings: QualityWarnings = ()  # of the last frame, for points
        self._last_reading: tuple[object, Floats, QualityWarnings] | None = None
        scanner = options.collaborative
        lag_s = scanner.lag_s if isinstance(scanner, LineScannerOptions) else 0.0
        self._frames = SyncQueue(partial(self._pose_state, lag_s), options.pose_wait_s + lag_s)
        self._points = SyncQueue(partial(self._pose_state, 0.0), options.pose_wait_s)

    @property
    def is_waiting(self) -> bool:
        return bool(self._frames.queue or self._points.queue)

    def add(self, matched: Matched[Any], now: float) -> Iterator[Event]:
        content = matched.content
        if isinstance(content, PointMeasurement):
            self._points.add(matched, content.time_us, now, content.size)
            return
        if not self._is_recording:
            matched = yield from self._locate_in_turn(matched)
        if self._is_recording or self._locates_frames:
            self._frames.add(matched, content.time_us, now, content.size)

    def release(self, now: float, everything: bool = False) -> Iterator[Event]:
        for waiting in self._frames.release(now, everything):
            frame = yield from self._locate_in_turn(waiting)
            if self._locates_frames:
                if isinstance(frame.view, NoPose):
                    detail = f"frame {frame.image.time_us}: {frame.view.reason}"
                    yield Fault(Reason.NO_GEOLOCATION, detail)
                told = (waiting if isinstance(waiting, Frame) else frame).image.warnings
                yield LocatedFrame(frame, tuple(w for w in frame.warnings if w.code not in told))
        for matched in self._points.release(now, everything):
            yield self._point(matched)

    def refine(self, frame: Frame) -> Frame:
        """Locates a published frame again, if the poses that have come since then tell more."""
        pose = self._pose(frame.content)
        if frame.view is geolocation.BAD_TRANSFORM or not _tells_more(pose, frame):
            return frame
        return self._locate(frame, pose, [])

    def _pose_state(self, lag_s: float, matched: Matched[Any], _now: float) -> SyncState:
        content = matched.content
        poses = self._sensors.poses(content.stream, content.program)
        if not poses.timelines:
            return SyncState.ABSENT
        has_come = poses.have_reached(content.time_us + round(lag_s * 1e6), self._is_recording)
        return SyncState.READY if has_come else SyncState.PENDING

    def _pose(self, content: Measurement) -> Pose | NoPose:
        return self._sensors.poses(content.stream, content.program).at(content.time_us)

    def _locate_in_turn(self, matched: Matched[AssembledFrame]) -> Generator[Event, None, Frame]:
        """Locates the stream's next frame, and yields it unless it has been published already."""
        faults: list[Fault] = []
        frame = self._locate(matched, self._pose(matched.content), faults)
        self._transform_warnings = tuple(
            w for w in frame.warnings if w.code is WarningCode.TRANSFORM_MISFIT
        )
        view = frame.view
        if isinstance(view, GroundView) and view.ground_hae is not None and not frame.warnings:
            self._sensors.ground_hae = view.ground_hae
        if not isinstance(matched, Frame):
            yield from faults
            yield frame
        return frame

    def _locate(
        self, matched: Matched[AssembledFrame], pose: Pose | NoPose, faults: list[Fault]
    ) -> Frame:
        """Places a frame with a pose. Every frame's camera and warnings are made here."""
        content, video, parent = matched.content, matched.video, matched.parent_shape
        transform = None
        ranges, sigma = content.images.run()
        rows, columns = ranges.shape
        misfit: QualityWarnings = ()
        if content.transformation:
            lens = pose.optics if isinstance(pose, Pose) else None
            size, pitch = (
                (lens.shape, lens.pixel) if isinstance(lens, Calibration) else (None, None)
            )
            sent = content.transformation
            interpreter = TransformInterpreter(
                sent, (rows, columns), size or parent, self._options, pitch
            )
            try:
                transform, misfit = self._checked(interpreter, size, parent)
            except TransformError as error:
                faults.append(Fault(Reason.BAD_TRANSFORM, str(error)))
        # Without a transform, a collaborative sensor's video says nothing of this one.
        shared = None if self._options.collaborative and transform is None else parent
        view: GroundView | NoPose = geolocation.BAD_TRANSFORM
        if transform is not None or not (content.transformation or content.has_bad_transformation):
            view = geolocation.locate_frame(ranges, content.kind, transform, pose, shared)
        found = quality.merge(view.warnings, misfit, video.warnings if video else ())
        camera = None
        if isinstance(view, GroundView):
            camera = geolocation.range_camera(view, (rows, columns), transform, shared)
        image = RangeFrame(
            time_us=content.time_us,
            range=ranges,
            sigma=sigma,
            kind=content.kind,
            missing_sections=content.missing_sections,
            transform=transform,
            source=self._source,
            pid=content.stream.pid,
            security=self._sensors.marking(content.time_us),
            measured=content.from_sensor,
            warnings=quality.codes(found),
            camera=camera,
        )
        return Frame(content, video, parent, image, view, found)

    def _checked(
        self, interpreter: TransformInterpreter, *pictures: Shape | None
    ) -> tuple[Floats, QualityWarnings]:
        """Until a lens zooms, each frame's is that of the one before."""
        if self._last_reading is None or self._last_reading[0] != (interpreter, pictures):
            matrix = interpreter.matrix()
            misfit = next(filter(None, (interpreter.check(matrix, each) for each in pictures)), ())
            self._last_reading = (interpreter, pictures), matrix, misfit
        _, matrix, misfit = self._last_reading
        return matrix.copy(), misfit  # a user may write to it

    def _point(self, matched: Matched[PointMeasurement]) -> Point:
        content, video, shape = matched.content, matched.video, matched.parent_shape
        sent, pose = content.point, self._pose(content)
        fix = geolocation.locate_point(sent, content.kind, pose, shape)
        camera = pose.camera(shape) if isinstance(pose, Pose) else pose
        size = shape if isinstance(camera, NoPose) else camera.interior.shape
        misfit = () if sent.row is None and sent.column is None else self._transform_warnings
        warnings = quality.merge(fix.warnings, misfit, video.warnings if video else ())
        return Point(
            content, video, shape, geolocation.with_default_pixel(sent, size), fix, warnings
        )


def _tells_more(pose: Pose | NoPose, frame: Frame) -> bool:
    """Whether a pose has a warning that the frame lacks, or is better founded than the frame's."""
    if not set(quality.codes(pose.warnings)) <= set(frame.image.warnings):
        return True
    if isinstance(pose, NoPose) or isinstance(frame.view, NoPose):
        return isinstance(pose, Pose)
    return Method.least(pose.method, frame.view.pose.method) is not pose.method
