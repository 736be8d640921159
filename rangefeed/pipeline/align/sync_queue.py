"""Holds measurements, in order, until the video or the pose that each needs has come.

The streams of a multiplex are not in step, so a measurement may arrive before its video frame or
its pose. Only the head of the queue is examined, which keeps the order. It is released when:

- what it needs is ready;
- it has waited long enough, on the caller's clock;
- a much later (or earlier) measurement has joined the queue (the only timeout of a file);
- or the queue is over its bound, in items or in bytes.

Nothing is dropped: an item that is released early goes on without what it waited for. A stream
that has not been seen at all may never come. It is given one short wait, and after that nothing
waits for it while it is absent.
"""

from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

_MAX_WAITING, _MAX_WAITING_BYTES = 4096, 256 * 2**20
_STREAM_MARGIN_S = 4.0  # the wait in stream time is this much longer than that on the clock
# The one wait for a stream that is absent: on the clock, and in stream time.
_FIRST_WAIT_S, _FIRST_STREAM_WAIT_S = 0.1, 1.0

Item = TypeVar("Item")


class SyncState(Enum):
    """The state of what a queued item is waiting for."""

    READY = auto()  # it has come, or waiting would gain nothing
    PENDING = auto()  # its stream is running, but has not reached the item's time
    ABSENT = auto()  # nothing of its stream has come yet, and perhaps nothing ever will


class _Entry(NamedTuple, Generic[Item]):
    """A queued item, with its time stamp, when it was queued, and the bytes that it holds."""

    item: Item
    time_us: int
    arrived: float
    size: int


class SyncQueue(Generic[Item]):
    """A first-in, first-out queue whose head waits for another stream, within bounds.

    `state_of(item, now)` says how things stand for an item. `wait_s` is the longest wait on the
    clock. `stream_wait_s`, if given, replaces the limits in stream time, for an absent stream too.
    """

    def __init__(
        self,
        state_of: Callable[[Item, float], SyncState],
        wait_s: float,
        stream_wait_s: float | None = None,
    ) -> None:
        self.queue: deque[_Entry[Item]] = deque()
        self._state_of, self._wait_s, self._stream_wait_s = state_of, wait_s, stream_wait_s
        self._bytes = 0
        self._waits_for_absent = True

    def add(self, item: Item, time_us: int, now: float, size: int) -> None:
        self.queue.append(_Entry(item, time_us, now, size))
        self._bytes += size

    def release(self, now: float, everything: bool = False) -> Iterator[Item]:
        """Removes and yields the items whose wait is over, or all of them."""
        while self.queue and (everything or self._is_wait_over(now)):
            entry = self.queue.popleft()
            self._bytes -= entry.size
            yield entry.item

    def _is_wait_over(self, now: float) -> bool:
        """Whether the head of the queue is to be released, by the rules at the top of this file."""
        head = self.queue[0]
        state = self._state_of(head.item, now)
        if state is SyncState.READY or (state is SyncState.ABSENT and not self._waits_for_absent):
            return True
        wait_s, stream_wait_s = self._wait_s, self._wait_s + _STREAM_MARGIN_S
        if state is SyncState.ABSENT:
            wait_s, stream_wait_s = min(wait_s, _FIRST_WAIT_S), _FIRST_STREAM_WAIT_S
        stream_wait_s = self._stream_wait_s or stream_wait_s
        is_over = (
            now - head.arrived >= wait_s
            or abs(self.queue[-1].time_us - head.time_us) > stream_wait_s * 1e6
            or len(self.queue) > _MAX_WAITING
            or self._bytes > _MAX_WAITING_BYTES
        )
        if is_over and state is SyncState.ABSENT:
            self._waits_for_absent = False
        return is_over
