"""Keeps the messages that wait for the broker in memory, within a bound and fairly between sources.

Each source has a queue, and the sources take turns (round robin). A source's messages leave in the
order in which they came, with two exceptions:

- A new retained message supersedes the one of its topic that still waits.
- Small messages may overtake a large one of another topic that has waited for over a second. So
  each queue has two lanes, and sequence numbers give the order between them.

When the outbox is over its bound, the source that holds the most bytes loses a message: the oldest
in its fuller lane, and a retained one only if no other is left.
"""

import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from rangefeed.products.payload import Payload

_OVERHEAD_BYTES = 256  # of the objects around a payload
_LARGE_BYTES = 2**14
_OVERTAKE_AFTER_S = 1.0  # until then, a source's messages keep their order


class Outcome(StrEnum):
    """The ways in which a message can end. The values are metric labels."""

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
    """A message on its way to the broker, with the state of its delivery."""

    source: str
    product: str
    topic: str
    payload: Payload
    retain: bool = False
    arrived: float | None = None  # when its last datagram arrived, on the monotonic clock
    queued_at: float = field(default_factory=time.monotonic)
    spool_number: int = 0  # of its file, if it was read back from the spool
    is_suspect: bool = False  # was in flight when a connection broke
    broken_connections: int = 0  # how many broke while it alone was in flight
    size: int = field(init=False)
    is_large: bool = field(init=False)  # on a slow link, small messages may overtake it
    sequence: int = field(default_factory=itertools.count().__next__, init=False)  # orders by age

    def __post_init__(self) -> None:
        self.size = len(self.payload) + _OVERHEAD_BYTES
        # In the large lane, a retained message would be superseded again and again, and never sent.
        self.is_large = self.size >= _LARGE_BYTES and not self.retain


class _SourceQueue:
    """One source's waiting messages, in a lane for small ones and a lane for large ones."""

    def __init__(self) -> None:
        self.small: deque[OutgoingMessage] = deque()
        self.large: deque[OutgoingMessage] = deque()
        self.large_topics: dict[str, int] = {}  # how many of `large` have each topic
        self.bytes = self.large_bytes = 0

    def first(self) -> OutgoingMessage:
        """Returns the oldest message of both lanes."""
        if self.small and not (self.large and self.large[0].sequence < self.small[0].sequence):
            return self.small[0]
        return self.large[0]

    def first_to_drop(self) -> OutgoingMessage:
        """Returns the oldest message of the lane with more bytes. Retained messages go last."""
        small = next((message for message in self.small if not message.retain), None)
        if self.large and (small is None or 2 * self.large_bytes > self.bytes):
            return self.large[0]
        return small or self.small[0]

    def add(self, message: OutgoingMessage, at_head: bool) -> None:
        lane = self.large if message.is_large else self.small
        (lane.appendleft if at_head else lane.append)(message)
        self.bytes += message.size
        if message.is_large:
            self.large_bytes += message.size
            self.large_topics[message.topic] = self.large_topics.get(message.topic, 0) + 1

    def remove(self, message: OutgoingMessage) -> None:
        (self.large if message.is_large else self.small).remove(message)
        self.bytes -= message.size
        if message.is_large:
            self.large_bytes -= message.size
            self.large_topics[message.topic] -= 1


