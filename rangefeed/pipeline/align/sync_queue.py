"""Holds measurements, in order, until something that they need has come or the wait is over."""

from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

_MAX_WAITING, _MAX_WAITING_BYTES = 4096, 256 * 2**20
# A file has no clock, so there the wait ends when the stream has moved on by this much more.
_STREAM_MARGIN_S = 4.0
_FIRST_WAIT_S, _FIRST_STREAM_WAIT_S = 0.1, 1.0

Item = TypeVar("Item")


class SyncState(Enum):
    READY = auto()
    PENDING = auto()
    ABSENT = auto()  # none has come yet, and perhaps none ever will


class _Entry(NamedTuple):
    time_us: int
    arrived: float
    size: int


class SyncQueue(Generic[Item]):
    def __init__(
        self,
        need: Callable[[Item, float], SyncState],
        wait_s: float,
        stream_wait_s: float | None = None,
    ) -> None:
        """`stream_wait_s` replaces the usual waits in stream time, for a need seen or unseen."""
        self._need = need
        self._wait_s = wait_s
        self._stream_wait_s = stream_wait_s
        self.queue: deque[tuple[Item, _Entry]] = deque()
        self._bytes = 0
        self._expects_unseen = True

    def add(self, item: Item, time_us: int, now: float, size: int) -> None:
        self.queue.append((item, _Entry(time_us, now, size)))
        self._bytes += size

    def release(self, now: float, everything: bool = False) -> Iterator[Item]:
        while self.queue and (everything or self._is_over(now)):
            item, entry = self.queue.popleft()
            self._bytes -= entry.size
            yield item

    def _is_over(self, now: float) -> bool:
        item, entry = self.queue[0]
        need = self._need(item, now)
        if need is SyncState.READY or (need is SyncState.ABSENT and not self._expects_unseen):
            return True
        wait_s, stream_wait_s = self._wait_s, self._wait_s + _STREAM_MARGIN_S
        if need is SyncState.ABSENT:
            wait_s, stream_wait_s = min(wait_s, _FIRST_WAIT_S), _FIRST_STREAM_WAIT_S
        stream_wait_s = self._stream_wait_s or stream_wait_s
        is_over = (
            now - entry.arrived >= wait_s
            or abs(self.queue[-1][1].time_us - entry.time_us) > stream_wait_s * 1e6
            or len(self.queue) > _MAX_WAITING
            or self._bytes > _MAX_WAITING_BYTES
        )
        if is_over and need is SyncState.ABSENT:
            self._expects_unseen = False
        return is_over
