"""Ties each measurement to its pose, and so to the ground."""

from collections.abc import Iterator

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.st1002 import RangeSet
from rangefeed.geometry.projective import Shape, TransformError
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline import quality
from rangefeed.pipeline.align import geolocation
from rangefeed.pipeline.align.sync_queue import SyncQueue, SyncState
from rangefeed.pipeline.align.transform import TransformInterpreter
from rangefeed.pipeline.align.video_matching import Matched
from rangefeed.pipeline.events import Event, Frame, GroundView, LocatedFrame, Point
from rangefeed.pipeline.frames.assembler import AssembledFrame
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.pipeline.options import LineScannerOptions, Options
from rangefeed.pipeline.pose import Calibration, NoPose, Pose
from rangefeed.pipeline.pose.sensors import Sensors
from rangefeed.pipeline.quality import QualityWarnings

_Waiting = tuple[Matched, Frame | None]  # with the frame, if that has gone ahead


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
        self._misfit: QualityWarnings = ()  # of the last frame, whose picture points share
        self._last_reading: tuple[object, Floats, QualityWarnings] | None = None
        scanner = options.collaborative
        self._lag_s = scanner.lag_s if isinstance(scanner, LineScannerOptions) else 0.0
        self._frames = SyncQueue(self._need_of_frame, options.pose_wait_s + self._lag_s)
        self._points = SyncQueue(self._need_of_point, options.pose_wait_s)

    @property
    def is_waiting(self) -> bool:
        return bool(self._frames.queue or self._points.queue)

    def add(self, matched: Matched, now: float) -> Iterator[Event]:
        content, early = matched.measurement.content, None
        if isinstance(content, RangeSet):
            self._points.add(matched, content.time_us, now, 0)
            return
        if not self._is_recording:
            early, faults = self._frame(matched, content)
            yield from faults
            yield early
        if self._is_recording or self._locates_frames:
            self._frames.add((matched, early), content.time_us, now, content.size)

    def release(self, now: float, everything: bool = False) -> Iterator[Event]:
        for matched, early in self._frames.release(now, everything):
            content = matched.measurement.content
            assert isinstance(content, AssembledFrame)
            frame, faults = self._frame(matched, content)
            if early is None:
                yield from faults
                yield frame
            if self._locates_frames:
                if isinstance(frame.view, NoPose):
                    detail = f"frame {content.time_us}: {frame.view.reason}"
                    yield Fault(Reason.NO_GEOLOCATION, detail)
                told = (early or frame).image.warnings
                yield LocatedFrame(frame, tuple(d for d in frame.warnings if d.code not in told))
        for matched in self._points.release(now, everything):
            yield self._point(matched)

    def _need_of_frame(self, waiting: _Waiting, _: float) -> SyncState:
        return self._need(waiting[0], round(self._lag_s * 1e6))

    def _need_of_point(self, matched: Matched, _: float) -> SyncState:
        return self._need(matched, 0)

    def _need(self, matched: Matched, lag_us: int) -> SyncState:
        content, stream, program, _ = matched.measurement
        poses = self._sensors.poses(stream, program)
        if not poses.timelines:
            return SyncState.UNSEEN
        has_come = poses.have_reached(content.time_us + lag_us, beyond=self._is_recording)
        return SyncState.MET if has_come else SyncState.COMING

    def _pose(self, matched: Matched) -> Pose | NoPose:
        content, stream, program, _ = matched.measurement
        return self._sensors.poses(stream, program).at(content.time_us)

    def _frame(self, matched: Matched, content: AssembledFrame) -> tuple[Frame, list[Fault]]:
        (_, stream, program, arrived), video, parent = matched
        pose, transform, faults = self._pose(matched), None, []
        ranges, sigma = content.images.run()
        rows, columns = ranges.shape
        misfit: QualityWarnings = ()
        if content.transformation:
            lens = pose.optics if isinstance(pose, Pose) else None
            size, pitch = (
                (lens.shape, lens.pixel) if isinstance(lens, Calibration) else (None, None)
            )
            sent = content.transformation
            reading = TransformInterpreter(
                sent, (rows, columns), size or parent, self._options, pitch
            )
            try:
                transform, misfit = self._checked(reading, size, parent)
            except TransformError as error:
                faults.append(Fault(Reason.BAD_TRANSFORM, str(error)))
        self._misfit = misfit
        # Without a transform, a collaborative sensor's video says nothing of this one.
        shared = None if self._options.collaborative and transform is None else parent
        view: GroundView | NoPose = geolocation.BAD_TRANSFORM
        if transform is not None or not (content.transformation or content.has_bad_transformation):
            view = geolocation.view_of(ranges, content.kind, transform, pose, shared)
        found = quality.merge(view.warnings, misfit, video.warnings if video else ())
        camera = None
        if isinstance(view, GroundView):
            camera = geolocation.range_camera(view, (rows, columns), transform, shared)
            if view.ground_hae is not None and not found:
                self._sensors.ground_hae = view.ground_hae
        image = RangeFrame(
            time_us=content.time_us,
            range=ranges,
            sigma=sigma,
            kind=content.kind,
            missing_sections=content.missing_sections,
            transform=transform,
            source=self._source,
            pid=stream.pid,
            security=self._sensors.marking(content.time_us),
            measured=content.from_sensor,
            warnings=quality.codes(found),
            camera=camera,
        )
        about = (content.sections, content.steps, arrived, parent, video, view, found)
        return Frame(image, stream, program, *about), faults

    def _checked(
        self, reading: TransformInterpreter, *pictures: Shape | None
    ) -> tuple[Floats, QualityWarnings]:
        """Until a lens zooms, each frame's is that of the one before."""
        if self._last_reading is None or self._last_reading[0] != (reading, pictures):
            matrix = reading.matrix()
            misfit = next(filter(None, (reading.check(matrix, each) for each in pictures)), ())
            self._last_reading = (reading, pictures), matrix, misfit
        _, matrix, misfit = self._last_reading
        return matrix.copy(), misfit  # a user may write to it

    def _point(self, matched: Matched) -> Point:
        (content, stream, program, arrived), video, shape = matched
        assert isinstance(content, RangeSet) and content.point
        sent, pose = content.point, self._pose(matched)
        fix = geolocation.fix_of(sent, content.kind, pose, shape)
        camera = pose.camera(shape) if isinstance(pose, Pose) else pose
        misfit = () if sent.row is None and sent.column is None else self._misfit
        return Point(
            content.time_us,
            geolocation.centred(
                sent, shape if isinstance(camera, NoPose) else camera.interior.shape
            ),
            content.kind,
            content.from_sensor,
            stream,
            program,
            arrived,
            video,
            fix,
            quality.merge(fix.warnings, misfit, video.warnings if video else ()),
        )
