"""Ties each matched measurement to its pose, and so to the ground.

The best pose for a frame is interpolated between the packets on either side of it, and the later
of those often arrives after the frame. Waiting for it would add a pose interval to the latency of
the ranges, which are right without any pose. So a live frame is published at once, with the pose
as it is known by then, usually extrapolated. It is located again where the place matters:

    `add`       Live, the frame is located with the poses so far, and yielded as a `Frame`.
    `release`   With `locates_frames`, it also waits in a sync queue until its pose is final, for
                `pose_wait_s` at most, plus a line scanner's `lag_s`. It is then located again, and
                yielded as a `LocatedFrame`, from which the georeferenced products are made.
    `refine`    A held frame is located again when the page or the HTTP API asks for it.

Latency does not matter for a recording, so its frames are located only in `release`. Each waits for
one packet more than its pose needs, since that packet shows whether the pose before it was valid. A
single point is of no use without its place, so it always waits, and is located once.

All three routes lead to `_locate`, which makes every frame's camera and warnings.
"""

from collections.abc import Generator, Iterator
from functools import partial
from typing import Any

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.st1202 import Transformation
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
from rangefeed.pipeline.pose.camera_pose import Calibration, Method, NoPose, Pose
from rangefeed.pipeline.pose.sensors import Sensors
from rangefeed.pipeline.quality import QualityWarnings, WarningCode
from rangefeed.pipeline.sensor_descriptions import LineScannerOptions

_BAD_TRANSFORM = NoPose("the frame's ST 1202 transform is unusable")


