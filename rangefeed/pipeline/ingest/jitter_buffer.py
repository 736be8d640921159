"""RTP payloads by sequence number: those that wait their turn, and those just passed on.

Puts RTP datagrams in order, and has the gaps between them mended.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.rtp import RtpPacket, distance
from rangefeed.pipeline.ingest.ingested import PacketLoss

MAX_KEPT_BYTES = 9000  # a larger payload takes no part in repairs
KEPT = 128  # payloads kept once passed on, besides the mender's reach


class BufferedPacket(NamedTuple):
    payload: bytes
    since: float
    misfit: int = 0  # how far its number was from following those that came just before


def one_bit_apart(sequence: int, other: int) -> bool:
    return (sequence ^ other % 2**16).bit_count() == 1


class PacketStore:
    def __init__(self) -> None:
        self.held: dict[int, BufferedPacket] = {}
        self.held_bytes = 0
        self.aliases = BoundedDict[int, int](KEPT)  # by number: whose turn it took, one bit away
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

    def hold(self, sequence: int, held: BufferedPacket) -> None:
        if not self.held or distance(sequence, self.top) > 0:
            self.top = sequence
        if not self.started and distance(sequence, self.next) < 0:
            self.next = sequence
        self.aliases.pop(sequence, None)
        self.held[sequence] = held
        self.held_bytes += len(held.payload)

    def take(self, sequence: int) -> BufferedPacket:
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


_MAX_DROPOUT = 3000  # RFC 3550, A.1: a longer jump is a restart, not a loss
_PROBATION_PACKETS = 3  # datagrams in sequence, after which a stray is taken to have no fellow
# Bounds on the wait for a repair. Two matrices of 10 × 10 pass in 4 s at 0.5 Mbit/s.
MAX_REPAIR_WAIT_S = 4.0
MAX_SPAN = 3072  # sequence numbers
_MAX_HELD_BYTES = 8 * 2**20

Lookup = Callable[[int], bytes | None]


class Mender(Protocol):
    """Rebuilds missing payloads from those around them."""

    @property
    def reach(self) -> int:
        """How far apart the datagrams of one repair can be; 0 while there are no repairs."""

    def review(self, lookup: Lookup, newest: int, now: float) -> None:
        """Called after each batch."""

    def distrust(self) -> None:
        """The media have started a new sequence."""

    def may_yet_recover(self, missing: int, newest: int) -> bool: ...

    def recover(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        """`lookup` must know each payload before the next is asked for."""


class JitterBuffer:
    """Waits for a missing datagram until `window` others are held or `wait_s` has passed, and
    beyond that for as long as `fec_decoder` may yet rebuild it. Call `settle` after each batch."""

    def __init__(self, window: int, wait_s: float, fec_decoder: Mender | None = None) -> None:
        self.loss = PacketLoss()
        self._window = window
        self._wait_s = wait_s
        self._fec_decoder = fec_decoder
        self._reach = 0
        self._slots = PacketStore()
        self._latest: deque[int] = deque(maxlen=2)
        self._latest_at: float | None = None  # None once the pause after it has been dealt with
        self._ssrc: int | None = None
        self._is_paused = False
        self._lone: int | None = None  # passed on with no other to bear out its number
        self._stray: RtpPacket | None = None
        self._since_stray = 0

    def add(self, packet: RtpPacket, now: float) -> Iterator[bytes | Fault]:
        slots = self._slots
        sequence = packet.sequence
        self._latest_at = now
        if self._ssrc is None or self._is_paused or self._lone is not None:
            self._find_place(packet)
        ahead = distance(sequence, slots.next)
        if packet.ssrc != self._ssrc or (ahead and abs(ahead) > 2 * self._window + slots.span):
            yield from self._add_stray(packet, now)
            return
        if self._stray:
            self._since_stray += 1
            if self._since_stray >= _PROBATION_PACKETS:
                yield self._drop_stray(self._stray)
        if slots.started and not ahead and not slots.held:
            self._latest.append(sequence)
            yield slots.pass_on(packet.payload)
            return
        if ahead < 0 and slots.started:
            yield _late(sequence)
        else:
            yield from self._place(packet, now)
        self._latest.append(sequence)
        if slots.started:
            yield from slots.release()
        while self._is_overfull():
            yield from self._give_up()

    def settle(self, now: float) -> Iterator[bytes | Fault]:
        """Mends what can be mended, and gives up on what cannot be any more."""
        slots = self._slots
        if self._fec_decoder is None or self._ssrc is None:
            return
        self._fec_decoder.review(slots.lookup, slots.newest, now)
        if self._reach != self._fec_decoder.reach:
            self._reach = self._fec_decoder.reach
            slots.passed = deque(slots.passed, KEPT + self._reach)
        # Only the datagram after it shows whether one out of turn follows a loss or is damaged.
        last = slots.held.get(self._latest[-1]) if self._latest else None
        if not (last and last.misfit and one_bit_apart(self._latest[-1], self._latest[0] + 1)):
            yield from self._recover(now)
        while len(slots.held) > self._window and not self._may_yet_recover():
            yield from self._give_up()

    def expire(self, now: float) -> Iterator[bytes | Fault]:
        yield from self.settle(now)
        if self._latest_at is not None and now - self._latest_at >= self._wait_s:
            self._latest_at = None
            yield from self._recover(now, has_ended=True)
        while self._slots.held:
            waited = now - min(held.since for held in self._slots.held.values())
            if waited < self._wait_s or (waited < MAX_REPAIR_WAIT_S and self._may_yet_recover()):
                return
            yield from self._give_up()

    def restart(self) -> Iterator[bytes | Fault]:
        """Release all. What comes next is a new sequence, unless it plainly goes on with this."""
        while self._slots.held:
            yield from self._give_up(has_ended=True)
        yield from self._recover(0.0, has_ended=True)
        self._is_paused = True

    def _find_place(self, packet: RtpPacket) -> None:
        slots = self._slots
        is_same_ssrc, lone = packet.ssrc == self._ssrc, self._lone
        if (
            is_same_ssrc
            and lone is not None
            and 0 <= distance(lone, packet.sequence) <= 2 * self._window
            and one_bit_apart(lone, packet.sequence - 1)
            and slots.payload((packet.sequence - 1) % 2**16) is None
            and slots.payload(packet.sequence) != packet.payload
        ):
            # The lone datagram was the one before this, under a damaged number.
            slots.next = packet.sequence
            slots.passed.clear()
        goes_on = is_same_ssrc and 0 <= distance(packet.sequence, slots.next) <= self._window
        if self._ssrc is None or (self._is_paused and not goes_on):
            self._ssrc, slots.next, slots.started = packet.ssrc, packet.sequence, False
            slots.passed.clear()
            self._latest.clear()
            slots.aliases.clear()
            if self._fec_decoder:
                self._fec_decoder.distrust()
        self._is_paused, self._lone = False, None

    def _place(self, packet: RtpPacket, now: float) -> Iterator[Fault]:
        slots = self._slots
        sequence, latest = packet.sequence, self._latest
        if latest and latest[-1] in slots.held and distance(latest[-1], sequence) >= 0:
            turns = (sequence - 1, latest[0] + 1)[: len(latest)]
            slots.note_alias(latest[-1], turns)
        misfit = min((abs(distance(sequence, other + 1)) for other in latest), default=0)
        if (rival := slots.held.get(sequence)) and not (
            rival.payload != packet.payload and slots.renumber(sequence)
        ):
            yield _late(sequence)
            # Of two with one number, the one that came far out of turn has a damaged header.
            if rival.misfit <= misfit:
                return
            now = slots.take(sequence).since
        slots.hold(sequence, BufferedPacket(packet.payload, now, misfit))
        if latest and distance(sequence, latest[-1]) < 0:
            slots.note_alias(sequence, [latest[-1] + 1])

    def _is_overfull(self) -> bool:
        slots = self._slots
        if len(slots.held) <= self._window:
            return slots.span > 2 * self._window + MAX_SPAN
        is_left_to_settle = self._fec_decoder and self._fec_decoder.reach
        return not is_left_to_settle or slots.span > MAX_SPAN or slots.held_bytes > _MAX_HELD_BYTES

    def _may_yet_recover(self) -> bool:
        slots = self._slots
        if self._fec_decoder is None or not slots.started:
            return False
        return self._fec_decoder.may_yet_recover(slots.next, slots.top)

    def _recover(self, now: float, has_ended: bool = False) -> Iterator[bytes]:
        """Only a datagram that a later one has overtaken is missing, until the sender pauses."""
        slots = self._slots
        reach, before = self._fec_decoder.reach if self._fec_decoder else 0, None
        while self._fec_decoder and reach and before != slots.next and (slots.held or has_ended):
            before = slots.next
            ahead = range(
                0 if slots.started else -1, reach if has_ended else min(reach, slots.span)
            )
            missing = [n for at in ahead if (n := (before + at) % 2**16) not in slots.held]
            for sequence, payload in self._fec_decoder.recover(missing, slots.lookup):
                # What precedes the first datagram may have been sent before anyone listened.
                self.loss.repaired += distance(sequence, before) >= 0
                slots.drop_impostors(sequence, payload)
                slots.hold(sequence, BufferedPacket(payload, now))
            if slots.started:
                yield from slots.release()

    def _add_stray(self, packet: RtpPacket, now: float) -> Iterator[bytes | Fault]:
        """One stray is damage; two that belong together follow a dropout or a restart."""
        stray = self._stray
        apart = abs(distance(packet.sequence, stray.sequence)) if stray else 0
        if stray is None or stray.ssrc != packet.ssrc or not 0 < apart <= self._window:
            yield from [self._drop_stray(stray)] if stray else ()
            self._stray, self._since_stray = packet, 0
            return
        self._stray = None
        yield from self.restart()
        first = min(stray.sequence, packet.sequence, key=lambda n: distance(n, self._slots.next))
        if packet.ssrc == self._ssrc and 0 < distance(first, self._slots.next) <= _MAX_DROPOUT:
            yield self._skip_to(first)
        yield from self.add(stray, now)
        yield from self.add(packet, now)

    def _drop_stray(self, stray: RtpPacket) -> Fault:
        self._stray = None
        return Fault(Reason.RTP_LATE, f"RTP datagram {stray.sequence} fits no sequence")

    def _give_up(self, has_ended: bool = False) -> Iterator[bytes | Fault]:
        """Gets past the first gap, by a repair if there is one."""
        slots = self._slots
        before = slots.next
        yield from self._recover(slots.held[slots.top].since, has_ended)
        if slots.started and slots.next != before:
            return
        if slots.started or (slots.top - 1) % 2**16 not in slots.held:
            slots.renumber(slots.top)
        first = min(slots.held, key=lambda sequence: distance(sequence, slots.next))
        self._lone = first if len(slots.held) == 1 else None
        if slots.started and first != slots.next:
            yield self._skip_to(first)
        slots.next, slots.started = first, True
        yield from slots.release()

    def _skip_to(self, sequence: int) -> Fault:
        slots = self._slots
        lost, slots.next = distance(sequence, slots.next), sequence
        self.loss.lost_for_good += lost
        slots.passed.extend([None] * lost)
        return Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams before {sequence} are missing", lost)


def _late(sequence: int) -> Fault:
    return Fault(Reason.RTP_LATE, f"RTP datagram {sequence} came late or twice")
