"""Ties each measurement to its video frame."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.assembler import Assembled
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.range_streams import Measurement
from rangefeed.pipeline.video_match import VideoMatch
from rangefeed.pipeline.video_timeline import VideoTimeline
from rangefeed.pipeline.waiting import Need, WaitingRoom

_VIDEO_GONE_S = 2.0


class Matched(NamedTuple):
    measurement: Measurement
    video: VideoMatch | None
    parent_shape: Shape | None  # of the collaborative image


class Matcher:
    def __init__(
        self,
        options: Options,
        timeline: VideoTimeline,
        video_is_declared: Callable[[], bool],
        is_recording: bool,
    ) -> None:
        self._options = options
        self._timeline = timeline
        self._video_is_declared = video_is_declared
        self._for_video = WaitingRoom(self._need_of_video, options.video_wait_s)

    @property
    def is_waiting(self) -> bool:
        return bool(self._for_video)

    def add(self, measurement: Measurement, now: float) -> None:
        content = measurement.content
        size = 2 * content.range.nbytes if isinstance(content, Assembled) else 0
        self._for_video.add(measurement, content.time_us, now, size)

    def release(self, now: float, everything: bool = False) -> Iterator[Matched | Fault]:
        timeline = self._timeline
        for measurement in self._for_video.release(now, everything):
            content, program = measurement.content, measurement.program
            video = timeline.search_video(content.time_us, program).match
            has_video = timeline.video(program) or timeline.companion
            if video is None and has_video and isinstance(content, Assembled):
                yield Fault(Reason.NO_VIDEO_MATCH, f"frame {content.time_us} has no video frame")
            shape = self._options.video_size or (video and video.frame.shape)
            yield Matched(measurement, video, shape or timeline.video_shape(program))

    def _need_of_video(self, measurement: Measurement, now: float) -> Need:
        timeline, program = self._timeline, measurement.program
        track = timeline.video(program)
        if track is None:
            return Need.UNSEEN if timeline.companion or self._video_is_declared() else Need.MET
        if now - track.last_arrival > _VIDEO_GONE_S:
            return Need.MET
        search = timeline.search_video(measurement.content.time_us, program)
        # After a clock jump, the next video frame shows whether the video has jumped too.
        is_hopeless = search.is_other_clock and track.last_arrival > measurement.arrived
        return Need.MET if search.is_final or is_hopeless else Need.COMING
