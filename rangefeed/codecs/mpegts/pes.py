"""PES packets and the metadata cells inside them, passed on piece by piece as they arrive."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from rangefeed.codecs.klv import KEY_PREFIX, Buffer

START_CODE = b"\x00\x00\x01"
PRIVATE_STREAM, METADATA_STREAM, VIDEO_STREAM = 0xBD, 0xFC, 0xE0
CLOCK_HZ = 90_000
CLOCK_PERIOD = 2**33
CELL_HEADER_BYTES = 5
_PEEK = CELL_HEADER_BYTES + len(KEY_PREFIX)  # payload that comes with a header, to tell its kind
_NO_OPTIONAL_HEADER = (0xBC, 0xBE, 0xBF, 0xF0, 0xF1, 0xF2, 0xF8, 0xFF)
_FIXED = struct.Struct(">3xBHxBB")  # stream, length, flags, and the length of the optional fields
_TIMESTAMP = struct.Struct(">BHH")
_CELL = struct.Struct(">B2xH")  # service and length


class PesHeader(NamedTuple):
    stream_id: int
    payload_bytes: int | None  # None when unbounded
    pts: int | None
    dts: int | None

    @property
    def is_video(self) -> bool:
        return self.stream_id & 0xF0 == VIDEO_STREAM


def ticks_between(earlier: int, later: int) -> int:
    """The signed distance between two 33-bit stamps, the short way round."""
    return (later - earlier + CLOCK_PERIOD // 2) % CLOCK_PERIOD - CLOCK_PERIOD // 2


def _read_timestamp(data: Buffer, at: int) -> int:
    high, middle, low = _TIMESTAMP.unpack_from(data, at)
    return int((high >> 1 & 7) << 30 | middle >> 1 << 15 | low >> 1)


def _read_header(data: Buffer) -> tuple[PesHeader, int] | None:
    """The header and its size, once it and a peek at the payload are here."""
    if len(data) < 9:
        return None
    stream_id, length, flags, optional = _FIXED.unpack_from(data)
    size = 6 if stream_id in _NO_OPTIONAL_HEADER else 9 + optional
    payload_bytes = length + 6 - size if length + 6 >= size and length else None
    if len(data) - size < _PEEK and (payload_bytes is None or len(data) - size < payload_bytes):
        return None
    pts = _read_timestamp(data, 9) if flags & 0x80 and size >= 14 else None
    dts = _read_timestamp(data, 14) if flags & 0x40 and size >= 19 else None
    return PesHeader(stream_id, payload_bytes, pts, dts), size


class PesReader:
    """Strips the PES headers from one PID's payloads."""

    def __init__(self) -> None:
        self._head: bytes | None = None
        self._left: int | None = None

    def reset(self) -> None:
        self._head = self._left = None

    def feed(self, data: Buffer, starts_unit: bool) -> tuple[PesHeader | None, Buffer]:
        """The header, if one ends here, and the payload bytes."""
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
    """Whether a PES payload opens with a cell header; None if its bytes do not say."""
    payload = bytes(payload[:_PEEK])
    if payload.startswith(KEY_PREFIX):
        return False
    if len(payload) < CELL_HEADER_BYTES:
        return None
    if payload.startswith(KEY_PREFIX, CELL_HEADER_BYTES):
        return True
    fills_packet = CELL_HEADER_BYTES + (payload[3] << 8 | payload[4]) == header.payload_bytes
    return (
        True
        if fills_packet and (declared_metadata or header.stream_id == METADATA_STREAM)
        else None
    )


class CellReader:
    """Strips the cell headers of synchronous metadata, yielding (service, bytes, starts cell)."""

    def __init__(self) -> None:
        self.service = 0
        self._head = b""
        self._left: int | None = None  # None: lost, so all is data until the next PES packet

    def start_packet(self, shows_cell: bool) -> None:
        """An unfinished cell goes on in the new PES packet, unless that plainly starts another."""
        if shows_cell or not (self._left or self._head):
            self._head, self._left = b"", 0

    def reset(self) -> None:
        self._head, self._left = b"", None

    def feed(self, data: Buffer) -> Iterator[tuple[int, Buffer, bool]]:
        data, self._head = self._head + data if self._head else data, b""
        at = 0
        while at < len(data):
            starts_cell = self._left == 0
            if starts_cell:
                if len(data) - at < CELL_HEADER_BYTES:
                    self._head = bytes(data[at:])
                    return
                self.service, length = _CELL.unpack_from(data, at)
                self._left = length or None
                at += CELL_HEADER_BYTES
            piece = data[at : None if self._left is None else at + self._left]
            at += len(piece)
            if self._left is not None:
                self._left -= len(piece)
            yield self.service, piece, starts_cell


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
    flags, fields = 0, b""
    if pts is not None and dts is not None:
        flags, fields = 3, _encode_timestamp(3, pts) + _encode_timestamp(1, dts)
    elif pts is not None:
        flags, fields = 2, _encode_timestamp(2, pts)
    length = 0 if stream_id == VIDEO_STREAM else 3 + len(fields) + len(payload)
    header = struct.pack(">BHBBB", stream_id, length, 0x80 | aligned << 2, flags << 6, len(fields))
    return START_CODE + header + fields + payload


def encode_cell(service: int, sequence: int, data: bytes, first: bool, last: bool) -> bytes:
    flags = first << 7 | last << 6 | 0x1F
    return struct.pack(">BBBH", service, sequence % 256, flags, len(data)) + data
