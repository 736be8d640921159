"""Ties each measurement to its video frame."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.align.anchors import OTHER_CLOCK_US
from rangefeed.pipeline.align.video_match import Search, VideoMatch, VideoTrack
from rangefeed.pipeline.align.video_timeline import VideoTimeline
from rangefeed.pipeline.align.waiting import Need, WaitingRoom
from rangefeed.pipeline.frames.assembler import Assembled
from rangefeed.pipeline.frames.measurement import Measurement
from rangefeed.pipeline.ingest.ingested import VideoFrame
from rangefeed.pipeline.options import Options

_VIDEO_GONE_S = 2.0
_VIDEO_GONE_US = 15_000_000  # of range data with no picture among it: the same, in a file
_LONGEST_WAIT_S = 10  # that video_wait_s may be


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
        self._is_recording = is_recording
        self._last_picture: VideoFrame | None = None
        self._last_picture_us = self._latest_us = 0  # the range time then, and now
        self._searched: Search | None = None  # for the first that waits, in this release
        # Nobody waits for a file, so there the video may be as far behind as it can be at all.
        self._for_video = (
            WaitingRoom(self._need_of_video, math.inf, OTHER_CLOCK_US / 1e6)
            if is_recording
            else WaitingRoom(self._need_of_video, options.video_wait_s)
        )

    @property
    def is_waiting(self) -> bool:
        return bool(self._for_video.queue)

    def add(self, measurement: Measurement, now: float) -> None:
        self._latest_us = measurement.content.time_us
        track = self._timeline.video(measurement.program)
        if track and track.latest is not self._last_picture:
            self._last_picture, self._last_picture_us = track.latest, self._latest_us
        self._for_video.add(measurement, self._latest_us, now, measurement.size)

    def release(self, now: float, everything: bool = False) -> Iterator[Matched | Fault]:
        timeline, self._searched = self._timeline, None
        for measurement in self._for_video.release(now, everything):
            content, program = measurement.content, measurement.program
            search = self._searched or timeline.search_video(content.time_us, program)
            self._searched = None
            video = search.match
            has_video = timeline.video(program) or timeline.companion
            if video is None and has_video and isinstance(content, Assembled):
                detail = f"frame {content.time_us} has no video frame"
                cure = "" if everything else self._cure(measurement, search, now)
                yield Fault(Reason.NO_VIDEO_MATCH, detail + cure)
            shape = self._options.video_size or (video and video.frame.shape)
            yield Matched(measurement, video, shape or timeline.video_shape(program))

    def _need_of_video(self, measurement: Measurement, now: float) -> Need:
        timeline, program = self._timeline, measurement.program
        track = timeline.video(program)
        if track is None:
            return Need.UNSEEN if timeline.companion or self._video_is_declared() else Need.MET
        if self._is_gone(track, now):
            return Need.MET
        self._searched = search = timeline.search_video(measurement.content.time_us, program)
        # After a clock jump, the next video frame shows whether the video has jumped too.
        if self._is_recording:
            has_moved_on = self._last_picture_us - measurement.content.time_us > _VIDEO_GONE_US
        else:
            has_moved_on = track.last_arrival > measurement.arrived
        is_hopeless = search.lead_us is None and has_moved_on
        return Need.MET if search.is_final or is_hopeless else Need.COMING

    def _is_gone(self, track: VideoTrack, now: float) -> bool:
        if not self._is_recording:
            return now - track.last_arrival > _VIDEO_GONE_S
        unseen_us = self._latest_us - self._last_picture_us
        return track.latest is self._last_picture and unseen_us > _VIDEO_GONE_US

    def _cure(self, measurement: Measurement, search: Search, now: float) -> str:
        """For a frame whose video is running, but has not reached it."""
        track = self._timeline.video(measurement.program)
        if not track or self._is_gone(track, now) or search.lead_us is None or search.lead_us >= 0:
            return ""
        waited_s = now - measurement.arrived
        lag_s = waited_s - search.lead_us / 1e6
        cause = f": the KLV is {lag_s:.1f} s ahead of the video"
        if self._is_recording or waited_s < self._options.video_wait_s:
            return f"{cause}, and no more frames can be held"
        if lag_s >= _LONGEST_WAIT_S:
            return f"{cause}, more than video_wait_s can cover, so delay it at the sender"
        return f"{cause}, so set video_wait_s = {min(math.ceil(lag_s + 0.5), _LONGEST_WAIT_S)}"
