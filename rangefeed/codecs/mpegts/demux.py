"""Sorts TS packets by PID, checks their continuity and joins their payloads.

A batch of packets comes in (see `framing.py` for their header). Each PID has a 4-bit continuity
counter, which rises by one with each packet that has a payload. The demuxer keeps each PID's last
counter and its last 15 packets, and judges a new packet by them:

    it is flagged as errored, scrambled or malformed   a fault; the packet is dropped
    its counter follows the last                       its payload is passed on
    it repeats one of the last 15                      a fault; the duplicate is dropped
    its discontinuity indicator is set                 a `ContinuityGap`, then its payload
    anything else                                      a fault, a `ContinuityGap`, then its payload

The counter does not show a loss of 16 packets, or of a multiple. That is left to the KLV checksums.

To save calls in later stages, payloads that continue one another are joined, even where other PIDs
lie between. A joined payload is ordered by its last packet. But one that starts a PES packet or a
section is joined only to packets directly after it, so that the start keeps its place. Results
thus come in the stream's order across PIDs, however the stream was cut into batches.

The work is done by kernels, which cannot make objects. They fill a table of events, one a row,
and `Demuxer.feed` turns the rows into results.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import Octets
from rangefeed.codecs.mpegts import framing as ts
from rangefeed.codecs.mpegts.framing import HEADER_BYTES, NULL_PID, PACKET_BYTES, Packets
from rangefeed.compiled import kernel, kernel_part

Table = NDArray[np.int64]
Slots = NDArray[np.int16]  # by PID: its row in the tables of states and of recent packets

_HISTORY = 15  # under the counter's period, so none of them has the counter that is due next
_UNKNOWN = -1

# The columns of a PID's state: packets seen, the last continuity counter, packets accepted since
# the last silence, and the event that its next payload may join.
_PACKETS, _COUNTER, _ACCEPTED, _OPEN = range(4)
# The columns of an event: its last packet, its kind, its PID, and its place in the joined bytes.
_LAST, _KIND, _PID, _START, _SIZE = range(5)
# The kinds of event. The first two carry a payload, and the last two are gaps.
_CONTINUES, _STARTS_UNIT, _DAMAGED, _DUPLICATE, _MISSING, _DISCONTINUITY = range(6)
_FAULTS = {
    _DAMAGED: (Reason.TS_DAMAGED, "a packet on PID {} is damaged or scrambled"),
    _DUPLICATE: (Reason.TS_DUPLICATE, "a packet on PID {} came twice"),
    _MISSING: (Reason.CONTINUITY, "packets are missing on PID {}"),
}


class Payload(NamedTuple):
    """The joined payloads of one or more consecutive TS packets of one PID."""

    pid: int
    data: memoryview  # a view into the whole batch, so copy whatever is kept
    starts_unit: bool  # the payload unit start indicator of its first packet


class ContinuityGap(NamedTuple):
    """A notice that the next payload of a PID does not continue the one before."""

    pid: int


class Demuxer:
    """Splits batches of TS packets into each PID's payloads, and tracks each PID's continuity."""

    def __init__(self) -> None:
        self._slots = np.full(NULL_PID + 1, _UNKNOWN, np.int16)
        self._states = np.zeros((0, 4), np.int64)
        self._recent = np.zeros((0, _HISTORY, PACKET_BYTES), np.uint8)
        self._used = 0  # slots given out

    @property
    def pids(self) -> list[int]:
        """Every PID seen so far, in rising order."""
        return np.flatnonzero(self._slots != _UNKNOWN).tolist()

    def packets_on(self, pid: int) -> int:
        """Returns how many packets a PID has had, dropped ones included."""
        slot = self._slots.item(pid)
        return 0 if slot == _UNKNOWN else self._states.item(slot, _PACKETS)

    def forget_recent(self) -> None:
        """Forgets the packets that duplicates are recognised by.

        After a silence, the same packets again mean that the sender has restarted.
        """
        self._states[:, _ACCEPTED] = 0

    def feed(self, packets: Packets) -> list[Payload | ContinuityGap | Fault]:
        """Returns the payloads, gaps and faults of a batch, in the stream's order."""
        if packets.shape[1] != PACKET_BYTES:
            raise ValueError(f"a TS packet has {PACKET_BYTES} bytes")
        packets, joined = np.ascontiguousarray(packets), np.empty(packets.size, np.uint8)
        self._used = _assign_slots(packets, self._slots, self._used)
        if self._used > len(self._states):
            more = min(2 * self._used, len(self._slots)) - len(self._states)
            self._states = np.vstack([self._states, np.full((more, 4), (0, _UNKNOWN, 0, 0))])
            self._recent = np.pad(self._recent, ((0, more), (0, 0), (0, 0)))
        events = _demux(packets, self._slots, self._states, self._recent, joined)
        view = joined.data.toreadonly()
        results: list[Payload | ContinuityGap | Fault] = []
        for _, kind, pid, start, size in sorted(events.tolist(), key=itemgetter(_LAST)):
            if kind <= _STARTS_UNIT:
                results.append(Payload(pid, view[start : start + size], kind == _STARTS_UNIT))
            elif kind in _FAULTS:
                reason, detail = _FAULTS[kind]
                results.append(Fault(reason, detail.format(pid)))
            if kind >= _MISSING:
                results.append(ContinuityGap(pid))
        return results


@kernel_part
def _pid(packets: Packets, at: int) -> int:
    return int(packets[at, 1] << 8 | packets[at, 2]) & NULL_PID


