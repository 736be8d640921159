"""The jitter buffer: puts RTP packets in order, and has the gaps between them repaired.

RTP packets come in. Their payloads go out in the order of their sequence numbers, with a fault for
each gap that stays and each packet that is dropped. Nothing is played out by a clock, so a packet
that arrives in its turn is released at once.

Waiting. A packet ahead of its turn is held. The gap before it is declared lost when more than
`window` packets are held, or when one has waited `wait_s`. While FEC may yet rebuild the gap, the
wait goes on, up to `MAX_REPAIR_WAIT_S`, `MAX_SPAN` and `_MAX_HELD_BYTES`. The first packets of a
sequence wait as if for a gap, since the first to arrive may not be the first sent. A packet
whose turn has passed is dropped as late.

Probation. A packet with another SSRC, or with a number far from those expected, is set aside. If
a second one arrives that belongs with it, both are accepted: as the end of a dropout if the SSRC
is the same and they are at most `_MAX_DROPOUT` ahead, or else as a restart of the sender. If the
old sequence goes on instead, the packet set aside is dropped. This is modelled on RFC 3550,
appendix A.1. Unlike there, any jump of more than about two windows needs probation, the two packets
may be misordered, and the first is kept.

A flipped bit. RTP has no checksum, so a sequence number may be corrupt. That should cost no other
packet. A number that is far off fails probation, and one that falls behind is dropped as late. The
hard case is one that moves a little ahead. Here 66 has become 70:

    arrivals   64  65  70  67  68  69  70  71

Releasing the first 70 as it stands would misplace its payload, and make the true 70 a duplicate.
So when a packet proves to be out of turn, and its number is one bit from that of the turn it took,
it is marked as a suspect: "70 may be 66". Then:

- If a different packet comes as 70 while 66 is still missing, the suspect is renumbered to 66.
- If the wait for 66 ends while the suspect is the highest held, it is renumbered likewise.
- FEC may not use the suspect while 66 is missing. If FEC rebuilds 66 and gets the suspect's own
  payload, the suspect is dropped.

On a slow stream the wait may end before the next packet comes. Then 66 to 69 are reported lost, and
70 is released alone. If 67 arrives next, the buffer goes back to 67, and does not call it late.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.rtp import RtpPacket, distance
from rangefeed.pipeline.ingest import fec_decoder
from rangefeed.pipeline.ingest.fec_decoder import MAX_PAYLOAD_BYTES, MAX_REPAIR_WAIT_S, MAX_SPAN
from rangefeed.pipeline.ingest.ingested import PacketLoss

_MAX_DROPOUT = 3000  # sequence numbers; the typical value of RFC 3550, appendix A.1
_PROBATION_PACKETS = 3  # a packet on probation is dropped after this many of the old sequence
_MAX_HELD_BYTES = 8 * 2**20
_HISTORY = 128  # payloads remembered after their release, on top of the FEC decoder's reach


class BufferedPacket(NamedTuple):
    """A payload that is waiting for its turn."""

    payload: bytes
    arrived: float
    misorder: int = 0  # how far its number was from following either of the two arrivals before it


class PacketStore:
    """Keeps the jitter buffer's payloads by sequence number: those held, and those just released.

    `released` ends just before `expected`. `held` runs from there to `highest`, with gaps.
    """

    def __init__(self) -> None:
        self.held: dict[int, BufferedPacket] = {}
        self.held_bytes = 0
        # FEC needs these to rebuild their neighbours. None stands for a lost or unusable one.
        self.released: deque[bytes | None] = deque(maxlen=_HISTORY)
        self.suspects = BoundedDict[int, int](_HISTORY)  # by number received: the likely original
        self.expected = 0  # the number to release next
        self.highest = 0  # the highest number held, if any is
        self.started = False  # whether releasing has begun; until then `expected` may move back

    @property
    def span(self) -> int:
        """How many sequence numbers run from the expected one to the highest held."""
        return distance(self.highest, self.expected) + 1 if self.held else 0

    @property
    def newest(self) -> int:
        """The highest number held, or else the last one released."""
        return self.highest if self.held else (self.expected - 1) % 2**16

    def hold(self, sequence: int, packet: BufferedPacket) -> None:
        if not self.held or distance(sequence, self.highest) > 0:
            self.highest = sequence
        if not self.started and distance(sequence, self.expected) < 0:
            self.expected = sequence
        self.suspects.pop(sequence, None)
        self.held[sequence] = packet
        self.held_bytes += len(packet.payload)

    def take(self, sequence: int) -> BufferedPacket:
        """Removes a held packet and returns it."""
        packet = self.held.pop(sequence)
        self.held_bytes -= len(packet.payload)
        if sequence == self.highest and self.held:
            self.highest = max(self.held, key=lambda other: distance(other, self.expected))
        return packet

    def release(self, payload: bytes) -> bytes:
        """Records `payload` as the expected one, moves on to the next number, and returns it."""
        self.released.append(payload if len(payload) <= MAX_PAYLOAD_BYTES else None)
        self.expected = (self.expected + 1) % 2**16
        return payload

    def release_in_order(self) -> Iterator[bytes]:
        """Releases the held payloads as far as the next gap."""
        while self.expected in self.held:
            yield self.release(self.take(self.expected).payload)

    def payload(self, sequence: int) -> bytes | None:
        """Returns a payload that is held or was lately released."""
        if packet := self.held.get(sequence):
            return packet.payload
        behind = -distance(sequence, self.expected)
        return self.released[-behind] if 0 < behind <= len(self.released) else None

    def trusted_payload(self, sequence: int) -> bytes | None:
        """Returns a payload for FEC to use, unless it is a suspect whose original is missing."""
        original = self.suspects.get(sequence)
        is_in_doubt = original is not None and self.payload(original) is None
        return None if is_in_doubt else self.payload(sequence)

    def suspect_bit_flip(self, sequence: int, originals: Iterable[int]) -> None:
        """Marks a packet as a suspect if exactly one of `originals` is awaited and one bit away."""
        near = {number % 2**16 for number in originals if _one_bit_apart(sequence, number)}
        if len(awaited := list(filter(self._is_awaited, near))) == 1:
            self.suspects[sequence] = awaited[0]

    def renumber(self, sequence: int) -> bool:
        """Moves a suspect to its original number if that is still awaited, and says if it did."""
        original = self.suspects.get(sequence)
        if original is None or not self._is_awaited(original):
            return False
        self.hold(original, self.take(sequence))
        return True

    def drop_misnumbered(self, sequence: int, payload: bytes) -> None:
        """Drops each suspect that proves to be the packet that FEC has rebuilt as `sequence`."""
        for number in [n for n, original in self.suspects.items() if original == sequence]:
            if self.payload(number) == payload and number in self.held:
                self.take(number)
            elif self.payload(number) == payload:
                self.released[distance(number, self.expected)] = None

    def _is_awaited(self, sequence: int) -> bool:
        is_past = self.started and distance(sequence, self.expected) < 0
        return not is_past and sequence not in self.held


class JitterBuffer:
    """Decides when each RTP packet of a source is released, waited for, repaired or given up.

    Call `add` for each packet, `end_batch` after each batch, and `expire` as time passes. Parity
    goes straight to `fec_decoder`.
    """

    def __init__(self, window: int, wait_s: float) -> None:
        self.loss = PacketLoss()
        self.fec_decoder = fec_decoder.FecDecoder()
        self._window, self._wait_s = window, wait_s
        self._store = PacketStore()
        self._ssrc: int | None = None
        self._arrivals: deque[int] = deque(maxlen=2)  # the last two numbers, as they came
        self._last_arrival_at: float | None = None  # None once `expire` has seen the pause after it
        self._is_paused = False  # from `restart` until the next packet
        self._unconfirmed: int | None = None  # a number released with no neighbour to confirm it
        self._on_probation: RtpPacket | None = None
        self._probation_age = 0

    def add(self, packet: RtpPacket, now: float) -> Iterator[bytes | Fault]:
        """Takes a packet, and yields the payloads and faults that its arrival releases."""
        store, sequence = self._store, packet.sequence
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
                yield _failed_probation(self._on_probation)
                self._on_probation = None
        if store.started and not ahead and not store.held:  # the usual case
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
        """Repairs what FEC can, and gives up the gaps beyond the window that it never will."""
        store, arrivals = self._store, self._arrivals
        if self._ssrc is None:
            return
        self.fec_decoder.update(store.trusted_payload, store.newest, now)
        if store.released.maxlen != (history := _HISTORY + self.fec_decoder.reach):
            store.released = deque(store.released, history)
        # If the last packet came out of turn, only the next can tell a loss from a flipped bit.
        last = store.held.get(arrivals[-1]) if arrivals else None
        if not (last and last.misorder and _one_bit_apart(arrivals[-1], arrivals[0] + 1)):
            yield from self._recover(now)
        while len(store.held) > self._window and not self._may_yet_recover():
            yield from self._pass_gap()

    def expire(self, now: float) -> Iterator[bytes | Fault]:
        """Gives up the gaps that have been waited for long enough, and releases what follows."""
        yield from self.end_batch(now)
        if self._last_arrival_at is not None and now - self._last_arrival_at >= self._wait_s:
            self._last_arrival_at = None
            yield from self._recover(now, has_ended=True)
        while self._store.held:
            waited = now - min(packet.arrived for packet in self._store.held.values())
            if waited < self._wait_s or (waited < MAX_REPAIR_WAIT_S and self._may_yet_recover()):
                return
            yield from self._pass_gap()

    def restart(self) -> Iterator[bytes | Fault]:
        """Releases everything. The next packet starts a new sequence, unless it continues this."""
        while self._store.held:
            yield from self._pass_gap(has_ended=True)
        yield from self._recover(0.0, has_ended=True)
        self._is_paused = True

    def _resynchronise(self, packet: RtpPacket) -> None:
        """Sets the expected number at the start, after a pause, or after an unconfirmed release."""
        store, sequence = self._store, packet.sequence
        is_same_ssrc, unconfirmed = packet.ssrc == self._ssrc, self._unconfirmed
        if (
            is_same_ssrc
            and unconfirmed is not None
            and 0 <= distance(unconfirmed, sequence) <= 2 * self._window
            and _one_bit_apart(unconfirmed, sequence - 1)
            and store.payload((sequence - 1) % 2**16) is None
            and store.payload(sequence) != packet.payload
        ):
            # The packet released alone was really the one before this, with a flipped bit.
            store.expected = sequence
            store.released.clear()
        continues = is_same_ssrc and 0 <= distance(sequence, store.expected) <= self._window
        if self._ssrc is None or (self._is_paused and not continues):
            self._ssrc, store.expected, store.started = packet.ssrc, sequence, False
            store.released.clear()
            store.suspects.clear()
            self._arrivals.clear()
            self.fec_decoder.reset_verification()
        self._is_paused, self._unconfirmed = False, None

    def _add_on_probation(self, packet: RtpPacket, now: float) -> Iterator[bytes | Fault]:
        """Puts a packet on probation, or accepts it with the one there if they belong together."""
        store, other = self._store, self._on_probation
        apart = abs(distance(packet.sequence, other.sequence)) if other else 0
        if other is None or other.ssrc != packet.ssrc or not 0 < apart <= self._window:
            self._on_probation, self._probation_age = packet, 0
            if other:
                yield _failed_probation(other)
            return
        self._on_probation = None
        yield from self.restart()
        first = min(other.sequence, packet.sequence, key=lambda n: distance(n, store.expected))
        if packet.ssrc == self._ssrc and 0 < distance(first, store.expected) <= _MAX_DROPOUT:
            yield self._skip_to(first)
        yield from self.add(other, now)
        yield from self.add(packet, now)

    def _insert(self, packet: RtpPacket, now: float) -> Iterator[Fault]:
        """Holds a packet, marks suspects, and settles a clash of two packets with one number."""
        store, sequence, arrivals = self._store, packet.sequence, self._arrivals
        if arrivals and arrivals[-1] in store.held and distance(arrivals[-1], sequence) >= 0:
            # The last arrival came too early. It may belong before this one, or after the one
            # that came before it.
            originals = (sequence - 1, arrivals[0] + 1)[: len(arrivals)]
            store.suspect_bit_flip(arrivals[-1], originals)
        misorder = min((abs(distance(sequence, other + 1)) for other in arrivals), default=0)
        holder = store.held.get(sequence)
        if holder and not (holder.payload != packet.payload and store.renumber(sequence)):
            yield _late(sequence)
            # Of the two, the one that came further out of turn is taken to be corrupt.
            if holder.misorder <= misorder:
                return
            now = store.take(sequence).arrived
        store.hold(sequence, BufferedPacket(packet.payload, now, misorder))
        if arrivals and distance(sequence, arrivals[-1]) < 0:  # or this one's number is too low
            store.suspect_bit_flip(sequence, [arrivals[-1] + 1])

    def _is_overfull(self) -> bool:
        """Whether a gap must be given up now. With FEC, the window is left to `end_batch`."""
        store = self._store
        if len(store.held) <= self._window:
            return store.span > 2 * self._window + MAX_SPAN
        has_fec = self.fec_decoder.reach > 0
        return not has_fec or store.span > MAX_SPAN or store.held_bytes > _MAX_HELD_BYTES

    def _may_yet_recover(self) -> bool:
        store = self._store
        return store.started and self.fec_decoder.may_yet_recover(store.expected, store.highest)

    def _recover(self, now: float, has_ended: bool = False) -> Iterator[bytes]:
        """Has FEC rebuild the missing packets, and yields the payloads that this releases.

        A packet counts as missing once a later one has arrived. With `has_ended`, the sender has
        paused, so the packets after the last arrival are tried too.
        """
        store, reach, start = self._store, self.fec_decoder.reach, None
        while reach and start != store.expected and (store.held or has_ended):
            start, count = store.expected, reach if has_ended else min(reach, store.span)
            ahead = range(0 if store.started else -1, count)
            missing = [n for at in ahead if (n := (start + at) % 2**16) not in store.held]
            for sequence, payload in self.fec_decoder.recover(missing, store.trusted_payload):
                # One from before the first arrival is no loss: it may predate our listening.
                self.loss.repaired += distance(sequence, start) >= 0
                store.drop_misnumbered(sequence, payload)
                store.hold(sequence, BufferedPacket(payload, now))
            if store.started:
                yield from store.release_in_order()

    def _pass_gap(self, has_ended: bool = False) -> Iterator[bytes | Fault]:
        """Gets past the first gap, by FEC, by renumbering a suspect, or by declaring a loss.

        This also ends the wait at the start of a sequence.
        """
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
        """Counts every packet before `sequence` as lost for good, and returns the fault."""
        store = self._store
        lost, store.expected = distance(sequence, store.expected), sequence
        self.loss.lost_for_good += lost
        store.released.extend([None] * lost)
        return Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams before {sequence} are missing", lost)


def _one_bit_apart(sequence: int, other: int) -> bool:
    return (sequence ^ other % 2**16).bit_count() == 1


def _late(sequence: int) -> Fault:
    return Fault(Reason.RTP_LATE, f"RTP datagram {sequence} came late or twice")


def _failed_probation(packet: RtpPacket) -> Fault:
    return Fault(Reason.RTP_LATE, f"RTP datagram {packet.sequence} fits no sequence")
