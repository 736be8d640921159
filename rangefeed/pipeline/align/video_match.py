"""Finds the video frame nearest in time to a range measurement."""

import math
from collections import deque
from typing import Literal, NamedTuple

from rangefeed.geometry.projective import Shape
from rangefeed.pipeline.align.anchors import OTHER_CLOCK_US, Anchor, Dating, microseconds
from rangefeed.pipeline.ingest.ingested import VideoFrame
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

__all__ = ["Anchor", "Search", "VideoMatch", "VideoTrack"]

_REMEMBERED_FRAMES = 4096  # a minute at 60 a second
_STAMP_LASTS_FRAMES = 256  # some encoders stamp only key frames; those then date the others
_PTS_ROUNDING_US = 12
_REORDERING_US = 1_000_000  # no picture is shown this long after one that is decoded later


class VideoMatch(NamedTuple):
    source: str
    frame: VideoFrame
    time_us: int
    offset_us: int  # the video frame's time less the range's
    time_from: Literal["st0604", "pts"]
    warnings: QualityWarnings = ()


class Search(NamedTuple):
    match: VideoMatch | None
    is_final: bool  # no frame that is yet to come can be nearer
    lead_us: int | None = None  # how far past the time the video has come; None on another clock


class _Clock(NamedTuple):
    """One way to date pictures."""

    anchor: Anchor | None
    uses_stamps: bool

    def time_of(self, frame: VideoFrame) -> int | None:
        if self.uses_stamps and frame.time_us is not None:
            return frame.time_us
        return None if self.anchor is None or frame.pts is None else self.anchor.time_at(frame.pts)


class VideoTrack:
    """The recent frames of one video PID, in the order they came, since its clock last jumped."""

    def __init__(self, source: str, first: VideoFrame) -> None:
        self.latest = first
        self.last_arrival = 0.0
        self.last_stream_s = 0.0
        self.is_unlisted = False  # a new PMT has dropped it
        self.resumed_s = -math.inf  # when it last came back after stopping
        self._source = source
        self._frames: deque[VideoFrame] = deque(maxlen=_REMEMBERED_FRAMES)
        self._count = 0
        self._stamp: Anchor | None = None
        self._stamp_count = 0
        self._skew_us, self._skew_count = 0, 0  # the clocks' last known difference, and since when

    @property
    def shape(self) -> Shape | None:
        return self.latest.shape

    def is_continued_by(self, frame: VideoFrame) -> bool:
        before, after = self.latest.decoding_ticks, frame.decoding_ticks
        if before is None or after is None:
            return True
        return -_REORDERING_US <= microseconds(before, after) <= OTHER_CLOCK_US

    def add(self, frame: VideoFrame, now: float, stream_s: float) -> None:
        self._frames.append(frame)
        self.latest, self.last_arrival, self.last_stream_s = frame, now, stream_s
        self._count += 1
        if frame.time_us is not None and frame.pts is not None:
            self._stamp, self._stamp_count = Anchor(frame.time_us, frame.pts, True), self._count
        elif self._count - self._stamp_count >= _STAMP_LASTS_FRAMES:
            self._stamp = None

    def time_of(self, frame: VideoFrame, dating: Dating | None) -> int | None:
        """On the KLV's clock, for a frame that has just come."""
        if dating and self._skew(dating):
            return _Clock(dating.anchor, uses_stamps=False).time_of(frame)
        return self._own_clock(dating).time_of(frame)

    @property
    def is_skew_confirmed(self) -> bool:
        return self._count > self._skew_count

    def search(self, time_us: int, dating: Dating | None, tolerance_us: int) -> Search:
        if dating is None or not (skew_us := self._skew(dating)):
            return self._nearest(time_us, self._own_clock(dating), tolerance_us)
        found = self._nearest(time_us, _Clock(dating.anchor, uses_stamps=False), tolerance_us)
        # When a sender restarts, its KLV may come before its video. The next picture shows that.
        if not dating.allows(skew_us - self._skew_us):
            self._skew_us, self._skew_count = skew_us, self._count
        if not self.is_skew_confirmed:
            found = found._replace(is_final=False)
        if (match := found.match) is None:
            return found
        if match.frame.time_us is not None:
            skew_us = match.frame.time_us - match.time_us
        if dating.allows(skew_us):  # the clocks parted only after this picture
            return found
        way = "ahead of" if skew_us > 0 else "behind"
        detail = f"the video's ST 0604 times are {abs(skew_us) / 1e6:.3f} s {way} the KLV's"
        return found._replace(
            match=match._replace(warnings=(QualityWarning(WarningCode.VIDEO_CLOCK, detail),))
        )

    def _own_clock(self, dating: Dating | None) -> _Clock:
        return _Clock(self._stamp or (dating.anchor if dating else None), uses_stamps=True)

    def _skew(self, dating: Dating) -> int:
        """ST 0604 time less KLV time at one PTS; 0 if they agree, or if the PTS cannot tell."""
        stamp, anchor = self._stamp, dating.anchor
        if stamp is None or abs(microseconds(anchor.pts, stamp.pts)) > OTHER_CLOCK_US:
            return 0
        skew_us = stamp.time_us - anchor.time_at(stamp.pts)
        return 0 if dating.allows(skew_us) else skew_us

    def _nearest(self, time_us: int, clock: _Clock, tolerance_us: int) -> Search:
        lead_us = self._lead_us(time_us, clock)
        if lead_us is None or abs(lead_us) > OTHER_CLOCK_US:
            return Search(None, is_final=False)
        best: VideoMatch | None = None
        for frame in reversed(self._frames):
            if (shown_us := clock.time_of(frame)) is None:
                continue
            offset = shown_us - time_us
            if abs(offset) <= (abs(best.offset_us) - 1 if best else tolerance_us):
                is_stamp = clock.uses_stamps and frame.time_us is not None
                best = VideoMatch(
                    self._source, frame, shown_us, offset, "st0604" if is_stamp else "pts"
                )
            if abs(offset) <= _PTS_ROUNDING_US:
                return Search(best, True, lead_us)
            if offset < -tolerance_us - _REORDERING_US:
                break
        if best is None and (clock.time_of(self._frames[0]) or 0) > time_us + _REORDERING_US:
            return Search(None, is_final=False)  # the video may be about to go back too
        reach = abs(best.offset_us) if best else tolerance_us
        return Search(best, reach <= lead_us, lead_us)

    def _lead_us(self, time_us: int, clock: _Clock) -> int | None:
        """How far past `time_us` every frame has come. With B-frames, only the DTS says that."""
        frame = self.latest
        if (shown_us := clock.time_of(frame)) is None:
            return None
        if frame.pts is not None and frame.dts is not None:
            shown_us -= microseconds(frame.dts, frame.pts)
        return shown_us - time_us
