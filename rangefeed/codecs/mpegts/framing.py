"""Finds the 188-byte packets in a byte stream, at a stride of 188, 192 or 204 bytes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.compiled import kernel

PACKET_BYTES = 188
SYNC = 0x47
NULL_PID = 0x1FFF

Packets = NDArray[np.uint8]  # N × 188

_STRIDES = (188, 192, 204)
_CONFIRMATIONS = 4
_SPAN = _CONFIRMATIONS * max(_STRIDES)
LOOKAHEAD = _SPAN + max(_STRIDES)  # bytes past a candidate that decide on it
_MAX_CANDIDATES = 48  # so that frequent losses of sync stay cheap


class SyncLock(NamedTuple):
    at: int
    stride: int
    evidence: int  # signs beyond the sync bytes, which flat data can mimic


def _evidence(data: bytes, at: int, stride: int) -> int:
    counters: dict[int, int] = {}
    signs = 0
    for start in range(at, min(at + _CONFIRMATIONS * stride, len(data) - 3), stride):
        pid, counter = int.from_bytes(data[start + 1 : start + 3]) & NULL_PID, data[start + 3] & 15
        starts_pes = data[start + 1] & 0x40 and b"\x00\x00\x01" in data[start : start + stride]
        follows = counters.get(pid) == (counter - 1) % 16
        signs += bool(pid in (0, NULL_PID) or starts_pes or follows)
        counters[pid] = counter
    return signs


@kernel("uint8[1] int64 int64 out:int64[2]")
def _find_candidates(
    octets: NDArray[np.uint8], start: int, end: int, candidates: NDArray[np.int64]
) -> int:
    """Counts the (place, stride) pairs that sync bytes bear out, within a packet of the first."""
    count = 0
    for at in range(max(start, 0), len(octets) - PACKET_BYTES + 1):
        if at >= (candidates[0, 0] + PACKET_BYTES if count else end):
            break
        for stride in _STRIDES:
            # Places past the end count as confirmed; they are reached only when no more will come.
            for place in range(at, min(at + _CONFIRMATIONS * stride, len(octets) - 3), stride):
                if octets[place] != SYNC or not octets[place + 3] & 0x30:
                    break
            else:
                if count < len(candidates):
                    candidates[count, 0], candidates[count, 1] = at, stride
                    count += 1
    return count


def find_lock(data: bytes, start: int, final: bool) -> SyncLock | int:
    """The first run of packets from `start`, or else the place to go on searching from."""
    end = len(data) - (PACKET_BYTES - 1 if final else LOOKAHEAD)
    candidates = np.empty((_MAX_CANDIDATES, 2), np.int64)
    count = _find_candidates(np.frombuffer(data, np.uint8), start, end, candidates)
    # A time code or a PID may hold 0x47 too: of the rivals for one packet, take the best founded.
    locks = [
        SyncLock(at, stride, _evidence(data, at, stride))
        for at, stride in candidates[:count].tolist()
    ]
    return max(locks, key=lambda lock: lock.evidence) if locks else max(start, end)


def is_whole_packets(data: bytes) -> bool:
    return bool(data) and data[::PACKET_BYTES].count(SYNC) * PACKET_BYTES == len(data)


class Framer:
    def __init__(self) -> None:
        self.stride = PACKET_BYTES
        self.locked = False
        self._kept = b""
        self._at = 0  # of the next packet, or the next place to search, within `_kept`
        self._skipped = 0

    def feed(self, data: bytes, final: bool = False) -> Iterator[Packets | Fault]:
        """With `final`, lock on fewer packets than usual rather than wait for more."""
        kept, at = self._kept, self._at
        is_between_packets = self.locked and at == len(kept) and self.stride == PACKET_BYTES
        if is_between_packets and is_whole_packets(data):  # as nearly always, which spares a copy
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
                yield from self._report_skipped(beyond=self.stride - PACKET_BYTES)
            count = (len(data) - at - PACKET_BYTES) // self.stride + 1
            if count <= 0:
                break
            packets: Packets = np.ndarray(
                (count, PACKET_BYTES), np.uint8, data, at, (self.stride, 1)
            )
            syncs = packets[:, 0].tobytes()
            valid = count - len(syncs.lstrip(b"G"))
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
        if self._skipped > beyond:
            yield Fault(Reason.TS_SYNC, f"TS sync was sought for {self._skipped} bytes")
        if self._skipped > beyond or self.locked:
            self._skipped = 0
