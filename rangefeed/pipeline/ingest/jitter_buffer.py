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

MAX_PAYLOAD_BYTES = 9000  # a larger payload takes no part in repairs
_HISTORY = 128  # payloads kept once passed on, besides the mender's reach


class BufferedPacket(NamedTuple):
    payload: bytes
    arrived: float
    misorder: int = 0  # how far its number was from following those that came just before


def one_bit_apart(sequence: int, other: int) -> bool:
    return (sequence ^ other % 2**16).bit_count() == 1


class PacketStore:
    def __init__(self) -> None:
        self.held: dict[int, BufferedPacket] = {}
        self.held_bytes = 0
        self.suspects = BoundedDict[int, int](
            _HISTORY
        )  # by number: whose turn it took, one bit away
        self.released: deque[bytes | None] = deque(maxlen=_HISTORY)  # those just before `expected`
        self.expected = 0
        self.highest = 0  # the highest number held, if any is
        self.started = False  # the first to arrive may not be the first sent

    @property
    def span(self) -> int:
        return distance(self.highest, self.expected) + 1 if self.held else 0

    @property
    def newest(self) -> int:
        return self.highest if self.held else (self.expected - 1) % 2**16

    def hold(self, sequence: int, held: BufferedPacket) -> None:
        if not self.held or distance(sequence, self.highest) > 0:
            self.highest = sequence
        if not self.started and distance(sequence, self.expected) < 0:
            self.expected = sequence
        self.suspects.pop(sequence, None)
        self.held[sequence] = held
        self.held_bytes += len(held.payload)

    def take(self, sequence: int) -> BufferedPacket:
        held = self.held.pop(sequence)
        self.held_bytes -= len(held.payload)
        if sequence == self.highest and self.held:
            self.highest = max(self.held, key=lambda other: distance(other, self.expected))
        return held

    def payload(self, sequence: int) -> bytes | None:
        if held := self.held.get(sequence):
            return held.payload
        behind = -distance(sequence, self.expected)
        return self.released[-behind] if 0 < behind <= len(self.released) else None

    def lookup(self, sequence: int) -> bytes | None:
        """A datagram that may be a missing one under a damaged number must not go into a repair."""
        original = self.suspects.get(sequence)
        is_in_doubt = original is not None and self.payload(original) is None
        return None if is_in_doubt else self.payload(sequence)

    def suspect_bit_flip(self, sequence: int, originals: Iterable[int]) -> None:
        near = {turn % 2**16 for turn in originals if one_bit_apart(sequence, turn)}
        if len(awaited := list(filter(self.is_awaited, near))) == 1:
            self.suspects[sequence] = awaited[0]

    def drop_misnumbered(self, sequence: int, payload: bytes) -> None:
        """A repair can show that its datagram did come, under another number."""
        for number in [n for n, original in self.suspects.items() if original == sequence]:
            if self.payload(number) == payload and number in self.held:
                self.take(number)
            elif self.payload(number) == payload:
                self.released[distance(number, self.expected)] = None

    def is_awaited(self, sequence: int) -> bool:
        is_past = self.started and distance(sequence, self.expected) < 0
        return not is_past and sequence not in self.held

    def renumber(self, sequence: int) -> bool:
        """Moves a datagram to the number whose turn it took, if nothing else has come for that."""
        original = self.suspects.get(sequence)
        if original is None or not self.is_awaited(original):
            return False
        self.hold(original, self.take(sequence))
        return True

    def release_in_order(self) -> Iterator[bytes]:
        while self.expected in self.held:
            yield self.release(self.take(self.expected).payload)

    def release(self, payload: bytes) -> bytes:
        self.released.append(payload if len(payload) <= MAX_PAYLOAD_BYTES else None)
        self.expected = (self.expected + 1) % 2**16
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

    def update(self, lookup: Lookup, newest: int, now: float) -> None:
        """Called after each batch."""

    def reset_verification(self) -> None:
        """The media have started a new sequence."""

    def may_yet_recover(self, missing: int, newest: int) -> bool: ...

    def recover(self, missing: list[int], lookup: Lookup) -> Iterator[tuple[int, bytes]]:
        """`lookup` must know each payload before the next is asked for."""


