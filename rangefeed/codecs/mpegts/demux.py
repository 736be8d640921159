"""Sorts TS packets by PID, checks their continuity and joins their payloads.

Payloads that continue one another are joined even where other PIDs lie between, to spare the
layers above. They take effect where their last packet stood, and a unit starts where it did, so
the order of results across PIDs is that of the stream, however the stream was cut.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import Octets
from rangefeed.codecs.mpegts.framing import NULL_PID, PACKET_BYTES, Packets
from rangefeed.compiled import kernel, kernel_part

Table = NDArray[np.int64]

_HISTORY = 15  # one fewer than the counter's period, so a repeat is never the next packet
_UNKNOWN = -1

# The columns of a PID's state: packets seen, the last counter, packets accepted since a silence,
# and the event that its next payload may join.
_PACKETS, _COUNTER, _ACCEPTED, _OPEN = range(4)
# The columns of an event: its last packet, its kind, its PID, and its place in the joined bytes.
_LAST, _KIND, _PID, _START, _SIZE = range(5)
_CONTINUES, _STARTS_UNIT, _DAMAGED, _DUPLICATE, _MISSING, _DISCONTINUITY = range(6)
_LAST_OF = itemgetter(_LAST)
_FAULTS = {
    _DAMAGED: (Reason.TS_DAMAGED, "a packet on PID {} is damaged or scrambled"),
    _DUPLICATE: (Reason.TS_DUPLICATE, "a packet on PID {} came twice"),
    _MISSING: (Reason.CONTINUITY, "packets are missing on PID {}"),
}


class Payload(NamedTuple):
    pid: int
    data: memoryview  # of the whole batch, so what is kept must be copied
    starts_unit: bool


class ContinuityGap(NamedTuple):
    """What follows on this PID does not continue what came before."""

    pid: int


class Demuxer:
    def __init__(self) -> None:
        self._slots = np.full(NULL_PID + 1, _UNKNOWN, np.int16)  # each PID's row in the next two
        self._states = np.zeros((0, 4), np.int64)
        self._recent = np.zeros((0, _HISTORY, PACKET_BYTES), np.uint8)
        self._used = 0

    @property
    def pids(self) -> list[int]:
        return np.flatnonzero(self._slots != _UNKNOWN).tolist()

    def packets_on(self, pid: int) -> int:
        slot = self._slots.item(pid)
        return 0 if slot == _UNKNOWN else self._states.item(slot, _PACKETS)

    def forget_recent(self) -> None:
        """After a silence, the same packets again are a new run of the sender, not repeats."""
        self._states[:, _ACCEPTED] = 0

    def feed(self, packets: Packets) -> list[Payload | ContinuityGap | Fault]:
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
        for _, kind, pid, start, size in sorted(events.tolist(), key=_LAST_OF):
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
    return 5 + int(packets[at, 4]) if packets[at, 3] & 0x20 else 4


@kernel("uint8[2] out:int16[1] int64")
def _assign_slots(packets: Packets, slots: NDArray[np.int16], used: int) -> int:
    for at in range(len(packets)):
        if slots[_pid(packets, at)] == _UNKNOWN:
            slots[_pid(packets, at)] = used
            used += 1
    return used


@kernel_part
def _is_duplicate(packet: Octets, start: int, recent: Octets, accepted: int, counter: int) -> bool:
    for age in range(min(accepted, _HISTORY)):
        earlier = recent[(accepted - 1 - age) % _HISTORY]
        # A repeat of the last packet may carry a newer clock reference.
        at = start if age == 0 and packet[3] & 0x0F == counter else 0
        while at < PACKET_BYTES and packet[at] == earlier[at]:
            at += 1
        if at == PACKET_BYTES:
            return True
    return False


@kernel_part
def _add_event(events: Table, count: int, at: int, kind: int, pid: int) -> int:
    events[count, _LAST], events[count, _KIND], events[count, _PID] = at, kind, pid
    events[count, _SIZE] = 0
    return count + 1


@kernel_part
def _classify(
    packets: Packets,
    slots: NDArray[np.int16],
    states: Table,
    recent: Octets,
    events: Table,
    event_of: Table,
) -> int:
    """Writes at most two events a packet, and counts them. `event_of` gets each payload's event."""
    count = 0
    for at in range(len(packets)):
        states[slots[_pid(packets, at)], _OPEN] = event_of[at] = _UNKNOWN
    for at in range(len(packets)):
        pid, flags, start = _pid(packets, at), packets[at, 3], _payload_start(packets, at)
        slot, counter = slots[pid], flags & 0x0F
        states[slot, _PACKETS] += 1
        if pid == NULL_PID:
            continue
        if packets[at, 1] & 0x80 or flags & 0xC0 or not flags & 0x30 or start > PACKET_BYTES:
            count = _add_event(events, count, at, _DAMAGED, pid)
            continue
        is_discontinuity = start > 5 and packets[at, 5] >= 0x80
        if not flags & 0x10:
            if is_discontinuity:
                states[slot, _COUNTER] = _UNKNOWN
            continue
        previous, accepted = states[slot, _COUNTER], states[slot, _ACCEPTED]
        event = states[slot, _OPEN]
        if previous != _UNKNOWN and counter != (previous + 1) & 0x0F:
            if _is_duplicate(packets[at], start, recent[slot], accepted, previous):
                count = _add_event(events, count, at, _DUPLICATE, pid)
                continue
            count = _add_event(
                events, count, at, _DISCONTINUITY if is_discontinuity else _MISSING, pid
            )
            event = _UNKNOWN
        states[slot, _COUNTER], states[slot, _ACCEPTED] = counter, accepted + 1
        for byte in range(PACKET_BYTES):
            recent[slot, accepted % _HISTORY, byte] = packets[at, byte]

        kind = _STARTS_UNIT if packets[at, 1] & 0x40 else _CONTINUES
        joins = kind == _CONTINUES and event != _UNKNOWN
        if not joins or (events[event, _KIND] == _STARTS_UNIT and events[event, _LAST] < at - 1):
            event, count = count, _add_event(events, count, at, kind, pid)
        states[slot, _OPEN] = event_of[at] = event
        events[event, _LAST] = at
        events[event, _SIZE] += PACKET_BYTES - start
    return count


@kernel_part
def _join(packets: Packets, events: Table, event_of: Table, joined: Octets) -> None:
    """Each event's bytes are filled in from their end, which leaves `_START` at their start."""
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
        if start == 4:
            for byte in range(PACKET_BYTES - 4):
                joined[np.uint64(to + byte)] = packets[at, 4 + byte]
        else:
            for byte in range(PACKET_BYTES - start):
                joined[to + byte] = packets[at, start + byte]


@kernel("uint8[2] int16[1] out:int64[2] out:uint8[3] out:uint8[1]")
def _demux(
    packets: Packets, slots: NDArray[np.int16], states: Table, recent: Octets, joined: Octets
) -> Table:
    events, event_of = np.empty((2 * len(packets), 5), np.int64), np.empty(len(packets), np.int64)
    events = events[: _classify(packets, slots, states, recent, events, event_of)]
    _join(packets, events, event_of, joined)
    return events
