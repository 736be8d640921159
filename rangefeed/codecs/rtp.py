"""RTP (RFC 3550): the header and its sequence numbers."""

import struct
from typing import NamedTuple

MPEG_TS = 33
_HEADER = struct.Struct(">BBHII")


class RtpPacket(NamedTuple):
    payload_type: int
    sequence: int
    ssrc: int
    payload: bytes


def parse(datagram: bytes) -> RtpPacket | None:
    """None if this is not RTP version 2."""
    if len(datagram) < _HEADER.size or datagram[0] >> 6 != 2:
        return None
    flags, kind, sequence, _, ssrc = _HEADER.unpack_from(datagram)
    start = _HEADER.size + 4 * (flags & 0x0F)
    if flags & 0x10:
        start += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4])
    end = len(datagram) - (datagram[-1] if flags & 0x20 else 0)
    return RtpPacket(kind & 0x7F, sequence, ssrc, datagram[start:end]) if start <= end else None


def is_rtcp(datagram: bytes) -> bool:
    """RTCP, which may share the media's port (RFC 5761). Its first length must fit."""
    if len(datagram) < 8 or datagram[0] >> 6 != 2 or not 192 <= datagram[1] <= 223:
        return False
    return 4 + 4 * int.from_bytes(datagram[2:4]) <= len(datagram)


def encode(payload: bytes, sequence: int, timestamp: int, ssrc: int = 1) -> bytes:
    return _HEADER.pack(0x80, MPEG_TS, sequence % 2**16, timestamp % 2**32, ssrc) + payload


def distance(sequence: int, origin: int) -> int:
    """How far `sequence` is ahead of `origin`, across the wrap; negative if behind."""
    return (sequence - origin + 2**15) % 2**16 - 2**15
