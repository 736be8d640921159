"""Packetized elementary stream (PES) packets, and the metadata cells inside them.

A PES packet (ISO/IEC 13818-1, PES_packet) starts in a TS packet whose payload unit start indicator
is set, and runs on through the following packets of its PID:

    byte   mask  field
    0-2          packet_start_code_prefix, 00 00 01
    3            stream_id: 0xE0 to 0xEF video, 0xBD private stream 1, 0xFC metadata
    4-5          PES_packet_length: the bytes after this field, or 0 if unbounded
    6      0xC0  the bits 10
           0x04  data_alignment_indicator
    7      0x80  PTS_DTS_flags: there is a presentation time stamp (PTS)
           0x40  PTS_DTS_flags: there is a decoding time stamp (DTS) too
    8            PES_header_data_length: the bytes between this field and the payload
    9-13         PTS
    14-18        DTS

A time stamp counts 90 kHz ticks in 33 bits. Its 5 bytes hold a 4-bit prefix, then groups of 3, 15
and 15 bits, each followed by a marker bit of 1.

Asynchronous KLV is the payload itself. Synchronous KLV is wrapped in cells (Metadata_AU_cell):

    byte   mask  field
    0            metadata_service_id
    1            sequence_number
    2      0x80  cell_fragment_indication: the first cell of an access unit
           0x40  cell_fragment_indication: the last cell
           0x10  random_access_indicator
           0x0F  reserved, all ones
    3-4          AU_cell_data_length

The readers hold back only an incomplete header, and a PES packet's first 9 payload bytes, which
show whether it has cells. The rest is passed on as it arrives, so a KLV packet does not wait for
the end of its PES packet.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from rangefeed.codecs.klv import KEY_PREFIX, Buffer

START_CODE = b"\x00\x00\x01"
PRIVATE_STREAM, METADATA_STREAM, VIDEO_STREAM = 0xBD, 0xFC, 0xE0
CLOCK_HZ, CLOCK_PERIOD = 90_000, 2**33
CELL_HEADER_BYTES = 5
_PEEK = CELL_HEADER_BYTES + len(KEY_PREFIX)  # payload bytes that show whether there is a cell
# Padding, private stream 2 and the system's own streams: their payload starts at byte 6.
_NO_OPTIONAL_HEADER = (0xBC, 0xBE, 0xBF, 0xF0, 0xF1, 0xF2, 0xF8, 0xFF)
_MARKER, _ALIGNED, _HAS_PTS, _HAS_DTS = 0x80, 0x04, 0x80, 0x40  # bytes 6 and 7
_FIRST_CELL, _LAST_CELL, _RANDOM_ACCESS_AND_RESERVED = 0x80, 0x40, 0x1F
_FIXED = struct.Struct(">BHBBB")  # bytes 3 to 8
_TIMESTAMP = struct.Struct(">BHH")
_CELL = struct.Struct(">BBBH")


class PesHeader(NamedTuple):
    """Header fields of a PES packet (ISO/IEC 13818-1, PES_packet)."""

    stream_id: int
    payload_bytes: int | None  # None when unbounded
    pts: int | None
    dts: int | None

    @property
    def is_video(self) -> bool:
        return self.stream_id & 0xF0 == VIDEO_STREAM


def ticks_between(earlier: int, later: int) -> int:
    """Returns the signed distance between two 33-bit time stamps, the short way round."""
    return (later - earlier + CLOCK_PERIOD // 2) % CLOCK_PERIOD - CLOCK_PERIOD // 2


def _read_timestamp(data: Buffer, at: int) -> int:
    high, middle, low = _TIMESTAMP.unpack_from(data, at)
    return int((high >> 1 & 7) << 30 | middle >> 1 << 15 | low >> 1)


def _read_header(data: Buffer) -> tuple[PesHeader, int] | None:
    """Returns the header and its size, or None if more bytes are needed.

    It also waits for the first `_PEEK` bytes of the payload, or for all of a shorter one.
    """
    if len(data) < 9:
        return None
    stream_id, length, _, flags, optional = _FIXED.unpack_from(data, 3)
    size = 6 if stream_id in _NO_OPTIONAL_HEADER else 9 + optional
    payload_bytes = length + 6 - size if length + 6 >= size and length else None
    if len(data) - size < _PEEK and (payload_bytes is None or len(data) - size < payload_bytes):
        return None
    pts = _read_timestamp(data, 9) if flags & _HAS_PTS and size >= 14 else None
    dts = _read_timestamp(data, 14) if flags & _HAS_DTS and size >= 19 else None
    return PesHeader(stream_id, payload_bytes, pts, dts), size


class PesReader:
    """Strips the PES headers and the trailing stuffing from one PID's payloads."""

    def __init__(self) -> None:
        self._head: bytes | None = None  # the start of a header whose rest has not come
        self._left: int | None = None  # payload bytes still due; None if that is not known

    def reset(self) -> None:
        """Forgets the packet in progress, as after a gap."""
        self._head = self._left = None

    def feed(self, data: Buffer, starts_unit: bool) -> tuple[PesHeader | None, Buffer]:
        """Returns the header, if one is completed by `data`, and the payload bytes in `data`.

        A unit that lacks the start code is passed on whole, since it may still hold KLV.
        """
        header = None
        if starts_unit or self._head is not None:
            data = data if starts_unit or self._head is None else self._head + data
            self.reset()
            if not START_CODE.startswith(data[:3]):
                return None, data
            if (parsed := _read_header(data)) is None:
                self._head = bytes(data)
                return None, b""
            header, size = parsed
            data, self._left = data[size:], header.payload_bytes
        if self._left is not None:
            if len(data) > self._left:
                if bytes(data[self._left :]).strip(b"\xff"):
                    self._left = None  # more than stuffing follows, so the length was wrong
                    return header, data
                data = data[: self._left]
            self._left -= len(data)
        return header, data


