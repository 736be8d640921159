"""Finds the video frame nearest in time to a range measurement."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rangefeed.codecs.mpegts import pes
from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.doubts import Doubts
from rangefeed.pipeline.ingest.events import VideoFrame

_REMEMBERED_FRAMES = 2048
_PTS_ROUNDING_US = 12
_REORDERING_US = 1_000_000  # no picture is shown this long after one that is decoded later
_OTHER_CLOCK_US = 60_000_000


class Anchor(NamedTuple):
    """A KLV time stamp and the PTS that it came with: what dates video without ST 0604."""

    time_us: int
    pts: int
    is_pose: bool  # a pose is stamped with its video frame's time; a range frame may not be


@dataclass(frozen=True, slots=True)
class VideoMatch:
    source: str
    frame: VideoFrame
    time_us: int
    offset_us: int  # the video frame's time less the range's
    time_from: Literal["st0604", "pts"]
    doubts: Doubts = ()


class Search(NamedTuple):
    match: VideoMatch | None
    is_final: bool  # no frame that is yet to come can be nearer
    is_other_clock: bool = False  # the video is nowhere near, or cannot be dated


def best_anchor(anchors: Sequence[Anchor], time_us: int) -> Anchor | None:
    def unfitness(anchor: Anchor) -> tuple[bool, bool, int]:
        distance = abs(anchor.time_us - time_us)
        return distance > _OTHER_CLOCK_US, not anchor.is_pose, distance

    return min(reversed(anchors), key=unfitness, default=None)


def time_of(frame: VideoFrame, anchor: Anchor | None) -> int | None:
    if frame.time_us is not None or anchor is None or frame.pts is None:
        return frame.time_us
    return anchor.time_us + _microseconds(anchor.pts, frame.pts)


def _microseconds(from_pts: int, to_pts: int) -> int:
    return round(pes.ticks_between(from_pts, to_pts) * 1e6 / pes.CLOCK_HZ)


class VideoTrack:
    """The recent frames of one video PID, in the order they came."""

    def __init__(self, source: str) -> None:
        self.last_arrival = 0.0
        self._source = source
        self._frames: deque[VideoFrame] = deque(maxlen=_REMEMBERED_FRAMES)
        self._last_stamped: Anchor | None = None
        self._unstamped_since = 0

    @property
    def latest(self) -> VideoFrame:
        return self._frames[-1]

    @property
    def shape(self) -> Shape | None:
        return self.latest.shape

    def add(self, frame: VideoFrame, now: float) -> None:
        self._frames.append(frame)
        self.last_arrival = now
        self._unstamped_since += 1
        if frame.time_us is not None and frame.pts is not None:
            self._last_stamped, self._unstamped_since = Anchor(frame.time_us, frame.pts, True), 0

    def search(self, time_us: int, anchors: Sequence[Anchor], tolerance_us: int) -> Search:
        # Some encoders stamp only key frames; those then date the others.
        stamps_are_recent = self._unstamped_since < _REMEMBERED_FRAMES // 8
        anchor = (stamps_are_recent and self._last_stamped) or best_anchor(anchors, time_us)
        lead_us = self._lead_us(time_us, anchor)
        if lead_us is None or abs(lead_us) > _OTHER_CLOCK_US:
            return Search(None, is_final=False, is_other_clock=True)
        best: VideoMatch | None = None
        for frame in reversed(self._frames):
            if (shown_us := time_of(frame, anchor)) is None:
                continue
            offset = shown_us - time_us
            if abs(offset) <= (abs(best.offset_us) - 1 if best else tolerance_us):
                best = VideoMatch(
                    self._source,
                    frame,
                    shown_us,
                    offset,
                    "pts" if frame.time_us is None else "st0604",
                )
            if abs(offset) <= _PTS_ROUNDING_US:
                return Search(best, is_final=True)
            if offset < -tolerance_us - _REORDERING_US:
                break
        reach = abs(best.offset_us) if best else tolerance_us
        return Search(best, is_final=reach <= lead_us)

    def _lead_us(self, time_us: int, anchor: Anchor | None) -> int | None:
        """How far past `time_us` every frame has come. With B-frames, only the DTS says that."""
        frame = self.latest
        if (shown_us := time_of(frame, anchor)) is None:
            return None
        if frame.pts is not None and frame.dts is not None:
            shown_us -= _microseconds(frame.dts, frame.pts)
        return shown_us - time_us