class Outbox:
    """Is in charge of the order in which messages leave, and of which are dropped for room.

    A message counts against the bound from `put` until `settle`, so also while it is in flight.
    """

    def __init__(
        self, max_bytes: int, on_outcome: Callable[[OutgoingMessage, Outcome], None]
    ) -> None:
        self.max_bytes = max_bytes
        self.bytes = self.messages = 0
        self._on_outcome = on_outcome
        self._queues: dict[str, _SourceQueue] = {}  # in the order of their next turn
        self._retained: dict[str, OutgoingMessage] = {}  # those that wait, by topic
        self._overtake_bytes = 0  # what small messages may yet take before the next large one

    def __bool__(self) -> bool:
        """Whether any message is waiting for its turn."""
        return bool(self._queues)

    def put(self, message: OutgoingMessage) -> None:
        """Queues a message, and drops what it supersedes and whatever exceeds the bound."""
        if message.size > self.max_bytes:
            self._on_outcome(message, Outcome.TOO_LARGE)
            return
        self.bytes += message.size
        self.messages += 1
        if message.retain:
            if older := self._retained.get(message.topic):
                self._remove(older)
                self.settle(older, Outcome.SUPERSEDED)
        elif (queue := self._queues.get(message.source)) and queue.large_topics.get(message.topic):
            message.is_large = True  # it takes that lane, so as not to overtake its own topic
        self._enqueue(message, at_head=False)
        while self.bytes > self.max_bytes:
            # Dropping from the largest queue keeps a busy source from crowding out a quiet one.
            victim = max(self._queues.values(), key=lambda queue: queue.bytes).first_to_drop()
            self._remove(victim)
            self.settle(victim, Outcome.OUTBOX_FULL)

    def peek(self) -> OutgoingMessage:
        """Returns the oldest message of the source whose turn it is, unless one overtakes it.

        After each large message, small ones may overtake until they have added up to its size. So
        neither kind starves.
        """
        message = next(iter(self._queues.values())).first()
        if message.is_large and self._overtake_bytes > 0:
            overdue = time.monotonic() - _OVERTAKE_AFTER_S
            for queue in self._queues.values():
                first = queue.first()
                if queue.small and (not first.is_large or first.queued_at < overdue):
                    return queue.small[0]
        return message

    def take(self, message: OutgoingMessage | None = None) -> OutgoingMessage:
        """Takes the message that `peek` returns, or returned, and ends its source's turn."""
        message = message or self.peek()
        size = message.size
        self._overtake_bytes = size if message.is_large else self._overtake_bytes - size
        self._queues[message.source] = self._queues.pop(message.source)
        self._remove(message)
        return message

    def prioritize(self, source: str) -> None:
        """Gives the next turn to this source."""
        if queue := self._queues.get(source):
            self._queues = {source: queue} | self._queues

    def take_oldest(self, queued_by: float, only_large: bool = False) -> OutgoingMessage | None:
        """Takes the oldest message of any source for the spool, if it was queued by that time.

        It never takes a retained message, which would be stale by the time it was read back.
        """
        lanes = [queue.large for queue in self._queues.values()]
        lanes += [] if only_large else [queue.small for queue in self._queues.values()]
        firsts = (next((m for m in lane if not m.retain), None) for lane in lanes)
        oldest = min(filter(None, firsts), key=lambda message: message.sequence, default=None)
        if oldest is None or oldest.queued_at > queued_by:
            return None
        self._remove(oldest)
        return oldest

    def requeue(self, message: OutgoingMessage) -> None:
        """Puts a taken message back at the head of its lane, unless it has been superseded."""
        if message.retain and message.topic in self._retained:
            self.settle(message, Outcome.SUPERSEDED)
        else:
            self._enqueue(message, at_head=True)

    def settle(self, message: OutgoingMessage, outcome: Outcome) -> None:
        """Frees a taken message's room, and reports its outcome."""
        self.bytes -= message.size
        self.messages -= 1
        self._on_outcome(message, outcome)

    def _enqueue(self, message: OutgoingMessage, at_head: bool) -> None:
        if message.source not in self._queues:
            self._queues[message.source] = _SourceQueue()
        self._queues[message.source].add(message, at_head)
        if message.retain:
            self._retained[message.topic] = message

    def _remove(self, message: OutgoingMessage) -> None:
        queue = self._queues[message.source]
        queue.remove(message)
        if not queue.bytes:
            del self._queues[message.source]
        if message.retain:
            del self._retained[message.topic]