class Locator:
    """Decides when each measurement of a source is located, and locates it."""

    def __init__(
        self,
        source: str,
        options: Options,
        sensors: Sensors,
        locates_frames: bool,
        is_recording: bool,
    ) -> None:
        self._source, self._options, self._sensors = source, options, sensors
        self._locates_frames, self._is_recording = locates_frames, is_recording
        # The last frame's `transform_misfit`. A point's pixel is in the same picture, so it is in
        # doubt too.
        self._transform_warnings: QualityWarnings = ()
        self._last_homography: tuple[object, Floats, QualityWarnings] | None = None  # a cache
        # A line scanner reaches some ground later than the range sensor, so it needs later poses.
        scanner = options.collaborative
        lag_s = scanner.lag_s if isinstance(scanner, LineScannerOptions) else 0.0
        self._frames = SyncQueue(partial(self._pose_state, lag_s), options.pose_wait_s + lag_s)
        self._points = SyncQueue(partial(self._pose_state, 0.0), options.pose_wait_s)

    @property
    def is_waiting(self) -> bool:
        return bool(self._frames.queue or self._points.queue)

    def add(self, matched: Matched[Any], now: float) -> Iterator[Event]:
        """Takes the next measurement. Yields a live frame at once, and queues what must wait."""
        content = matched.content
        if isinstance(content, PointMeasurement):
            self._points.add(matched, content.time_us, now, content.size)
            return
        if not self._is_recording:
            matched = yield from self._locate_and_yield(matched)
        if self._is_recording or self._locates_frames:
            self._frames.add(matched, content.time_us, now, content.size)

    def release(self, now: float, everything: bool = False) -> Iterator[Event]:
        """Locates and yields the measurements whose wait for a pose is over, or all of them."""
        for waiting in self._frames.release(now, everything):
            frame = yield from self._locate_and_yield(waiting)
            if self._locates_frames:
                if isinstance(frame.view, NoPose):
                    detail = f"frame {frame.image.time_us}: {frame.view.reason}"
                    yield Fault(Reason.NO_GEOLOCATION, detail)
                # Only new warnings are listed, so that each counts once for the frame.
                known = (waiting if isinstance(waiting, Frame) else frame).image.warnings
                yield LocatedFrame(frame, tuple(w for w in frame.warnings if w.code not in known))
        for matched in self._points.release(now, everything):
            yield self._locate_point(matched)

    def refine(self, frame: Frame) -> Frame:
        """Locates a published frame again, if the poses that have come since then tell more."""
        pose = self._pose(frame.content)
        if frame.view is _BAD_TRANSFORM or not _tells_more(pose, frame):
            return frame
        return self._locate(frame, pose, [])

    def _pose_state(self, lag_s: float, matched: Matched[Any], _now: float) -> SyncState:
        """Says whether the poses are final up to `lag_s` after a measurement."""
        content = matched.content
        poses = self._sensors.poses(content.stream, content.program)
        if not poses.timelines:
            return SyncState.ABSENT
        until_us = content.time_us + round(lag_s * 1e6)
        is_final = poses.has_reached(until_us, lookahead=int(self._is_recording))
        return SyncState.READY if is_final else SyncState.PENDING

    def _pose(self, content: Measurement) -> Pose | NoPose:
        return self._sensors.poses(content.stream, content.program).at(content.time_us)

    def _locate_and_yield(self, matched: Matched[AssembledFrame]) -> Generator[Event, None, Frame]:
        """Locates a frame and returns it. The first time, it also yields its faults and the frame.

        It keeps the frame's `transform_misfit` and ground height, for later points and footprints.
        `refine` does not, as its frame is old.
        """
        faults: list[Fault] = []
        frame = self._locate(matched, self._pose(matched.content), faults)
        view, warnings = frame.view, frame.warnings
        self._transform_warnings = tuple(
            warning for warning in warnings if warning.code is WarningCode.TRANSFORM_MISFIT
        )
        if isinstance(view, GroundView) and view.ground_hae is not None and not warnings:
            self._sensors.ground_hae = view.ground_hae  # for the platform's computed footprint
        if not isinstance(matched, Frame):
            yield from faults
            yield frame
        return frame

    def _locate(
        self, matched: Matched[AssembledFrame], pose: Pose | NoPose, faults: list[Fault]
    ) -> Frame:
        """Makes a `Frame` from a matched frame and a pose. A bad transform adds to `faults`."""
        content, video, parent = matched.content, matched.video, matched.parent_shape
        ranges, sigma = content.images.run()
        rows, columns = ranges.shape
        homography = None
        of_transform: QualityWarnings = ()
        if sent := content.transformation:
            try:
                homography, of_transform = self._homography(sent, (rows, columns), parent, pose)
            except TransformError as error:
                faults.append(Fault(Reason.BAD_TRANSFORM, str(error)))
        # The size of the video that shares our aperture. With a collaborative sensor and no
        # transform, the video is that sensor's, and says nothing of this one.
        shared = None if self._options.collaborative and homography is None else parent
        # A transform that was sent but is unusable must not be mistaken for none.
        view: GroundView | NoPose = _BAD_TRANSFORM
        if homography is not None or not (sent or content.has_bad_transformation):
            view = geolocation.locate_frame(ranges, content.kind, homography, pose, shared)
        warnings = quality.merge(view.warnings, of_transform, video.warnings if video else ())
        camera = None
        if isinstance(view, GroundView):
            camera = geolocation.range_camera(view, (rows, columns), homography, shared)
        image = RangeFrame(
            time_us=content.time_us,
            range=ranges,
            sigma=sigma,
            kind=content.kind,
            missing_sections=content.missing_sections,
            transform=homography,
            source=self._source,
            pid=content.stream.pid,
            security=self._sensors.marking(content.time_us),
            measured=content.from_sensor,
            warnings=quality.codes(warnings),
            camera=camera,
        )
        return Frame(content, video, parent, image, view, warnings)

    def _homography(
        self, sent: Transformation, shape: Shape, video: Shape | None, pose: Pose | NoPose
    ) -> tuple[Floats, QualityWarnings]:
        """Returns the homography from a range image of `shape` to the video, and its warnings.

        It is checked against both ST 1107's image size and the video's. The last result is cached,
        since a frame usually has the same transformation as the one before, unless a lens zooms.
        """
        lens = pose.optics if isinstance(pose, Pose) else None
        size, pitch = (lens.shape, lens.pixel) if isinstance(lens, Calibration) else (None, None)
        interpreter = TransformInterpreter(sent, shape, size or video, self._options, pitch)
        key = (interpreter, size, video)
        if self._last_homography is None or self._last_homography[0] != key:
            matrix = interpreter.homography()
            warnings = interpreter.check(matrix, size) or interpreter.check(matrix, video)
            self._last_homography = key, matrix, warnings
        _, matrix, warnings = self._last_homography
        return matrix.copy(), warnings  # a user may write to `RangeFrame.transform`

    def _locate_point(self, matched: Matched[PointMeasurement]) -> Point:
        content, video, shape = matched.content, matched.video, matched.parent_shape
        sent, pose = content.point, self._pose(content)
        fix = geolocation.locate_point(sent, content.kind, pose, shape)
        camera = pose.camera(shape) if isinstance(pose, Pose) else pose
        size = shape if isinstance(camera, NoPose) else camera.interior.shape
        # The centre is the same ray in a picture of any size.
        of_transform = () if sent.row is None and sent.column is None else self._transform_warnings
        warnings = quality.merge(fix.warnings, of_transform, video.warnings if video else ())
        point = geolocation.with_default_pixel(sent, size)
        return Point(content, video, shape, point, fix, warnings)


def _tells_more(pose: Pose | NoPose, frame: Frame) -> bool:
    """Whether a pose has a warning that the frame lacks, or a better method than the frame's."""
    if not set(quality.codes(pose.warnings)) <= set(frame.image.warnings):
        return True
    if isinstance(pose, NoPose) or isinstance(frame.view, NoPose):
        return isinstance(pose, Pose)
    return Method.least(pose.method, frame.view.pose.method) is not pose.method
