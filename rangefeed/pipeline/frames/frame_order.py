"""Puts a recording's frames in time order. A live source is not held back like this."""

from collections import deque
from collections.abc import Callable, Iterator

from rangefeed.pipeline.discontinuity import MAX_REORDER_US
from rangefeed.pipeline.frames.measurement import AssembledFrame, Measurement
from rangefeed.pipeline.ingest.ingested import StreamId

_MAX_HELD, _MAX_HELD_BYTES = 4096, 256 * 2**20


class FrameSorter:
    """Holds a frame for as long as an older one may yet come. Points only keep their place."""

    def __init__(self) -> None:
        self._held: deque[Measurement] = deque()
        self._bytes = 0
        self._latest_us = 0
        self._last_out: tuple[StreamId, int] | None = None

    @property
    def overflowing(self) -> Measurement | None:
        """The next to leave, if there is no room to keep it."""
        is_full = len(self._held) > _MAX_HELD or self._bytes > _MAX_HELD_BYTES
        return self._held[0] if is_full else None

    def add(self, new: Measurement) -> Iterator[Measurement]:
        """Yields all that is held if the clock has started over."""
        place = len(self._held)
        if isinstance(new, AssembledFrame):
            time_us = new.time_us
            if self._last_out and self._last_out[0] == new.stream and time_us < self._last_out[1]:
                yield from self.flush()
            place = len(self._held)
            for back, held in enumerate(reversed(self._held), start=1):
                if isinstance(held, AssembledFrame):
                    if held.time_us <= time_us:
                        break
                    place = len(self._held) - back
        if place == len(self._held):
            self._latest_us = new.time_us
        self._held.insert(place, new)
        self._bytes += new.size

    def release(self, awaits_older: Callable[[Measurement], bool]) -> Iterator[Measurement]:
        while self._held:
            first = self._held[0]
            if isinstance(first, AssembledFrame) and not self.overflowing:
                is_recent = abs(self._latest_us - first.time_us) <= MAX_REORDER_US
                if is_recent or awaits_older(first):
                    return
            yield self._take()

    def flush(self) -> Iterator[Measurement]:
        while self._held:
            yield self._take()
        self._last_out = None

    def _take(self) -> Measurement:
        first = self._held.popleft()
        self._bytes -= first.size
        if isinstance(first, AssembledFrame):
            self._last_out = first.stream, first.time_us
        return first