class JitterBuffer:
    """Waits for a missing datagram until `window` others are held or `wait_s` has passed, and
    beyond that for as long as `fec_decoder` may yet rebuild it. Call `end_batch` after each batch."""

    def __init__(self, window: int, wait_s: float, fec_decoder: Mender | None = None) -> None:
        self.loss = PacketLoss()
        self._window = window
        self._wait_s = wait_s
        self._fec_decoder = fec_decoder
        self._reach = 0
        self._store = PacketStore()
        self._arrivals: deque[int] = deque(maxlen=2)
        self._last_arrival_at: float | None = (
            None  # None once the pause after it has been dealt with
        )
        self._ssrc: int | None = None
        self._is_paused = False
        self._unconfirmed: int | None = None  # passed on with no other to bear out its number
        self._on_probation: RtpPacket | None = None
        self._probation_age = 0

    def add(self, packet: RtpPacket, now: float) -> Iterator[bytes | Fault]:
        store = self._store
        sequence = packet.sequence
        self._last_arrival_at = now
        if self._ssrc is None or self._is_paused or self._unconfirmed is not None:
            self._resynchronise(packet)
        ahead = distance(sequence, store.expected)
        if packet.ssrc != self._ssrc or (ahead and abs(ahead) > 2 * self._window + store.span):
            yield from self._add_on_probation(packet, now)
            return
        if self._on_probation:
            self._probation_age += 1
            if self._probation_age >= _PROBATION_PACKETS:
                yield self._fail_probation(self._on_probation)
        if store.started and not ahead and not store.held:
            self._arrivals.append(sequence)
            yield store.release(packet.payload)
            return
        if ahead < 0 and store.started:
            yield _late(sequence)
        else:
            yield from self._insert(packet, now)
        self._arrivals.append(sequence)
        if store.started:
            yield from store.release_in_order()
        while self._is_overfull():
            yield from self._pass_gap()

    def end_batch(self, now: float) -> Iterator[bytes | Fault]:
        """Mends what can be mended, and gives up on what cannot be any more."""
        store = self._store
        if self._fec_decoder is None or self._ssrc is None:
            return
        self._fec_decoder.update(store.lookup, store.newest, now)
        if self._reach != self._fec_decoder.reach:
            self._reach = self._fec_decoder.reach
            store.released = deque(store.released, _HISTORY + self._reach)
        # Only the datagram after it shows whether one out of turn follows a loss or is damaged.
        last = store.held.get(self._arrivals[-1]) if self._arrivals else None
        if not (
            last and last.misorder and one_bit_apart(self._arrivals[-1], self._arrivals[0] + 1)
        ):
            yield from self._recover(now)
        while len(store.held) > self._window and not self._may_yet_recover():
            yield from self._pass_gap()

    def expire(self, now: float) -> Iterator[bytes | Fault]:
        yield from self.end_batch(now)
        if self._last_arrival_at is not None and now - self._last_arrival_at >= self._wait_s:
            self._last_arrival_at = None
            yield from self._recover(now, has_ended=True)
        while self._store.held:
            waited = now - min(held.arrived for held in self._store.held.values())
            if waited < self._wait_s or (waited < MAX_REPAIR_WAIT_S and self._may_yet_recover()):
                return
            yield from self._pass_gap()

    def restart(self) -> Iterator[bytes | Fault]:
        """Release all. What comes next is a new sequence, unless it plainly goes on with this."""
        while self._store.held:
            yield from self._pass_gap(has_ended=True)
        yield from self._recover(0.0, has_ended=True)
        self._is_paused = True

    def _resynchronise(self, packet: RtpPacket) -> None:
        store = self._store
        is_same_ssrc, unconfirmed = packet.ssrc == self._ssrc, self._unconfirmed
        if (
            is_same_ssrc
            and unconfirmed is not None
            and 0 <= distance(unconfirmed, packet.sequence) <= 2 * self._window
            and one_bit_apart(unconfirmed, packet.sequence - 1)
            and store.payload((packet.sequence - 1) % 2**16) is None
            and store.payload(packet.sequence) != packet.payload
        ):
            # The lone datagram was the one before this, under a damaged number.
            store.expected = packet.sequence
            store.released.clear()
        goes_on = is_same_ssrc and 0 <= distance(packet.sequence, store.expected) <= self._window
        if self._ssrc is None or (self._is_paused and not goes_on):
            self._ssrc, store.expected, store.started = packet.ssrc, packet.sequence, False
            store.released.clear()
            self._arrivals.clear()
            store.suspects.clear()
            if self._fec_decoder:
                self._fec_decoder.reset_verification()
        self._is_paused, self._unconfirmed = False, None

    def _insert(self, packet: RtpPacket, now: float) -> Iterator[Fault]:
        store = self._store
        sequence, arrivals = packet.sequence, self._arrivals
        if arrivals and arrivals[-1] in store.held and distance(arrivals[-1], sequence) >= 0:
            originals = (sequence - 1, arrivals[0] + 1)[: len(arrivals)]
            store.suspect_bit_flip(arrivals[-1], originals)
        misorder = min((abs(distance(sequence, other + 1)) for other in arrivals), default=0)
        if (holder := store.held.get(sequence)) and not (
            holder.payload != packet.payload and store.renumber(sequence)
        ):
            yield _late(sequence)
            # Of two with one number, the one that came far out of turn has a damaged header.
            if holder.misorder <= misorder:
                return
            now = store.take(sequence).arrived
        store.hold(sequence, BufferedPacket(packet.payload, now, misorder))
        if arrivals and distance(sequence, arrivals[-1]) < 0:
            store.suspect_bit_flip(sequence, [arrivals[-1] + 1])

    def _is_overfull(self) -> bool:
        store = self._store
        if len(store.held) <= self._window:
            return store.span > 2 * self._window + MAX_SPAN
        is_left_to_settle = self._fec_decoder and self._fec_decoder.reach
        return not is_left_to_settle or store.span > MAX_SPAN or store.held_bytes > _MAX_HELD_BYTES

    def _may_yet_recover(self) -> bool:
        store = self._store
        if self._fec_decoder is None or not store.started:
            return False
        return self._fec_decoder.may_yet_recover(store.expected, store.highest)

    def _recover(self, now: float, has_ended: bool = False) -> Iterator[bytes]:
        """Only a datagram that a later one has overtaken is missing, until the sender pauses."""
        store = self._store
        reach, before = self._fec_decoder.reach if self._fec_decoder else 0, None
        while (
            self._fec_decoder and reach and before != store.expected and (store.held or has_ended)
        ):
            before = store.expected
            ahead = range(
                0 if store.started else -1, reach if has_ended else min(reach, store.span)
            )
            missing = [n for at in ahead if (n := (before + at) % 2**16) not in store.held]
            for sequence, payload in self._fec_decoder.recover(missing, store.lookup):
                # What precedes the first datagram may have been sent before anyone listened.
                self.loss.repaired += distance(sequence, before) >= 0
                store.drop_misnumbered(sequence, payload)
                store.hold(sequence, BufferedPacket(payload, now))
            if store.started:
                yield from store.release_in_order()

    def _add_on_probation(self, packet: RtpPacket, now: float) -> Iterator[bytes | Fault]:
        """One stray is damage; two that belong together follow a dropout or a restart."""
        stray = self._on_probation
        apart = abs(distance(packet.sequence, stray.sequence)) if stray else 0
        if stray is None or stray.ssrc != packet.ssrc or not 0 < apart <= self._window:
            yield from [self._fail_probation(stray)] if stray else ()
            self._on_probation, self._probation_age = packet, 0
            return
        self._on_probation = None
        yield from self.restart()
        first = min(
            stray.sequence, packet.sequence, key=lambda n: distance(n, self._store.expected)
        )
        if packet.ssrc == self._ssrc and 0 < distance(first, self._store.expected) <= _MAX_DROPOUT:
            yield self._skip_to(first)
        yield from self.add(stray, now)
        yield from self.add(packet, now)

    def _fail_probation(self, stray: RtpPacket) -> Fault:
        self._on_probation = None
        return Fault(Reason.RTP_LATE, f"RTP datagram {stray.sequence} fits no sequence")

    def _pass_gap(self, has_ended: bool = False) -> Iterator[bytes | Fault]:
        """Gets past the first gap, by a repair if there is one."""
        store = self._store
        before = store.expected
        yield from self._recover(store.held[store.highest].arrived, has_ended)
        if store.started and store.expected != before:
            return
        if store.started or (store.highest - 1) % 2**16 not in store.held:
            store.renumber(store.highest)
        first = min(store.held, key=lambda sequence: distance(sequence, store.expected))
        self._unconfirmed = first if len(store.held) == 1 else None
        if store.started and first != store.expected:
            yield self._skip_to(first)
        store.expected, store.started = first, True
        yield from store.release_in_order()

    def _skip_to(self, sequence: int) -> Fault:
        store = self._store
        lost, store.expected = distance(sequence, store.expected), sequence
        self.loss.lost_for_good += lost
        store.released.extend([None] * lost)
        return Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams before {sequence} are missing", lost)


def _late(sequence: int) -> Fault:
    return Fault(Reason.RTP_LATE, f"RTP datagram {sequence} came late or twice")
