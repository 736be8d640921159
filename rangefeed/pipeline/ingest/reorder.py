"""Puts RTP datagrams in order, and has the gaps between them mended."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.rtp import Packet, distance
from rangefeed.pipeline.ingest.rtp_slots import KEPT, Held, Slots, one_bit_apart

_MAX_DROPOUT = 3000  # RFC 3550, A.1: a longer jump is a restart, not a loss
_STRAY_PATIENCE = 3  # datagrams in sequence, after which a stray is taken to have no fellow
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

    def may_yet_mend(self, missing: int, newest: int) -> bool: ...

    def mend(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        """`lookup` must know each payload before the next is asked for."""


class Reorderer:
    """Waits for a missing datagram until `window` others are held or `wait_s` has passed, and
    beyond that for as long as `mender` may yet rebuild it. Call `settle` after each batch."""

    def __init__(self, window: int, wait_s: float, mender: Mender | None = None) -> None:
        self.repaired = 0
        self.lost_for_good = 0
        self._window = window
        self._wait_s = wait_s
        self._mender = mender
        self._reach = 0
        self._slots = Slots()
        self._latest: deque[int] = deque(maxlen=2)
        self._latest_at: float | None = None  # None once the pause after it has been dealt with
        self._sender: int | None = None
        self._is_paused = False
        self._lone: int | None = None  # passed on with no other to bear out its number
        self._stray: Packet | None = None
        self._since_stray = 0

    def add(self, packet: Packet, now: float) -> Iterator[bytes | Fault]:
        slots = self._slots
        sequence = packet.sequence
        self._latest_at = now
        if self._sender is None or self._is_paused or self._lone is not None:
            self._find_place(packet)
        ahead = distance(sequence, slots.next)
        if packet.sender != self._sender or (ahead and abs(ahead) > 2 * self._window + slots.span):
            yield from self._add_stray(packet, now)
            return
        if self._stray:
            self._since_stray += 1
            if self._since_stray >= _STRAY_PATIENCE:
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
        if self._mender is None or self._sender is None:
            return
        self._mender.review(slots.lookup, slots.newest, now)
        if self._reach != self._mender.reach:
            self._reach = self._mender.reach
            slots.passed = deque(slots.passed, KEPT + self._reach)
        # Only the datagram after it shows whether one out of turn follows a loss or is damaged.
        last = slots.held.get(self._latest[-1]) if self._latest else None
        if not (last and last.misfit and one_bit_apart(self._latest[-1], self._latest[0] + 1)):
            yield from self._mend(now)
        while len(slots.held) > self._window and not self._may_yet_mend():
            yield from self._give_up()

    def expire(self, now: float) -> Iterator[bytes | Fault]:
        yield from self.settle(now)
        if self._latest_at is not None and now - self._latest_at >= self._wait_s:
            self._latest_at = None
            yield from self._mend(now, has_ended=True)
        while self._slots.held:
            waited = now - min(held.since for held in self._slots.held.values())
            if waited < self._wait_s or (waited < MAX_REPAIR_WAIT_S and self._may_yet_mend()):
                return
            yield from self._give_up()

    def restart(self) -> Iterator[bytes | Fault]:
        """Release all. What comes next is a new sequence, unless it plainly goes on with this."""
        while self._slots.held:
            yield from self._give_up(has_ended=True)
        yield from self._mend(0.0, has_ended=True)
        self._is_paused = True

    def _find_place(self, packet: Packet) -> None:
        slots = self._slots
        is_same_sender, lone = packet.sender == self._sender, self._lone
        if (
            is_same_sender
            and lone is not None
            and 0 <= distance(lone, packet.sequence) <= 2 * self._window
            and one_bit_apart(lone, packet.sequence - 1)
            and slots.payload((packet.sequence - 1) % 2**16) is None
            and slots.payload(packet.sequence) != packet.payload
        ):
            # The lone datagram was the one before this, under a damaged number.
            slots.next = packet.sequence
            slots.passed.clear()
        goes_on = is_same_sender and 0 <= distance(packet.sequence, slots.next) <= self._window
        if self._sender is None or (self._is_paused and not goes_on):
            self._sender, slots.next, slots.started = packet.sender, packet.sequence, False
            slots.passed.clear()
            self._latest.clear()
            slots.aliases.clear()
            if self._mender:
                self._mender.distrust()
        self._is_paused, self._lone = False, None

    def _place(self, packet: Packet, now: float) -> Iterator[Fault]:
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
        slots.hold(sequence, Held(packet.payload, now, misfit))
        if latest and distance(sequence, latest[-1]) < 0:
            slots.note_alias(sequence, [latest[-1] + 1])

    def _is_overfull(self) -> bool:
        slots = self._slots
        if len(slots.held) <= self._window:
            return slots.span > 2 * self._window + MAX_SPAN
        is_left_to_settle = self._mender and self._mender.reach
        return not is_left_to_settle or slots.span > MAX_SPAN or slots.held_bytes > _MAX_HELD_BYTES

    def _may_yet_mend(self) -> bool:
        slots = self._slots
        if self._mender is None or not slots.started:
            return False
        return self._mender.may_yet_mend(slots.next, slots.top)

    def _mend(self, now: float, has_ended: bool = False) -> Iterator[bytes]:
        """Only a datagram that a later one has overtaken is missing, until the sender pauses."""
        slots = self._slots
        reach, before = self._mender.reach if self._mender else 0, None
        while self._mender and reach and before != slots.next and (slots.held or has_ended):
            before = slots.next
            ahead = range(
                0 if slots.started else -1, reach if has_ended else min(reach, slots.span)
            )
            missing = [n for at in ahead if (n := (before + at) % 2**16) not in slots.held]
            for sequence, payload in self._mender.mend(missing, slots.lookup):
                # What precedes the first datagram may have been sent before anyone listened.
                self.repaired += distance(sequence, before) >= 0
                slots.drop_impostors(sequence, payload)
                slots.hold(sequence, Held(payload, now))
            if slots.started:
                yield from slots.release()

    def _add_stray(self, packet: Packet, now: float) -> Iterator[bytes | Fault]:
        """One stray is damage; two that belong together follow a dropout or a restart."""
        stray = self._stray
        apart = abs(distance(packet.sequence, stray.sequence)) if stray else 0
        if stray is None or stray.sender != packet.sender or not 0 < apart <= self._window:
            yield from [self._drop_stray(stray)] if stray else ()
            self._stray, self._since_stray = packet, 0
            return
        self._stray = None
        yield from self.restart()
        first = min(stray.sequence, packet.sequence, key=lambda n: distance(n, self._slots.next))
        if packet.sender == self._sender and 0 < distance(first, self._slots.next) <= _MAX_DROPOUT:
            yield self._skip_to(first)
        yield from self.add(stray, now)
        yield from self.add(packet, now)

    def _drop_stray(self, stray: Packet) -> Fault:
        self._stray = None
        return Fault(Reason.RTP_LATE, f"RTP datagram {stray.sequence} fits no sequence")

    def _give_up(self, has_ended: bool = False) -> Iterator[bytes | Fault]:
        """Gets past the first gap, by a repair if there is one."""
        slots = self._slots
        before = slots.next
        yield from self._mend(slots.held[slots.top].since, has_ended)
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
        self.lost_for_good += lost
        slots.passed.extend([None] * lost)
        return Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams before {sequence} are missing", lost)


def _late(sequence: int) -> Fault:
    return Fault(Reason.RTP_LATE, f"RTP datagram {sequence} came late or twice")
