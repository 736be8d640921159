"""Finds the 188-byte packets of a transport stream in a run of bytes.

A TS packet (ISO/IEC 13818-1, transport_packet):

    byte  mask  field
    0           sync_byte, always 0x47
    1     0x80  transport_error_indicator
          0x40  payload_unit_start_indicator: a PES packet or a PSI section starts in this packet
          0x1F  PID, the top 5 of its 13 bits
    2           PID, the low 8 bits
    3     0xC0  transport_scrambling_control
          0x20  adaptation_field_control: there is an adaptation field
          0x10  adaptation_field_control: there is a payload
          0x0F  continuity_counter
    4...        the adaptation field, then the payload

The adaptation field, which also serves to pad a short payload:

    4           adaptation_field_length: the bytes of the field after this one
    5     0x80  discontinuity_indicator
          0x10  PCR_flag: a program clock reference follows, in 6 bytes

Packets come at a stride of 188 bytes, of 192 (each after a time code) or of 204 (each before
Reed-Solomon parity). The framer locks where four headers in a row stand at one of those strides,
and stays locked until a sync byte is missing. It reports the bytes that it skips while searching.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import Octets
from rangefeed.compiled import kernel

PACKET_BYTES, HEADER_BYTES = 188, 4
SYNC = 0x47
NULL_PID = 0x1FFF  # marks stuffing packets, and is also the mask of a PID's 13 bits
TRANSPORT_ERROR, UNIT_START = 0x80, 0x40  # byte 1
SCRAMBLING, HAS_ADAPTATION, HAS_PAYLOAD, COUNTER = 0xC0, 0x20, 0x10, 0x0F  # byte 3
DISCONTINUITY, HAS_PCR = 0x80, 0x10  # byte 5

Packets = NDArray[np.uint8]  # N × 188

_STRIDES = (188, 192, 204)
_CONFIRMATIONS = 4  # headers in a row that make a lock
LOOKAHEAD = (_CONFIRMATIONS + 1) * max(_STRIDES)  # bytes needed to judge a candidate lock
_MAX_CANDIDATES = 48  # so that frequent losses of sync stay cheap


class SyncLock(NamedTuple):
    """A place where a run of TS packets seems to start, with their stride."""

    at: int
    stride: int
    evidence: int  # see `_evidence`; repetitive data can mimic the sync bytes alone


def _evidence(data: bytes, at: int, stride: int) -> int:
    """Counts the packets of a candidate run that look real by more than their sync byte.

    Such a packet belongs to the PAT, is stuffing, starts a PES packet or continues a counter.
    """
    counters: dict[int, int] = {}
    signs = 0
    for start in range(at, min(at + _CONFIRMATIONS * stride, len(data) - 3), stride):
        pid = int.from_bytes(data[start + 1 : start + 3]) & NULL_PID
        counter = data[start + 3] & COUNTER
        starts_pes = data[start + 1] & UNIT_START and b"\0\0\1" in data[start : start + stride]
        follows = counters.get(pid) == (counter - 1) & COUNTER
        signs += bool(pid in (0, NULL_PID) or starts_pes or follows)
        counters[pid] = counter
    return signs


@kernel("uint8[1] int64 int64 out:int64[2]")
def _find_candidates(octets: Octets, start: int, end: int, found: NDArray[np.int64]) -> int:
    """Writes to `found` each (place, stride) at which headers line up, and returns their count.

    The search stops one packet after the first candidate, or at `end` if there is none.
    """
    count = 0
    for at in range(max(start, 0), len(octets) - PACKET_BYTES + 1):
        if at >= (found[0, 0] + PACKET_BYTES if count else end):
            break
        for stride in _STRIDES:
            # Places past the end count as confirmed; they are reached only when no more will come.
            for place in range(at, min(at + _CONFIRMATIONS * stride, len(octets) - 3), stride):
                if octets[place] != SYNC or not octets[place + 3] & (HAS_ADAPTATION | HAS_PAYLOAD):
                    break
            else:
                if count < len(found):
                    found[count, 0], found[count, 1] = at, stride
                    count += 1
    return count


def find_lock(data: bytes, start: int, final: bool) -> SyncLock | int:
    """Returns the first run of packets from `start`, or else the place to go on searching from.

    With `final`, no more bytes will come, so fewer headers than usual must do.
    """
    end = len(data) - (PACKET_BYTES - 1 if final else LOOKAHEAD)
    found = np.empty((_MAX_CANDIDATES, 2), np.int64)
    count = _find_candidates(np.frombuffer(data, np.uint8), start, end, found)
    # A time code or a PID may hold 0x47 too, so one packet can have several candidates.
    locks = [SyncLock(at, step, _evidence(data, at, step)) for at, step in found[:count].tolist()]
    return max(locks, key=lambda lock: lock.evidence) if locks else max(start, end)


def is_whole_packets(data: bytes) -> bool:
    """Whether `data` is one or more 188-byte packets, each with its sync byte."""
    return bool(data) and data[::PACKET_BYTES].count(SYNC) * PACKET_BYTES == len(data)


class Framer:
    """Cuts a byte stream into TS packets, and regains sync after lost or stray bytes."""

    def __init__(self) -> None:
        self.stride = PACKET_BYTES
        self.locked = False
        self._kept = b""  # bytes not yet used, and the last packet, to search again if sync is lost
        self._at = 0  # where in `_kept` the next packet starts, or the search goes on
        self._skipped = 0  # bytes searched in vain and not yet reported

    def feed(self, data: bytes, final: bool = False) -> Iterator[Packets | Fault]:
        """Yields each run of whole packets as one array, and a fault for skipped bytes.

        With `final`, it locks on fewer packets than usual rather than wait for more.
        """
        kept, at = self._kept, self._at
        is_between_packets = self.locked and at == len(kept) and self.stride == PACKET_BYTES
        if is_between_packets and is_whole_packets(data):  # the usual case, with no copy
            self._kept, self._at = data[-PACKET_BYTES:], PACKET_BYTES
            yield np.frombuffer(data, np.uint8).reshape(-1, PACKET_BYTES)
            return
        data = kept + data
        while True:
            if not self.locked:
                found = find_lock(data, at, final)
                resume = found.at if isinstance(found, SyncLock) else found
                self._skipped, at = self._skipped + resume - at, resume
                if not isinstance(found, SyncLock):
                    break
                self.locked, self.stride = True, found.stride
                # The time code before a first packet, or the parity of the one before, is no fault.
                yield from self._report_skipped(beyond=self.stride - PACKET_BYTES)
            count = (len(data) - at - PACKET_BYTES) // self.stride + 1
            if count <= 0:
                break
            shape, strides = (count, PACKET_BYTES), (self.stride, 1)
            packets: Packets = np.ndarray(shape, np.uint8, data, at, strides)
            syncs = packets[:, 0].tobytes()
            valid = count - len(syncs.lstrip(bytes([SYNC])))
            at += valid * self.stride
            if valid:
                yield packets[:valid]
            if valid == count:
                break
            # The last packet may have been cut short, with the next one starting inside it.
            at, self.locked = max(at - self.stride + 1, 0), False
        keep_from = max(at - self.stride, 0) if self.locked else at
        self._kept, self._at = data[keep_from:], at - keep_from
        yield from self._report_skipped(beyond=0 if final else 2**20)

    def _report_skipped(self, beyond: int) -> Iterator[Fault]:
        """Yields a fault if more than `beyond` bytes were skipped. A lock clears the count."""
        if self._skipped > beyond:
            yield Fault(Reason.TS_SYNC, f"TS sync was sought for {self._skipped} bytes")
        if self._skipped > beyond or self.locked:
            self._skipped = 0
