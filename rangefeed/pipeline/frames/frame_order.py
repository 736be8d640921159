"""Puts a recording's frames in time order. A live source's frames are never held back like this.

Frames are closed out of order when datagrams have changed places, or when one waits for a lost
section while later ones are completed. So each is inserted in a queue by its time stamp. The first
in the queue leaves when the stream has moved on from it by more than reordering explains and no
older frame is still open, or when the queue is full. Nothing is sorted across a discontinuity.
"""

from collections import deque
from collections.abc import Callable, Iterator

from rangefeed.pipeline.discontinuity import MAX_REORDER_US
from rangefeed.pipeline.frames.measurement import AssembledFrame, Measurement
from rangefeed.pipeline.ingest.ingested import StreamId

_MAX_HELD, _MAX_HELD_BYTES = 4096, 256 * 2**20


class FrameSorter:
    """Holds each frame for as long as an older one may yet come.

    Single points are not sorted. They go through the queue only to keep their place among frames.
    """

    def __init__(self) -> None:
        self._held: deque[Measurement] = deque()
        self._bytes = 0
        self._latest_us = 0  # of the measurement that was last put at the end of the queue
        self._last_out: tuple[StreamId, int] | None = (
            None  # the stream and time of the last frame out
        )

    @property
    def overflowing(self) -> Measurement | None:
        """The measurement that must leave because the queue is over its bounds, if it is."""
        is_full = len(self._held) > _MAX_HELD or self._bytes > _MAX_HELD_BYTES
        return self._held[0] if is_full else None

    def add(self, new: Measurement) -> Iterator[Measurement]:
        """Inserts a measurement in the queue.

        A frame that is older than the last to leave, and of the same stream, cannot be sorted.
        It is taken as a restart, so all that is held is yielded first.
        """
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
        """Yields what need wait no longer. `awaits_older` says if an older frame is still open."""
        while self._held:
            first = self._held[0]
            if isinstance(first, AssembledFrame) and not self.overflowing:
                is_recent = abs(self._latest_us - first.time_us) <= MAX_REORDER_US
                if is_recent or awaits_older(first):
                    return
            yield self._take()

    def flush(self) -> Iterator[Measurement]:
        """Yields all that is held, and starts a new order."""
        while self._held:
            yield self._take()
        self._last_out = None

    def _take(self) -> Measurement:
        first = self._held.popleft()
        self._bytes -= first.size
        if isinstance(first, AssembledFrame):
            self._last_out = first.stream, first.time_us
        return first
