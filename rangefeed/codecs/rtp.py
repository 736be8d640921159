"""RTP (RFC 3550): the header, and a small window that puts datagrams back in order."""

import struct
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason

MPEG_TS = 33
_HEADER = struct.Struct(">BBHII")
_MAX_DROPOUT = 3000  # RFC 3550, A.1: a longer jump is a restart, not a loss


class Packet(NamedTuple):
    payload_type: int
    sequence: int
    sender: int
    payload: bytes


def parse(datagram: bytes) -> Packet | None:
    """None if this is not RTP version 2."""
    if len(datagram) < _HEADER.size or datagram[0] >> 6 != 2:
        return None
    flags, kind, sequence, _, sender = _HEADER.unpack_from(datagram)
    start = _HEADER.size + 4 * (flags & 0x0F)
    if flags & 0x10:
        start += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4])
    end = len(datagram) - (datagram[-1] if flags & 0x20 else 0)
    return Packet(kind & 0x7F, sequence, sender, datagram[start:end]) if start <= end else None


def is_control(datagram: bytes) -> bool:
    """RTCP, which may share the media's port (RFC 5761). Its first length must fit."""
    if len(datagram) < 8 or datagram[0] >> 6 != 2 or not 192 <= datagram[1] <= 223:
        return False
    return 4 + 4 * int.from_bytes(datagram[2:4]) <= len(datagram)


def encode(payload: bytes, sequence: int, timestamp: int, sender: int = 1) -> bytes:
    return _HEADER.pack(0x80, MPEG_TS, sequence % 2**16, timestamp % 2**32, sender) + payload


def distance(sequence: int, origin: int) -> int:
    """How far `sequence` is ahead of `origin`, across the wrap; negative if behind."""
    return (sequence - origin + 2**15) % 2**16 - 2**15


class _Held(NamedTuple):
    payload: bytes
    since: float
    misfit: int  # how far its number was from those that came just before


class Reorderer:
    """Waits for a missing datagram until `window` others are held or `wait_s` has passed."""

    def __init__(self, window: int, wait_s: float) -> None:
        self._window = window
        self._wait_s = wait_s
        self._held: dict[int, _Held] = {}
        self._latest: deque[int] = deque(maxlen=2)
        self._next = 0
        self._sender: int | None = None
        self._started = False  # the first to arrive may not be the first sent
        self._stray: Packet | None = None

    def add(self, packet: Packet, now: float) -> Iterator[bytes | Fault]:
        if self._sender is None:
            self._sender, self._next = packet.sender, packet.sequence
        ahead = distance(packet.sequence, self._next)
        if packet.sender != self._sender or abs(ahead) > 2 * self._window + len(self._held):
            yield from self._add_stray(packet, now)
            return
        misfit = min((abs(distance(packet.sequence, other)) for other in self._latest), default=0)
        self._latest.append(packet.sequence)
        is_late, rival = ahead < 0 and self._started, self._held.get(packet.sequence)
        if is_late or rival:
            yield Fault(Reason.RTP_LATE, f"RTP datagram {packet.sequence} came late or twice")
        # Of two with one number, the one that came far out of turn has a damaged header.
        if is_late or (rival and rival.misfit < misfit):
            return
        self._held[packet.sequence] = _Held(packet.payload, rival.since if rival else now, misfit)
        if self._started:
            yield from self._release()
        if len(self._held) > self._window:
            yield from self._skip_gap()

    def expire(self, now: float) -> Iterator[bytes | Fault]:
        while self._held and now - next(iter(self._held.values())).since >= self._wait_s:
            yield from self._skip_gap()

    def restart(self) -> Iterator[bytes | Fault]:
        """Release all, and take whatever comes next as a new sequence."""
        while self._held:
            yield from self._skip_gap()
        self._sender, self._started = None, False

    def _add_stray(self, packet: Packet, now: float) -> Iterator[bytes | Fault]:
        """One stray is damage; two that belong together follow a dropout or a restart."""
        stray, self._stray = self._stray, packet
        if stray is None:
            return
        apart = abs(distance(packet.sequence, stray.sequence))
        if stray.sender != packet.sender or not 0 < apart <= self._window:
            yield Fault(Reason.RTP_LATE, f"RTP datagram {stray.sequence} fits no sequence")
            return
        self._stray = None
        is_same_sender = packet.sender == self._sender
        yield from self.restart()
        if is_same_sender and 0 < (lost := distance(stray.sequence, self._next)) <= _MAX_DROPOUT:
            yield Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams are missing", lost)
        yield from self.add(stray, now)
        yield from self.add(packet, now)

    def _skip_gap(self) -> Iterator[bytes | Fault]:
        first = min(self._held, key=lambda sequence: distance(sequence, self._next))
        if self._started:
            lost = distance(first, self._next)
            yield Fault(Reason.RTP_LOSS, f"{lost} RTP datagrams before {first} are missing", lost)
        self._next, self._started = first, True
        yield from self._release()

    def _release(self) -> Iterator[bytes]:
        while self._next in self._held:
            held = self._held.pop(self._next)
            self._next = (self._next + 1) % 2**16
            yield held.payload
