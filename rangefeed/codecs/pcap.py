"""Reads packet capture files, pcap and pcapng, as they stream in, and writes pcap.

Both formats are in the writer's byte order, which a magic number reveals. With sizes in bytes:

    pcap
      file header  magic 4, version 2 + 2, unused 8, snap length 4, link type 4 (its low 16 bits)
      each record  seconds 4, ticks 4, captured length 4, original length 4, frame

    pcapng
      each block   type 4, total length 4, body, total length again 4

      type        block                  body
      0x0A0D0D0A  section header         byte-order magic 4, version 2 + 2, length 8, options
      1           interface description  link type 2, reserved 2, snap length 4, options
      6           enhanced packet        interface 4, ticks 4 + 4 (high first), captured length 4,
                                         original length 4, frame, options
      3           simple packet          original length 4, frame

      each option  code 2, length 2, value padded to a multiple of 4

Other blocks are skipped. `ip.py` reads the frames.
"""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rangefeed.codecs.faults import DecodeError, Reason

Read = Callable[[int], bytes]

_PCAPNG, _PCAPNG_BIG_ENDIAN = b"\x0a\x0d\x0d\x0a", b"\x1a\x2b\x3c\x4d"
_PCAP = {  # by magic: the byte order, and the length of a tick in seconds
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_MAX_RECORD = 16 * 2**20
_MAX_INTERFACES = 4096
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6
_RESOLUTION_OPTION = 9  # if_tsresol: a tick is 10^-n seconds, or 2^-n if the top bit is set


class Record(NamedTuple):
    """One captured link-layer frame, with its time in seconds since 1970."""

    seconds: float
    link_type: int
    frame: bytes


def is_capture(head: bytes) -> bool:
    """Whether a file's first bytes are those of pcap or pcapng."""
    return head[:4] == _PCAPNG or head[:4] in _PCAP


def records(head: bytes, read: Read) -> Iterator[Record]:
    """Yields the records of a capture, and raises `DecodeError` where it is damaged.

    `head` is the 4 to 12 bytes that were already read from the file, and `read` gives the rest.
    """
    magic, rest = head[:4], head[4:]
    try:
        yield from _pcapng(rest, read) if magic == _PCAPNG else _pcap(*_PCAP[magic], rest, read)
    except (struct.error, LookupError):
        raise DecodeError("the capture is cut short or damaged", Reason.BAD_CAPTURE) from None


def _exactly(read: Read, size: int) -> bytes:
    """Reads `size` bytes, after checking that so many are reasonable."""
    if not 0 <= size <= _MAX_RECORD:
        raise DecodeError(f"the capture declares a record of {size} bytes", Reason.BAD_CAPTURE)
    data = read(size)
    if len(data) < size:
        raise DecodeError("the capture ends inside a record", Reason.BAD_CAPTURE)
    return data


def _pcap(order: str, tick: float, start: bytes, read: Read) -> Iterator[Record]:
    """Yields the records of a pcap file. `start` is what was already read after the magic."""
    (link_type,) = struct.unpack(order + "16xI", start + read(20 - len(start)))
    record_header = struct.Struct(order + "III4x")
    while header := read(record_header.size):
        seconds, ticks, size = record_header.unpack(header)
        yield Record(seconds + ticks * tick, link_type & 0xFFFF, _exactly(read, size))


def _pcapng(start: bytes, read: Read) -> Iterator[Record]:
    """Yields the records of a pcapng file. `start` is what was already read after the magic."""
    order, seconds = "<", 0.0
    interfaces: list[tuple[int, float]] = []  # the link type and tick of each, in this section
    block_type = _PCAPNG
    while block_type:
        head, start = start + _exactly(read, 8 - len(start)), b""
        if block_type == _PCAPNG:
            order = ">" if head[4:] == _PCAPNG_BIG_ENDIAN else "<"
            interfaces = []
        kind, size = struct.unpack(order + "II", block_type + head[:4])
        body = (head[4:] + _exactly(read, size - 12))[:-4]
        if kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
            interfaces.append((struct.unpack_from(order + "H", body)[0], _tick(order, body[8:])))
        elif kind == _ENHANCED_PACKET:
            interface, high, low, captured = struct.unpack_from(order + "IIII", body)
            link_type, tick = interfaces[interface]
            seconds = (high << 32 | low) * tick
            yield Record(seconds, link_type, body[20 : 20 + captured])
        elif kind == _SIMPLE_PACKET:  # it has no time, so it takes that of the packet before
            yield Record(seconds, interfaces[0][0], body[4:])
        block_type = read(4)


def _tick(order: str, options: bytes) -> float:
    """Returns the length of an interface's tick in seconds, from its options."""
    at = 0
    while at + 4 <= len(options):
        code, size = struct.unpack_from(order + "HH", options, at)
        if code == _RESOLUTION_OPTION:
            exponent = options[at + 4]
            return 2.0 ** -(exponent & 0x7F) if exponent & 0x80 else 10.0**-exponent
        at += 4 + -size % 4 + size
    return 1e-6


def encode_header(link_type: int) -> bytes:
    """Returns the header of a little-endian pcap file that counts microseconds."""
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 2**18, link_type)


def encode_record(seconds: float, frame: bytes) -> bytes:
    header = struct.pack("<IIII", int(seconds), int(seconds % 1 * 1e6), len(frame), len(frame))
    return header + frame
