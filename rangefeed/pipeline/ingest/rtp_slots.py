"""RTP payloads by sequence number: those that wait their turn, and those just passed on."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rangefeed.codecs.rtp import distance

MAX_KEPT_BYTES = 9000  # a larger payload takes no part in repairs
KEPT = 128  # payloads kept once passed on, besides the mender's reach


class Held(NamedTuple):
    payload: bytes
    since: float
    misfit: int = 0  # how far its number was from following those that came just before


def one_bit_apart(sequence: int, other: int) -> bool:
    return (sequence ^ other % 2**16).bit_count() == 1


class Slots:
    def __init__(self) -> None:
        self.held: dict[int, Held] = {}
        self.held_bytes = 0
        self.aliases: dict[int, int] = {}  # by number: whose turn it took, if one bit away
        self.passed: deque[bytes | None] = deque(maxlen=KEPT)  # those just before `next`
        self.next = 0
        self.top = 0  # the highest number held, if any is
        self.started = False  # the first to arrive may not be the first sent

    @property
    def span(self) -> int:
        return distance(self.top, self.next) + 1 if self.held else 0

    @property
    def newest(self) -> int:
        return self.top if self.held else (self.next - 1) % 2**16

    def hold(self, sequence: int, held: Held) -> None:
        if not self.held or distance(sequence, self.top) > 0:
            self.top = sequence
        if not self.started and distance(sequence, self.next) < 0:
            self.next = sequence
        self.aliases.pop(sequence, None)
        self.held[sequence] = held
        self.held_bytes += len(held.payload)

    def take(self, sequence: int) -> Held:
        held = self.held.pop(sequence)
        self.held_bytes -= len(held.payload)
        if sequence == self.top and self.held:
            self.top = max(self.held, key=lambda other: distance(other, self.next))
        return held

    def payload(self, sequence: int) -> bytes | None:
        if held := self.held.get(sequence):
            return held.payload
        behind = -distance(sequence, self.next)
        return self.passed[-behind] if 0 < behind <= len(self.passed) else None

    def lookup(self, sequence: int) -> bytes | None:
        """A datagram that may be a missing one under a damaged number must not go into a repair."""
        alias = self.aliases.get(sequence)
        is_in_doubt = alias is not None and self.payload(alias) is None
        return None if is_in_doubt else self.payload(sequence)

    def note_alias(self, sequence: int, turns: Iterable[int]) -> None:
        near = {turn % 2**16 for turn in turns if one_bit_apart(sequence, turn)}
        if len(awaited := list(filter(self.is_awaited, near))) == 1:
            self.aliases[sequence] = awaited[0]
        if len(self.aliases) > KEPT:
            del self.aliases[next(iter(self.aliases))]

    def drop_impostors(self, sequence: int, payload: bytes) -> None:
        """A repair can show that its datagram did come, under another number."""
        for number in [n for n, alias in self.aliases.items() if alias == sequence]:
            if self.payload(number) == payload and number in self.held:
                self.take(number)
            elif self.payload(number) == payload:
                self.passed[distance(number, self.next)] = None

    def is_awaited(self, sequence: int) -> bool:
        is_past = self.started and distance(sequence, self.next) < 0
        return not is_past and sequence not in self.held

    def renumber(self, sequence: int) -> bool:
        """Moves a datagram to the number whose turn it took, if nothing else has come for that."""
        alias = self.aliases.get(sequence)
        if alias is None or not self.is_awaited(alias):
            return False
        self.hold(alias, self.take(sequence))
        return True

    def release(self) -> Iterator[bytes]:
        while self.next in self.held:
            yield self.pass_on(self.take(self.next).payload)

    def pass_on(self, payload: bytes) -> bytes:
        self.passed.append(payload if len(payload) <= MAX_KEPT_BYTES else None)
        self.next = (self.next + 1) % 2**16
        return payload
