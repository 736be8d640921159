"""Moves what the broker does not take from the outbox to the spool, and reads it back later."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from typing import TypeVar

from rangefeed.service.logs import RateLimitedLog
from rangefeed.service.mqtt.outbox import Outbox, Outcome, OutgoingMessage
from rangefeed.service.mqtt.spool import Spool

_SPOOL_AFTER_S = 1.0  # with a broker that is connected but behind
_POLL_S, _RETRY_S = 0.25, 2.0
_HOLD_S = 60.0
_BATCH_MESSAGES, _BATCH_BYTES = 64, 4 * 2**20

T = TypeVar("T")


class BrokerState(Enum):
    AWAY = auto()
    CONNECTED = auto()
    SENDING_LARGE = auto()  # small messages go next, so they are better off in memory


class Spooler:
    """All disk work runs in one thread of its own, so a slow disk never holds up the loop."""

    def __init__(self, spool: Spool, outbox: Outbox, limited_log: RateLimitedLog) -> None:
        self.spool = spool
        self.ready: deque[OutgoingMessage] = deque()  # read back, for the publisher to take
        self.wake = asyncio.Event()
        self._outbox = outbox
        self._limited_log = limited_log
        self._thread = ThreadPoolExecutor(1, "spool")
        self._settled: list[int] = []
        self._to_hold: list[int] = []
        self._to_save: list[OutgoingMessage] = []
        self._release_at = time.monotonic() + _HOLD_S
        self._is_closing = False

    def settle(self, message: OutgoingMessage, outcome: Outcome) -> None:
        """A message that was read back has ended, one way or the other."""
        self._settled.append(message.spool_number)
        self._outbox.on_outcome(message, outcome)
        self.wake.set()

    def hold(self, message: OutgoingMessage, guess_outcome: Outcome) -> None:
        """Keeps on disk a message that the broker seems not to take, to try it again later."""
        if message.spool_number:
            self._to_hold.append(message.spool_number)
            text = f"a {message.product} message of {len(message.payload)} bytes stays in the spool"
            cause = (
                "may be too large for" if guess_outcome is Outcome.TOO_LARGE else "is not taken by"
            )
            self._limited_log.warn("spool_held", f"{text}: it {cause} the broker", message.source)
        else:
            self._to_save.append(message)
        self.wake.set()

    def close_when_saved(self) -> None:
        self._is_closing = True
        self.wake.set()

    async def run(self, link: Callable[[], BrokerState], on_ready: Callable[[], None]) -> None:
        with self._thread:
            while True:
                self.wake.clear()
                is_last_round = self._is_closing
                await self._tidy()
                batch = self._overdue(BrokerState.AWAY if is_last_round else link())
                if batch and not await self._save(batch):
                    on_ready()
                    if is_last_round:
                        return
                    await asyncio.sleep(_RETRY_S)
                elif is_last_round and not batch:
                    return
                if link() is not BrokerState.AWAY and not self.ready and self.spool.has_unread:
                    self.ready += await self._in_thread(self._read)
                    on_ready()
                if not batch:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self.wake.wait(), _POLL_S)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        result = await asyncio.get_running_loop().run_in_executor(self._thread, work)
        while self.spool.losses:
            self._outbox.on_outcome(*self.spool.losses.popleft())
        if problem := self.spool.problem:
            self.spool.problem = None
            self._limited_log.warn(
                "spool_unreadable", f"{problem}; it is kept, and tried each minute"
            )
        return result

    async def _tidy(self) -> None:
        settled, self._settled = self._settled, []
        if settled:
            await self._in_thread(lambda: list(map(self.spool.remove, settled)))
        # These touch no file, and the thread is idle.
        while self._to_hold:
            self.spool.hold(self._to_hold.pop())
        if time.monotonic() > self._release_at:
            self._release_at = time.monotonic() + _HOLD_S
            self.spool.release_held()

    def _overdue(self, link: BrokerState) -> list[OutgoingMessage]:
        outbox, size = self._outbox, 0
        batch, self._to_save = self._to_save, []
        is_patient = link is not BrokerState.AWAY and outbox.bytes < outbox.max_bytes // 2
        queued_by = time.monotonic() - (_SPOOL_AFTER_S if is_patient else 0)
        while len(batch) < _BATCH_MESSAGES and size < _BATCH_BYTES:
            message = outbox.take_oldest(queued_by, only_large=link is BrokerState.SENDING_LARGE)
            if message is None and not (is_patient or batch):
                message = outbox.take_oldest(queued_by)
            if message is None:
                break
            batch.append(message)
            size += message.size
        return batch

    async def _save(self, batch: list[OutgoingMessage]) -> bool:
        """If the disk fails, the rest go back to the outbox, which still works without it."""
        fitted: list[bool] = []
        try:
            await self._in_thread(lambda: fitted.extend(map(self.spool.append, batch)))
        except OSError as error:
            self._limited_log.warn("spool", f"cannot write to the spool: {error.strerror}")
        for message, has_fitted in zip(batch, fitted, strict=False):
            self._outbox.settle(message, Outcome.SPOOLED if has_fitted else Outcome.SPOOL_FULL)
        for message in reversed(batch[len(fitted) :]):
            self._outbox.requeue(message)
        return len(fitted) == len(batch)

    def _read(self) -> list[OutgoingMessage]:
        batch, size = [], 0
        for message in self.spool.read():
            batch.append(message)
            size += message.size
            # What is read back cannot be dropped, so it must stay a small part of the spool.
            if len(batch) >= _BATCH_MESSAGES or size >= min(
                _BATCH_BYTES, self.spool.max_bytes // 64
            ):
                break
        return batch
