"""Counts the frames of which no valid set came, where the stream shows that they were sent.

The assembler never hears of such a frame, so it is inferred from one of two signs:

- A set was cut short or failed its CRC, but its start shows the time stamp of a frame, and no valid
  set with that time stamp follows.
- A steady frame rate has a gap of a whole number of intervals, and bytes were lost there. A gap
  with no loss is taken as a sensor that paused.

Each stream's last few time stamps are kept open, since another set of the frame may yet come. One
is judged when newer ones push it out, or after the frame timeout. Frames that the assembler
publishes or drops are counted elsewhere.
"""

import math
import re
from collections import deque
from dataclasses import dataclass, field

from rangefeed.bounded import BoundedDict
from rangefeed.codecs import st1002
from rangefeed.codecs.splitter import key_of
from rangefeed.pipeline.discontinuity import MAX_GAP_US
from rangefeed.pipeline.ingest.ingested import DiscardedSet, StreamId

# The start of a range set: its key, a BER length of two to four bytes, and its time stamp item.
_FRAME_HEAD = re.compile(rb".{16}(?:\x82(..)|\x83(...)|\x84(....))\x01\x08(.{8})", re.DOTALL)
_LEAST_FRAME_BYTES = 512  # a shorter set may hold only a single point
_MAX_STREAMS = 32
_MAX_OPEN = 4  # frames whose other sets may yet come
_JITTER = 0.2  # of a frame interval


@dataclass(slots=True)
class _PendingFrame:
    """What has been seen of one time stamp."""

    at: float  # when its latest set came
    follows_loss: bool  # the stream lost bytes just before its first set
    is_valid: bool = False  # at least one of its sets was valid


@dataclass(slots=True)
class _FrameCadence:
    """One stream's open time stamps and its recent frame rate."""

    losses: int  # the stream's count of losses at its latest set
    open: dict[int, _PendingFrame] = field(default_factory=dict)  # by time stamp
    last_us: int | None = None  # of the frame that was closed last
    steps: deque[int] = field(default_factory=lambda: deque(maxlen=2))  # the last frame intervals

    def close_oldest(self) -> int:
        """Closes the time stamp that opened first, and counts the frames lost up to it."""
        seen = self.open.pop(time_us := next(iter(self.open)))
        last_us, self.last_us = self.last_us, time_us
        if last_us is None or time_us < last_us:
            return int(not seen.is_valid)
        is_reordered = any(last_us < other < time_us for other in self.open)
        missing = (
            self._frames_missing_in(time_us - last_us)
            if seen.follows_loss and not is_reordered
            else 0
        )
        self.steps.append((time_us - last_us) // (missing + 1))
        return missing + (not seen.is_valid)

    def _frames_missing_in(self, step_us: int) -> int:
        """Returns how many frames a step in time skips, or 0 if the frame rate does not tell."""
        if len(self.steps) < 2 or max(self.steps) >= (1 + _JITTER) * min(self.steps):
            return 0
        intervals = 2 * step_us / sum(self.steps)
        is_multiple = abs(intervals - round(intervals)) < _JITTER and step_us <= MAX_GAP_US
        return max(round(intervals) - 1, 0) if is_multiple else 0


class LostFrameCounter:
    """Keeps `count`, the number of a source's frames that were lost whole."""

    def __init__(self, timeout_s: float) -> None:
        self.count = 0
        self._timeout_s = timeout_s
        self._streams = BoundedDict[StreamId, _FrameCadence](_MAX_STREAMS)

    def add_valid(self, stream_id: StreamId, time_us: int, losses: int, now: float) -> None:
        """Notes a valid set with sections. `losses` counts its stream's losses of bytes so far."""
        self._add(stream_id, time_us, losses, now, is_valid=True)

    def add_discarded(self, fault: DiscardedSet, now: float) -> None:
        """Notes a discarded set, if its first bytes show that it was part of a range frame."""
        head = _FRAME_HEAD.match(fault.head) if key_of(fault.head) == st1002.KEY else None
        if head and int.from_bytes(head[1] or head[2] or head[3]) >= _LEAST_FRAME_BYTES:
            self._add(fault.stream, int.from_bytes(head[4]), fault.losses, now, is_valid=False)

    def expire(self, now: float = math.inf) -> None:
        """Judges the frames for which no set has come within the timeout; by default, all."""
        for stream in self._streams.values():
            while stream.open and now - next(iter(stream.open.values())).at >= self._timeout_s:
                self.count += stream.close_oldest()

    def _add(self, name: StreamId, time_us: int, losses: int, now: float, is_valid: bool) -> None:
        stream = self._streams.get_or_add(name, lambda: _FrameCadence(losses))
        if time_us != stream.last_us:
            seen = stream.open.setdefault(time_us, _PendingFrame(now, losses != stream.losses))
            seen.at, seen.is_valid = now, seen.is_valid or is_valid
        stream.losses = losses
        if len(stream.open) > _MAX_OPEN:
            self.count += stream.close_oldest()
