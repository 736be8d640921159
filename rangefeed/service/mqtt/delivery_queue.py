"""The one owner of messages that wait for the broker, in memory and on disk.

    put ─► outbox ──────── live ────────► take ─► ack    it has ended, delivered or not
             │ overdue                     ▲      nack   the connection broke: it goes first again
             ▼                             │      hold   the broker seems not to take it
           spool ─► read back ─ backlog ───┘

Every message starts in the outbox, and without a spool that is all there is. With one, `run` moves
a message to disk at once while the broker is away or the outbox is half full, and after a second
while the broker is merely behind. Retained messages are never spooled.

While the broker is connected, `run` reads spooled messages back, a small batch at a time. They are
the backlog, which is taken only when no live message (one in the outbox) waits. A spooled message
keeps its file until its `ack`, so a crash of the daemon may repeat it but cannot lose it.

All disk work runs in one thread of its own, so a slow disk never holds up the event loop.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Reversible
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from rangefeed.service.logs import RateLimitedLog, log
from rangefeed.service.mqtt.outbox import Outbox, Outcome, OutgoingMessage
from rangefeed.service.mqtt.spool import Spool

_SPOOL_AFTER_S = 1.0  # with a broker that is connected but behind
_POLL_S, _DISK_RETRY_S = 0.25, 2.0
_HOLD_S = 60.0  # between attempts at the held messages
_BATCH_MESSAGES, _BATCH_BYTES = 64, 4 * 2**20

T = TypeVar("T")


class BrokerState(Enum):
    """How the connection to the broker is doing, which decides what is moved to disk."""

    AWAY = auto()
    CONNECTED = auto()
    SENDING_LARGE = auto()  # small messages go next, so they are better off in memory


class QueueUsage(NamedTuple):
    """How full the queue is, named as in the metrics. Without a spool, `spool_*` are 0."""

    outbox_bytes: int
    outbox_limit_bytes: int
    outbox_messages: int
    spool_bytes: int = 0
    spool_limit_bytes: int = 0
    spool_messages: int = 0
    spool_held_messages: int = 0


class DeliveryQueue:
    """Keeps each message from `put` until it has ended, and reports how to `on_outcome`.

    Every message that `take` returns must come back through `ack`, `nack` or `hold`. The consumer
    sets `broker_state`, and `on_ready`, which is called when disk work leaves more to take.
    """

    def __init__(
        self,
        outbox_bytes: int,
        on_outcome: Callable[[OutgoingMessage, Outcome], None],
        limited_log: RateLimitedLog,
        spool: Spool | None = None,
    ) -> None:
        self.broker_state: Callable[[], BrokerState] = lambda: BrokerState.AWAY
        self.on_ready: Callable[[], None] = lambda: None
        self._outbox, self._spool = Outbox(outbox_bytes, on_outcome), spool
        self._on_outcome, self._limited_log = on_outcome, limited_log
        self._backlog: deque[OutgoingMessage] = deque()  # read back from the spool
        self._thread = ThreadPoolExecutor(1, "spool")
        # Work for the next round of `run`. The numbers are those of spool files.
        self._to_remove: list[int] = []
        self._to_hold: list[int] = []
        self._to_save: list[OutgoingMessage] = []
        self._wake = asyncio.Event()
        self._release_at = time.monotonic() + _HOLD_S
        self._is_closing = False

    @property
    def has_live(self) -> bool:
        """Whether a message that has not been spooled waits to be taken."""
        return bool(self._outbox)

    @property
    def has_backlog(self) -> bool:
        """Whether a message that was read back from the spool waits to be taken."""
        return bool(self._backlog)

    def usage(self) -> QueueUsage:
        outbox, spool = self._outbox, self._spool
        in_memory = outbox.bytes, outbox.max_bytes, outbox.messages
        if spool is None:
            return QueueUsage(*in_memory)
        return QueueUsage(*in_memory, spool.bytes, spool.max_bytes, len(spool), spool.held_messages)

    def put(self, message: OutgoingMessage, is_urgent: bool = False) -> None:
        """Queues a message without waiting. With `is_urgent`, its source gets the next turn."""
        self._outbox.put(message)
        if is_urgent:
            self._outbox.prioritize(message.source)
        if self._spool is not None and (
            2 * self._outbox.bytes > self._outbox.max_bytes
            or self.broker_state() is BrokerState.AWAY
        ):
            self._wake.set()

    def take(
        self, fits: Callable[[OutgoingMessage], bool], allow_backlog: bool
    ) -> OutgoingMessage | None:
        """Returns the message whose turn it is, or None if there is none or `fits` declines it."""
        if self._outbox:
            message = self._outbox.peek()
            return self._outbox.take(message) if fits(message) else None
        if allow_backlog and self._backlog and fits(self._backlog[0]):
            return self._backlog.popleft()
        return None

    def ack(self, message: OutgoingMessage, outcome: Outcome) -> None:
        """Ends a taken message for good, whether it was delivered or refused."""
        if message.spool_number:
            self._to_remove.append(message.spool_number)
            self._on_outcome(message, outcome)
            self._wake.set()
        else:
            self._outbox.settle(message, outcome)

    def nack(self, messages: Reversible[OutgoingMessage]) -> None:
        """Puts taken messages back at the head of the queue, in the order given."""
        for message in reversed(messages):
            if message.spool_number:
                self._backlog.appendleft(message)
            else:
                self._outbox.requeue(message)
        self._wake.set()

    def hold(self, message: OutgoingMessage, outcome: Outcome) -> None:
        """Keeps on disk a taken message that the broker seems not to accept, to try it later.

        It ends with `outcome` instead if there is no spool, or if it is a retained message.
        """
        if self._spool is None or message.retain:
            self.ack(message, outcome)
            return
        if message.spool_number:
            self._to_hold.append(message.spool_number)
            text = f"a {message.product} message of {len(message.payload)} bytes stays in the spool"
            cause = "may be too large for" if outcome is Outcome.TOO_LARGE else "is not taken by"
            self._limited_log.warn("spool_held", f"{text}: it {cause} the broker", message.source)
        else:
            self._to_save.append(message)
        self._wake.set()

    def close_when_saved(self) -> None:
        """Lets `run` return once it has spooled all that it can."""
        self._is_closing = True
        self._wake.set()

    def discard(self) -> None:
        """Drops what is still in memory at shutdown, and logs the loss."""
        lost = 0
        while self._outbox:
            message = self._outbox.take()
            lost += not message.retain
            self._outbox.settle(message, Outcome.SHUTDOWN)
        if lost:
            log.warning("%d messages were not delivered before the stop", lost)

    async def run(self) -> None:
        """Moves messages between memory and the spool. Returns at once if there is no spool."""
        if (spool := self._spool) is None:
            return
        with self._thread:
            while True:
                self._wake.clear()
                is_last_round = self._is_closing
                await self._remove_and_hold(spool)
                batch = self._overdue(BrokerState.AWAY if is_last_round else self.broker_state())
                if batch and not await self._save(spool, batch):
                    self.on_ready()  # what the disk did not take is live again
                    if is_last_round:
                        return
                    await asyncio.sleep(_DISK_RETRY_S)
                elif is_last_round and not batch:
                    return
                is_connected = self.broker_state() is not BrokerState.AWAY
                if is_connected and not self._backlog and spool.has_unread:
                    self._backlog += await self._in_thread(spool, lambda: _read_batch(spool))
                    self.on_ready()
                if not batch:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._wake.wait(), _POLL_S)

    async def _in_thread(self, spool: Spool, work: Callable[[], T]) -> T:
        """Does disk work in the spool's thread, then reports the losses and problems it met."""
        result = await asyncio.get_running_loop().run_in_executor(self._thread, work)
        while spool.losses:
            self._on_outcome(*spool.losses.popleft())
        if spool.problem:
            text, spool.problem = f"{spool.problem}; it is kept, and tried each minute", None
            self._limited_log.warn("spool_unreadable", text)
        return result

    async def _remove_and_hold(self, spool: Spool) -> None:
        """Passes `ack` and `hold` on to the spool, and releases the held messages when due."""
        numbers, self._to_remove = self._to_remove, []
        if numbers:
            await self._in_thread(spool, lambda: list(map(spool.remove, numbers)))
        # The rest is safe on the event loop: it touches no file, and the thread is idle.
        while self._to_hold:
            spool.hold(self._to_hold.pop())
        if time.monotonic() > self._release_at:
            self._release_at = time.monotonic() + _HOLD_S
            spool.release_held()

    def _overdue(self, state: BrokerState) -> list[OutgoingMessage]:
        """Takes the next batch for the disk: messages to hold, then the oldest of the outbox."""
        outbox, size = self._outbox, 0
        batch, self._to_save = self._to_save, []
        can_wait = state is not BrokerState.AWAY and outbox.bytes < outbox.max_bytes // 2
        queued_by = time.monotonic() - (_SPOOL_AFTER_S if can_wait else 0)
        while len(batch) < _BATCH_MESSAGES and size < _BATCH_BYTES:
            message = outbox.take_oldest(queued_by, only_large=state is BrokerState.SENDING_LARGE)
            if message is None and not (can_wait or batch):  # the outbox needs room in any case
                message = outbox.take_oldest(queued_by)
            if message is None:
                break
            batch.append(message)
            size += message.size
        return batch

    async def _save(self, spool: Spool, batch: list[OutgoingMessage]) -> bool:
        """Spools a batch, and returns False if the disk fails. The rest then stay in the outbox."""
        fitted: list[bool] = []
        try:
            await self._in_thread(spool, lambda: fitted.extend(map(spool.append, batch)))
        except OSError as error:
            self._limited_log.warn("spool", f"cannot write to the spool: {error.strerror}")
        for message, has_fitted in zip(batch, fitted, strict=False):
            self._outbox.settle(message, Outcome.SPOOLED if has_fitted else Outcome.SPOOL_FULL)
        for message in reversed(batch[len(fitted) :]):
            self._outbox.requeue(message)
        return len(fitted) == len(batch)


def _read_batch(spool: Spool) -> list[OutgoingMessage]:
    # The spool cannot drop what has been read back, so that must stay a small part of it.
    batch, size, enough_bytes = [], 0, min(_BATCH_BYTES, spool.max_bytes // 64)
    for message in spool.read():
        batch.append(message)
        size += message.size
        if len(batch) >= _BATCH_MESSAGES or size >= enough_bytes:
            break
    return batch
