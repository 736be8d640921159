"""Counts the frames of which no sound set came, where the stream shows that there were such.

It shows one by the start of a set that was cut short or failed its CRC, or by a hole in a steady
frame rate together with lost bytes. Frames that are published or dropped are counted elsewhere.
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

# A length that no single point has, and the time stamp as the first item.
_FRAME_HEAD = re.compile(rb".{16}(?:\x82(..)|\x83(...)|\x84(....))\x01\x08(.{8})", re.DOTALL)
_LEAST_FRAME_BYTES = 512
_MAX_STREAMS = 32
_MAX_OPEN = 4  # frames whose other sets may yet come
_JITTER = 0.2  # of a frame interval


@dataclass(slots=True)
class _PendingFrame:
    at: float
    follows_loss: bool
    is_valid: bool = False


@dataclass(slots=True)
class _FrameCadence:
    losses: int
    open: dict[int, _PendingFrame] = field(default_factory=dict)
    last_us: int | None = None
    steps: deque[int] = field(default_factory=lambda: deque(maxlen=2))

    def close_oldest(self) -> int:
        """How many frames were lost, of this one and those before it."""
        seen = self.open.pop(time_us := next(iter(self.open)))
        last_us, self.last_us = self.last_us, time_us
        if last_us is None or time_us < last_us:
            return int(not seen.is_valid)
        is_out_of_turn = any(last_us < other < time_us for other in self.open)
        missing = (
            self._frames_missing_in(time_us - last_us)
            if seen.follows_loss and not is_out_of_turn
            else 0
        )
        self.steps.append((time_us - last_us) // (missing + 1))
        return missing + (not seen.is_valid)

    def _frames_missing_in(self, step_us: int) -> int:
        """How many frames would have come within this step."""
        if len(self.steps) < 2 or max(self.steps) >= (1 + _JITTER) * min(self.steps):
            return 0
        intervals = 2 * step_us / sum(self.steps)
        is_on_beat = abs(intervals - round(intervals)) < _JITTER and step_us <= MAX_GAP_US
        return max(round(intervals) - 1, 0) if is_on_beat else 0


class LostFrameCounter:
    def __init__(self, timeout_s: float) -> None:
        self.count = 0
        self._timeout_s = timeout_s
        self._streams = BoundedDict[StreamId, _FrameCadence](_MAX_STREAMS)

    def add_valid(self, stream_id: StreamId, time_us: int, losses: int, now: float) -> None:
        self._add(stream_id, time_us, losses, now, is_valid=True)

    def add_discarded(self, fault: DiscardedSet, now: float) -> None:
        head = _FRAME_HEAD.match(fault.head) if key_of(fault.head) == st1002.KEY else None
        if head and int.from_bytes(head[1] or head[2] or head[3]) >= _LEAST_FRAME_BYTES:
            self._add(fault.stream, int.from_bytes(head[4]), fault.losses, now, is_valid=False)

    def expire(self, now: float = math.inf) -> None:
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
