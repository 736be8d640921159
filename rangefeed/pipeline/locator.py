"""Ties each measurement to its pose."""

from collections.abc import Iterator
from dataclasses import replace

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.st1002 import RangeSet
from rangefeed.geometry.projective import Shape, TransformError
from rangefeed.pipeline import alignment, geolocation
from rangefeed.pipeline.events import Event, Frame, Located, Point, View
from rangefeed.pipeline.frame import RangeFrame
from rangefeed.pipeline.matcher import Matched
from rangefeed.pipeline.options import LineScannerOptions, Options
from rangefeed.pipeline.pose import NoPose, Pose
from rangefeed.pipeline.timeline import Program, Timeline
from rangefeed.pipeline.waiting import Need, WaitingRoom

_GROUND_INTERVAL_US = 1_000_000  # the ground's height only places footprints
_NO_POSE = NoPose("no ST 0601, ST 1107 or EG 0104 pose has come for this program")
_NOT_YET = NoPose("the pose is still awaited")


class Locator:
    """`Frame` never waits for a pose. `Located`, if `locates_frames`, and `Point` do."""

    def __init__(
        self,
        source: str,
        options: Options,
        timeline: Timeline,
        locates_frames: bool,
        is_recording: bool,
    ) -> None:
        self._source = source
        self._options = options
        self._timeline = timeline
        self._locates_frames = locates_frames
        self._ground_us = -_GROUND_INTERVAL_US
        scanner = options.collaborative
        self._lag_s = scanner.lag_s if isinstance(scanner, LineScannerOptions) else 0.0
        self._frames = WaitingRoom(self._need_of_frame, options.pose_wait_s + self._lag_s)
        self._points = WaitingRoom(self._need_of_point, options.pose_wait_s)

    def release(self, now: float, everything: bool = False) -> Iterator[Event]:
        for frame in self._frames.release(now, everything):
            view = self._view(
                frame.image, frame.program, frame.parent_shape, frame.has_bad_transform
            )
            if isinstance(view, NoPose):
                yield Fault(Reason.NO_GEOLOCATION, f"frame {frame.image.time_us}: {view.reason}")
            yield Located(replace(frame, view=view))
        for point in self._points.release(now, everything):
            yield self._fixed(point)

    @property
    def is_waiting(self) -> bool:
        return bool(self._frames or self._points)

    def _need_of_pose(self, program: Program, time_us: int) -> Need:
        if (poses := self._timeline.poses(program)) is None:
            return Need.UNSEEN
        return Need.MET if poses.has_reached(time_us) else Need.COMING

    def _need_of_frame(self, frame: Frame, _: float) -> Need:
        return self._need_of_pose(frame.program, frame.image.time_us + round(self._lag_s * 1e6))

    def _need_of_point(self, point: Point, _: float) -> Need:
        return self._need_of_pose(point.program, point.time_us)

    def add(self, matched: Matched, now: float) -> Iterator[Event]:
        (content, stream, program, arrived), video, parent = matched
        if isinstance(content, RangeSet):
            if content.point:
                point = Point(
                    content.time_us,
                    content.point,
                    content.kind,
                    stream,
                    program,
                    arrived,
                    parent,
                    video,
                    _NOT_YET,
                )
                self._points.add(point, point.time_us, now, 0)
            return
        transform = None
        if sent := content.transformation:
            rows, columns = content.range.shape
            try:
                transform = alignment.pixel_transform(sent, (rows, columns), parent, self._options)
            except TransformError as error:
                yield Fault(Reason.BAD_TRANSFORM, str(error))
        image = RangeFrame(
            time_us=content.time_us,
            range=content.range,
            sigma=content.sigma,
            kind=content.kind,
            missing_sections=content.missing_sections,
            transform=transform,
            source=self._source,
            pid=stream.pid,
            security=self._timeline.marking,
        )
        is_bad = transform is None and (sent is not None or content.has_bad_transformation)
        view = self._view(image, program, parent, is_bad)
        frame = Frame(
            image,
            stream,
            program,
            content.sections,
            arrived,
            parent,
            video,
            view,
            is_bad,
            video.doubts if video else (),
        )
        yield frame
        if isinstance(view, View) and abs(image.time_us - self._ground_us) >= _GROUND_INTERVAL_US:
            self._ground_us, height = image.time_us, geolocation.centre_height(image, view)
            self._timeline.ground_hae = self._timeline.ground_hae if height is None else height
        if self._locates_frames:
            self._frames.add(frame, image.time_us, now, 2 * image.range.nbytes)

    def _pose(self, program: Program, time_us: int) -> Pose | NoPose:
        poses = self._timeline.poses(program)
        return poses.pose_at(time_us, self._options.pose) if poses else _NO_POSE

    def _view(
        self, image: RangeFrame, program: Program, parent: Shape | None, has_bad_transform: bool
    ) -> View | NoPose:
        if has_bad_transform:
            return geolocation.BAD_TRANSFORM
        if self._options.collaborative and image.transform is None:
            parent = None  # the video is another camera's, so it says nothing of this one
        return geolocation.view_of(image, self._pose(program, image.time_us), parent)

    def _fixed(self, point: Point) -> Point:
        shape = point.parent_shape
        pose = self._pose(point.program, point.time_us)
        fix = geolocation.fix_of(point.measurement, point.kind, pose, shape)
        camera = pose.camera(shape) if isinstance(pose, Pose) else pose
        shape = shape if isinstance(camera, NoPose) else camera.interior.shape
        return replace(point, measurement=geolocation.centred(point.measurement, shape), fix=fix)