def starts_with_cell(header: PesHeader, payload: Buffer, declared_metadata: bool) -> bool | None:
    """Whether a PES payload opens with a cell header, or None if its bytes do not say.

    The stream id cannot be trusted: FFmpeg writes 0xFC with no cells. So the place of a KLV key
    decides. Failing that, a cell length that fills the packet exactly counts as a cell, if the PMT
    or the stream id says metadata.
    """
    payload = bytes(payload[:_PEEK])
    if payload.startswith(KEY_PREFIX):
        return False
    if len(payload) < CELL_HEADER_BYTES:
        return None
    if payload.startswith(KEY_PREFIX, CELL_HEADER_BYTES):
        return True
    fills_packet = CELL_HEADER_BYTES + (payload[3] << 8 | payload[4]) == header.payload_bytes
    is_metadata = declared_metadata or header.stream_id == METADATA_STREAM
    return True if fills_packet and is_metadata else None


class CellReader:
    """Strips the cell headers from one PID's synchronous metadata."""

    def __init__(self) -> None:
        self._head = b""  # the start of a cell header whose rest has not come
        # Bytes still due in this cell. If None, all is taken as data until the next PES packet.
        self._left: int | None = None

    def start_packet(self, shows_cell: bool) -> None:
        """Expects a cell header next, unless an unfinished cell may go on in this PES packet.

        `shows_cell` says that the packet's first bytes plainly start something new.
        """
        if shows_cell or not (self._left or self._head):
            self._head, self._left = b"", 0

    def reset(self) -> None:
        """Forgets the cell in progress, as after a gap."""
        self._head, self._left = b"", None

    def feed(self, data: Buffer) -> Iterator[tuple[int | None, Buffer]]:
        """Yields (service id, cell data) in pieces. The id is None if a piece continues a cell."""
        data, self._head = self._head + data if self._head else data, b""
        at = 0
        while at < len(data):
            service = None
            if self._left == 0:
                if len(data) - at < CELL_HEADER_BYTES:
                    self._head = bytes(data[at:])
                    return
                service, _, _, length = _CELL.unpack_from(data, at)
                self._left = length or None
                at += CELL_HEADER_BYTES
            piece = data[at : None if self._left is None else at + self._left]
            at += len(piece)
            if self._left is not None:
                self._left -= len(piece)
            yield service, piece


def _encode_timestamp(prefix: int, stamp: int) -> bytes:
    stamp %= CLOCK_PERIOD
    high, middle, low = stamp >> 30, stamp >> 15 & 0x7FFF, stamp & 0x7FFF
    return _TIMESTAMP.pack(prefix << 4 | high << 1 | 1, middle << 1 | 1, low << 1 | 1)


def encode(
    stream_id: int,
    payload: bytes,
    pts: int | None = None,
    dts: int | None = None,
    aligned: bool = True,
) -> bytes:
    """Returns a PES packet. Video is given an unbounded length, as a picture may exceed 64 KiB."""
    flags, stamps = 0, b""
    if pts is not None and dts is not None:
        flags, stamps = _HAS_PTS | _HAS_DTS, _encode_timestamp(3, pts) + _encode_timestamp(1, dts)
    elif pts is not None:
        flags, stamps = _HAS_PTS, _encode_timestamp(2, pts)
    length = 0 if stream_id == VIDEO_STREAM else 3 + len(stamps) + len(payload)
    header = _FIXED.pack(stream_id, length, _MARKER | _ALIGNED * aligned, flags, len(stamps))
    return START_CODE + header + stamps + payload


def encode_cell(service: int, sequence: int, data: bytes, first: bool, last: bool) -> bytes:
    """Returns a metadata cell. `first` and `last` give its place in its access unit."""
    flags = _FIRST_CELL * first | _LAST_CELL * last | _RANDOM_ACCESS_AND_RESERVED
    return _CELL.pack(service, sequence % 256, flags, len(data)) + data