@kernel_part
def _payload_start(packets: Packets, at: int) -> int:
    has_adaptation = packets[at, 3] & ts.HAS_ADAPTATION
    return HEADER_BYTES + 1 + int(packets[at, 4]) if has_adaptation else HEADER_BYTES


@kernel("uint8[2] out:int16[1] int64")
def _assign_slots(packets: Packets, slots: Slots, used: int) -> int:
    """Gives each new PID the next free slot, and returns how many are now in use."""
    for at in range(len(packets)):
        if slots[_pid(packets, at)] == _UNKNOWN:
            slots[_pid(packets, at)] = used
            used += 1
    return used


@kernel_part
def _is_duplicate(packet: Octets, start: int, recent: Octets, accepted: int, counter: int) -> bool:
    """Whether a packet repeats one in its PID's ring of `recent` packets."""
    for age in range(min(accepted, _HISTORY)):
        earlier = recent[(accepted - 1 - age) % _HISTORY]
        # A duplicate of the last packet may carry a newer PCR, so only its payload is compared.
        at = start if age == 0 and packet[3] & ts.COUNTER == counter else 0
        while at < PACKET_BYTES and packet[at] == earlier[at]:
            at += 1
        if at == PACKET_BYTES:
            return True
    return False


@kernel_part
def _add_event(events: Table, count: int, at: int, kind: int, pid: int) -> int:
    """Writes an empty event after the `count` that there are, and returns the new count."""
    events[count, _LAST], events[count, _KIND], events[count, _PID] = at, kind, pid
    events[count, _SIZE] = 0
    return count + 1


@kernel_part
def _classify(
    packets: Packets, slots: Slots, states: Table, recent: Octets, events: Table, event_of: Table
) -> int:
    """Judges each packet, writes at most two events for it, and returns the count of events.

    `event_of` gets, for each packet whose payload is accepted, the event that holds it.
    """
    count = 0
    for at in range(len(packets)):
        pid, flags, start = _pid(packets, at), packets[at, 3], _payload_start(packets, at)
        slot, counter = slots[pid], flags & ts.COUNTER
        states[slot, _PACKETS] += 1
        if pid == NULL_PID:
            continue
        is_malformed = not flags & (ts.HAS_ADAPTATION | ts.HAS_PAYLOAD) or start > PACKET_BYTES
        if packets[at, 1] & ts.TRANSPORT_ERROR or flags & ts.SCRAMBLING or is_malformed:
            count = _add_event(events, count, at, _DAMAGED, pid)
            continue
        is_discontinuity = start > HEADER_BYTES + 1 and packets[at, 5] & ts.DISCONTINUITY != 0
        if not flags & ts.HAS_PAYLOAD:  # such a packet does not advance the counter
            if is_discontinuity:
                states[slot, _COUNTER] = _UNKNOWN
            continue
        previous, accepted = states[slot, _COUNTER], states[slot, _ACCEPTED]
        event = states[slot, _OPEN]
        if previous != _UNKNOWN and counter != (previous + 1) & ts.COUNTER:
            if _is_duplicate(packets[at], start, recent[slot], accepted, previous):
                count = _add_event(events, count, at, _DUPLICATE, pid)
                continue
            gap = _DISCONTINUITY if is_discontinuity else _MISSING
            count = _add_event(events, count, at, gap, pid)
            event = _UNKNOWN
        states[slot, _COUNTER], states[slot, _ACCEPTED] = counter, accepted + 1
        for byte in range(PACKET_BYTES):
            recent[slot, accepted % _HISTORY, byte] = packets[at, byte]

        kind = _STARTS_UNIT if packets[at, 1] & ts.UNIT_START else _CONTINUES
        joins = kind == _CONTINUES and event != _UNKNOWN
        if not joins or (events[event, _KIND] == _STARTS_UNIT and events[event, _LAST] < at - 1):
            event, count = count, _add_event(events, count, at, kind, pid)
        states[slot, _OPEN] = event_of[at] = event
        events[event, _LAST] = at
        events[event, _SIZE] += PACKET_BYTES - start
    return count


@kernel_part
def _join(packets: Packets, events: Table, event_of: Table, joined: Octets) -> None:
    """Copies the accepted payloads into `joined`, so that each event's bytes lie together.

    Each event is filled in from its end, which leaves `_START` at its start.
    """
    end = 0
    for event in range(len(events)):
        end += events[event, _SIZE]
        events[event, _START] = end
    for at in range(len(packets) - 1, -1, -1):
        if event_of[at] == _UNKNOWN:
            continue
        start = _payload_start(packets, at)
        events[event_of[at], _START] -= PACKET_BYTES - start
        to = events[event_of[at], _START]
        # Unsigned indices, and a length known beforehand, let the usual copy be a few moves.
        if start == HEADER_BYTES:
            for byte in range(PACKET_BYTES - HEADER_BYTES):
                joined[np.uint64(to + byte)] = packets[at, HEADER_BYTES + byte]
        else:
            for byte in range(PACKET_BYTES - start):
                joined[to + byte] = packets[at, start + byte]


@kernel("uint8[2] int16[1] out:int64[2] out:uint8[3] out:uint8[1]")
def _demux(packets: Packets, slots: Slots, states: Table, recent: Octets, joined: Octets) -> Table:
    """Returns the events of a batch, and fills `joined` with their payloads."""
    events, event_of = np.empty((2 * len(packets), 5), np.int64), np.empty(len(packets), np.int64)
    for at in range(len(packets)):  # no event stays open from the batch before
        states[slots[_pid(packets, at)], _OPEN] = event_of[at] = _UNKNOWN
    events = events[: _classify(packets, slots, states, recent, events, event_of)]
    _join(packets, events, event_of, joined)
    return events
