"""Messages that wait for the broker, bounded in bytes and shared fairly between sources."""

import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from rangefeed.products.payload import Payload

_OVERHEAD_BYTES = 256  # of the objects around a payload
_BULKY_BYTES = 2**14
_PASSED_AFTER_S = 1.0  # until then, a source's messages keep their order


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
class OutgoingMessage:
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
    size: int = field(init=False)
    is_bulky: bool = field(init=False)  # on a slow link, the others may pass it
    number: int = field(default_factory=itertools.count().__next__, init=False)

    def __post_init__(self) -> None:
        self.size = len(self.payload) + _OVERHEAD_BYTES
        # A retained one is replaced every second, and so would never reach the head of a queue.
        self.is_bulky = self.size >= _BULKY_BYTES and not self.retain


class _Queue:
    """One source's messages."""

    def __init__(self) -> None:
        self.small: deque[OutgoingMessage] = deque()
        self.bulky: deque[OutgoingMessage] = deque()
        self.bulky_topics: dict[str, int] = {}
        self.bytes = self.bulky_bytes = 0

    def first(self) -> OutgoingMessage:
        if self.small and not (self.bulky and self.bulky[0].number < self.small[0].number):
            return self.small[0]
        return self.bulky[0]

    def first_to_drop(self) -> OutgoingMessage:
        """The oldest of the kind that takes more room. A retained one goes last."""
        small = next((message for message in self.small if not message.retain), None)
        if self.bulky and (small is None or 2 * self.bulky_bytes > self.bytes):
            return self.bulky[0]
        return small or self.small[0]

    def add(
        self,
        message: OutgoingMessage,
        add: Callable[[deque[OutgoingMessage], OutgoingMessage], None],
    ) -> None:
        add(self.bulky if message.is_bulky else self.small, message)
        self.bytes += message.size
        if message.is_bulky:
            self.bulky_bytes += message.size
            self.bulky_topics[message.topic] = self.bulky_topics.get(message.topic, 0) + 1

    def remove(self, message: OutgoingMessage) -> None:
        (self.bulky if message.is_bulky else self.small).remove(message)
        self.bytes -= message.size
        if message.is_bulky:
            self.bulky_bytes -= message.size
            self.bulky_topics[message.topic] -= 1


class Outbox:
    """A message counts against the bound from `put` until `settle`, in flight too."""

    def __init__(
        self, max_bytes: int, on_outcome: Callable[[OutgoingMessage, Outcome], None]
    ) -> None:
        self.max_bytes = max_bytes
        self.bytes = self.messages = 0
        self.on_outcome = on_outcome
        self._queues: dict[str, _Queue] = {}  # in the order of their next turn
        self._retained: dict[str, OutgoingMessage] = {}
        self._passing_bytes = 0  # that small messages may yet take before the next bulky one

    def __bool__(self) -> bool:
        """Whether any message is waiting for its turn."""
        return bool(self._queues)

    def put(self, message: OutgoingMessage) -> None:
        if message.size > self.max_bytes:
            self.on_outcome(message, Outcome.TOO_LARGE)
            return
        self.bytes += message.size
        self.messages += 1
        if message.retain:
            if older := self._retained.get(message.topic):
                self._remove(older)
                self.settle(older, Outcome.SUPERSEDED)
        elif (queue := self._queues.get(message.source)) and queue.bulky_topics.get(message.topic):
            message.is_bulky = True  # none passes another of its topic
        self._enqueue(message, deque.append)
        while self.bytes > self.max_bytes:
            # The source that holds the most gives up its oldest, so none pushes another out.
            victim = max(self._queues.values(), key=lambda queue: queue.bytes).first_to_drop()
            self._remove(victim)
            self.settle(victim, Outcome.OUTBOX_FULL)

    def peek(self) -> OutgoingMessage:
        """The oldest message of the source whose turn it is, unless a small one may pass it.

        After a bulky message, small ones may take as many bytes. So neither kind starves.
        """
        message = next(iter(self._queues.values())).first()
        if message.is_bulky and self._passing_bytes > 0:
            overdue = time.monotonic() - _PASSED_AFTER_S
            for queue in self._queues.values():
                if queue.small and (
                    not (first := queue.first()).is_bulky or first.queued < overdue
                ):
                    return queue.small[0]
        return message

    def take(self, message: OutgoingMessage | None = None) -> OutgoingMessage:
        """Takes what `peek` gives, or gave."""
        message = message or self.peek()
        self._passing_bytes = (
            message.size if message.is_bulky else self._passing_bytes - message.size
        )
        self._queues[message.source] = self._queues.pop(message.source)
        self._remove(message)
        return message

    def give_turn(self, source: str) -> None:
        if queue := self._queues.get(source):
            self._queues = {source: queue} | self._queues

    def take_oldest(self, queued_by: float, only_bulky: bool = False) -> OutgoingMessage | None:
        """The oldest of all, if it is that old. Never a retained one: it would come back stale."""
        lanes = [queue.bulky for queue in self._queues.values()]
        lanes += [] if only_bulky else [queue.small for queue in self._queues.values()]
        firsts = (next((m for m in lane if not m.retain), None) for lane in lanes)
        oldest = min(filter(None, firsts), key=lambda message: message.number, default=None)
        if oldest is None or oldest.queued > queued_by:
            return None
        self._remove(oldest)
        return oldest

    def give_back(self, message: OutgoingMessage) -> None:
        """A message that was taken and not acknowledged goes first again."""
        if message.retain and message.topic in self._retained:
            self.settle(message, Outcome.SUPERSEDED)
        else:
            self._enqueue(message, deque.appendleft)

    def settle(self, message: OutgoingMessage, outcome: Outcome) -> None:
        self.bytes -= message.size
        self.messages -= 1
        self.on_outcome(message, outcome)

    def _enqueue(
        self,
        message: OutgoingMessage,
        add: Callable[[deque[OutgoingMessage], OutgoingMessage], None],
    ) -> None:
        if message.source not in self._queues:
            self._queues[message.source] = _Queue()
        self._queues[message.source].add(message, add)
        if message.retain:
            self._retained[message.topic] = message

    def _remove(self, message: OutgoingMessage) -> None:
        queue = self._queues[message.source]
        queue.remove(message)
        if not queue.bytes:
            del self._queues[message.source]
        if message.retain:
            del self._retained[message.topic]
