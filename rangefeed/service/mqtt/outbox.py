"""Messages that wait for the broker, bounded in bytes and shared fairly between sources."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from rangefeed.products.payload import Payload

_OVERHEAD_BYTES = 256  # of the objects around a payload


class Outcome(StrEnum):
    """How a message ended. These are metric labels."""

    DELIVERED = "delivered"
    SUPERSEDED = "superseded"  # by a newer retained message, before it left
    OUTBOX_FULL = "outbox_full"
    TOO_LARGE = "too_large"
    REFUSED = "refused"
    SHUTDOWN = "shutdown"
    SPOOLED = "spooled"  # not an end: it is counted again when it leaves the spool
    SPOOL_FULL = "spool_full"
    SPOOL_DAMAGED = "spool_damaged"


@dataclass(slots=True, eq=False)
class Message:
    source: str
    product: str
    topic: str
    payload: Payload
    retain: bool = False
    arrived: float | None = None  # when its last datagram did
    queued: float = field(default_factory=time.monotonic)
    spooled_as: int = 0  # its number, if it was read back from the spool
    is_suspect: bool = False  # was in flight when a connection broke
    broken_connections: int = 0  # with no other message in flight

    @property
    def size(self) -> int:
        return len(self.payload) + _OVERHEAD_BYTES


class Outbox:
    """A message counts against the bound from `put` until `settle`, in flight too."""

    def __init__(self, max_bytes: int, on_outcome: Callable[[Message, Outcome], None]) -> None:
        self.max_bytes = max_bytes
        self.bytes = self.messages = 0
        self.on_outcome = on_outcome
        self._queues: dict[str, deque[Message]] = {}  # in the order of their next turn
        self._queued_bytes: Counter[str] = Counter()
        self._retained: dict[str, Message] = {}

    def __bool__(self) -> bool:
        """Whether any message is waiting for its turn."""
        return bool(self._queues)

    def put(self, message: Message) -> None:
        if message.size > self.max_bytes:
            self.on_outcome(message, Outcome.TOO_LARGE)
            return
        self.bytes += message.size
        self.messages += 1
        if message.retain and (older := self._retained.get(message.topic)):
            self._remove(older)
            self.settle(older, Outcome.SUPERSEDED)
        self._enqueue(message, deque.append)
        while self.bytes > self.max_bytes:
            # The source that holds the most gives up its oldest, so none pushes another out.
            queue = self._queues[max(self._queues, key=self._queued_bytes.__getitem__)]
            victim = next((queued for queued in queue if not queued.retain), queue[0])
            self._remove(victim)
            self.settle(victim, Outcome.OUTBOX_FULL)

    def peek(self) -> Message:
        """The oldest message of the source whose turn it is."""
        return next(iter(self._queues.values()))[0]

    def take(self) -> Message:
        message = self.peek()
        self._queues[message.source] = self._queues.pop(message.source)
        self._remove(message)
        return message

    def take_oldest(self, queued_by: float) -> Message | None:
        """The oldest of all, if it is that old. Never a retained one: it would come back stale."""
        firsts = (next((m for m in queue if not m.retain), None) for queue in self._queues.values())
        oldest = min(filter(None, firsts), key=lambda message: message.queued, default=None)
        if oldest is None or oldest.queued > queued_by:
            return None
        self._remove(oldest)
        return oldest

    def give_back(self, message: Message) -> None:
        """A message that was taken and not acknowledged goes first again."""
        if message.retain and message.topic in self._retained:
            self.settle(message, Outcome.SUPERSEDED)
        else:
            self._enqueue(message, deque.appendleft)

    def settle(self, message: Message, outcome: Outcome) -> None:
        self.bytes -= message.size
        self.messages -= 1
        self.on_outcome(message, outcome)

    def _enqueue(self, message: Message, add: Callable[[deque[Message], Message], None]) -> None:
        add(self._queues.setdefault(message.source, deque()), message)
        self._queued_bytes[message.source] += message.size
        if message.retain:
            self._retained[message.topic] = message

    def _remove(self, message: Message) -> None:
        queue = self._queues[message.source]
        queue.remove(message)
        if not queue:
            del self._queues[message.source]
        self._queued_bytes[message.source] -= message.size
        if message.retain:
            del self._retained[message.topic]
