"""SMPTE ST 2022-1 parity packets: the XOR of a row or a column of RTP datagrams."""

import struct
from typing import NamedTuple

from rangefeed.codecs import rtp

# After the RTP header: base, length, E and type, mask, time stamp, flags, offset, count, extension.
_HEADER = struct.Struct(">12xHHB3sIBBBB")
_IS_ROW = 0x40


class Parity(NamedTuple):
    base: int  # the first sequence number that it covers
    step: int
    size: int  # how many it covers
    is_row: bool


def parse(datagram: bytes) -> Parity | None:
    """None if this is no parity packet. The payload type is the sender's choice, so the fixed
    fields decide."""
    if len(datagram) <= _HEADER.size or datagram[0] >> 6 != 2 or datagram[1] & 0x7F == rtp.MPEG_TS:
        return None
    base, _, kind, mask, _, flags, step, size, _ = _HEADER.unpack_from(datagram)
    if not kind & 0x80 or any(mask) or flags & ~_IS_ROW or not step or not size:
        return None
    return Parity(base, step, size, bool(flags))
