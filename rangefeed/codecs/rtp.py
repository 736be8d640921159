"""The Real-time Transport Protocol (RTP): its header and its sequence numbers.

The fixed header (RFC 3550, section 5.1):

    byte  mask  field
    0     0xC0  version, always 2
          0x20  padding: the packet's last byte counts the padding bytes, itself included
          0x10  extension: a header extension follows the CSRC list
          0x0F  CSRC count
    1     0x80  marker
          0x7F  payload type
    2-3         sequence number: one more for each packet sent, from any start
    4-7         timestamp
    8-11        synchronization source (SSRC): a random number that identifies the sender

Then come 4 bytes for each contributing source (CSRC), the header extension if there is one, and
the payload. The extension (section 5.3.1) opens with 2 bytes for the profile's use and 2 that
count the 32-bit words after them.
"""

import struct
from typing import NamedTuple

MPEG_TS = 33  # a payload type
HEADER_BYTES = 12
VERSION_MASK, VERSION_2, PADDING, _EXTENSION, _CSRC_COUNT = 0xC0, 0x80, 0x20, 0x10, 0x0F  # byte 0
MARKER, PAYLOAD_TYPE = 0x80, 0x7F  # byte 1
_HEADER = struct.Struct(">BBHII")


class RtpPacket(NamedTuple):
    """An RTP packet's payload, with the header fields that a receiver needs to order it."""

    payload_type: int
    sequence: int
    ssrc: int
    payload: bytes


def parse(datagram: bytes) -> RtpPacket | None:
    """Returns the packet in a datagram, or None if that is not valid RTP of version 2."""
    if len(datagram) < HEADER_BYTES or datagram[0] & VERSION_MASK != VERSION_2:
        return None
    flags, kind, sequence, _, ssrc = _HEADER.unpack_from(datagram)
    start = HEADER_BYTES + 4 * (flags & _CSRC_COUNT)
    if flags & _EXTENSION:
        start += 4 + 4 * int.from_bytes(datagram[start + 2 : start + 4])
    end = len(datagram) - (datagram[-1] if flags & PADDING else 0)
    payload_type = kind & PAYLOAD_TYPE
    return RtpPacket(payload_type, sequence, ssrc, datagram[start:end]) if start <= end else None


def is_rtcp(datagram: bytes) -> bool:
    """Whether a datagram is RTP's control protocol, which may share the media's port (RFC 5761).

    Its second byte, the packet type, is 192 to 223, and the length of its first packet must fit.
    """
    if (
        len(datagram) < 8
        or datagram[0] & VERSION_MASK != VERSION_2
        or not 192 <= datagram[1] <= 223
    ):
        return False
    return 4 + 4 * int.from_bytes(datagram[2:4]) <= len(datagram)


def encode(
    payload: bytes, sequence: int, timestamp: int, ssrc: int = 1, kind: int = MPEG_TS
) -> bytes:
    """Returns an RTP packet with a fixed header only. `kind` is its marker and payload type."""
    return _HEADER.pack(VERSION_2, kind, sequence % 2**16, timestamp % 2**32, ssrc) + payload


def distance(sequence: int, origin: int) -> int:
    """Returns how far `sequence` is ahead of `origin`, across the wrap; negative if behind."""
    return (sequence - origin + 2**15) % 2**16 - 2**15
