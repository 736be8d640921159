"""Reads an access unit (Annex B) as far as its first slice, and H.265's messages after it."""

import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from rangefeed.codecs.video import sps, st0604
from rangefeed.codecs.video.bitstream import START_CODE, Codec, unescape

# These bound the work on garbage. A real picture has a handful of units and messages.
_MAX_UNITS = 512
_MAX_MESSAGES = 32
_MAX_SEI_BYTES = 65536
_MAX_SUFFIX_BYTES = 4096

_SUFFIX_SEI = START_CODE + bytes([40 << 1])
_RECOVERY_POINT_SEI = 6
_MPEG2_INTRA = 1
# A type and a size, each a run of 0xFF and one more byte, all to be summed.
_SEI_HEADER = re.compile(rb"(\xff*+.)(\xff*+.)", re.DOTALL)


class PictureHeader(NamedTuple):
    """Until `reached_slice`, more bytes of the same access unit may change the rest."""

    shape: tuple[int, int] | None = None  # (rows, columns)
    time_us: int | None = None
    is_key: bool = False
    reached_slice: bool = False


class _NalKind(Enum):
    SLICE = auto()
    KEY_SLICE = auto()
    SPS = auto()
    SEI = auto()
    SEQUENCE_HEADER = auto()
    PICTURE_HEADER = auto()
    USER_DATA = auto()


_H264_UNITS = {
    1: _NalKind.SLICE,
    2: _NalKind.SLICE,
    5: _NalKind.KEY_SLICE,
    6: _NalKind.SEI,
    7: _NalKind.SPS,
}
_H265_UNITS = {
    **dict.fromkeys(range(10), _NalKind.SLICE),
    **dict.fromkeys(range(16, 22), _NalKind.KEY_SLICE),
    33: _NalKind.SPS,
    39: _NalKind.SEI,
}
# By the first byte after a start code.
_UNITS: dict[Codec, dict[int, _NalKind]] = {
    Codec.H264: {ref << 5 | code: unit for code, unit in _H264_UNITS.items() for ref in range(4)},
    Codec.H265: {code << 1: unit for code, unit in _H265_UNITS.items()},
    Codec.MPEG2: {
        0x00: _NalKind.PICTURE_HEADER,
        **dict.fromkeys(range(0x01, 0xB0), _NalKind.SLICE),
        0xB2: _NalKind.USER_DATA,
        0xB3: _NalKind.SEQUENCE_HEADER,
    },
}


def scan(codec: Codec, head: bytes) -> PictureHeader:
    shape, time_us, is_key = None, None, False
    units, header_bytes = _UNITS[codec], 2 if codec is Codec.H265 else 1
    for at in _unit_starts(head):
        unit, start = units.get(head[at]), at + header_bytes
        if unit is None:
            continue
        if unit is _NalKind.SLICE or unit is _NalKind.KEY_SLICE:
            return PictureHeader(shape, time_us, is_key or unit is _NalKind.KEY_SLICE, True)
        if unit is _NalKind.SEI:
            for kind, message in _sei_messages(_payload(head, start, _MAX_SEI_BYTES)):
                if kind == st0604.USER_DATA_SEI and time_us is None:
                    time_us = st0604.read_time(message)
                # Open-GOP and intra-refresh H.264 has no IDR picture after its first.
                is_key |= kind == _RECOVERY_POINT_SEI and codec is Codec.H264
        elif unit is _NalKind.SPS:
            shape = shape or sps.image_shape(codec, _payload(head, start, sps.MAX_BYTES))
        elif unit is _NalKind.USER_DATA and time_us is None:
            time_us = st0604.read_time(head[start : start + 28])
        elif unit is _NalKind.SEQUENCE_HEADER and start + 3 <= len(head):
            columns, rows = divmod(int.from_bytes(head[start : start + 3]), 4096)
            shape = (rows, columns) if rows and columns else None
        elif unit is _NalKind.PICTURE_HEADER and start + 2 <= len(head):
            is_key = head[start + 1] >> 3 & 7 == _MPEG2_INTRA
    return PictureHeader(shape, time_us, is_key, False)


class SuffixScanner:
    """Finds an ST 0604 time after the slices of one H.265 picture, which comes in pieces."""

    def __init__(self) -> None:
        self._rest = b""
        self._units_left = _MAX_UNITS

    def feed(self, piece: bytes) -> int | None:
        data = self._rest + piece
        self._rest = data[1 - len(_SUFFIX_SEI) :]
        at = data.find(_SUFFIX_SEI)
        while at >= 0 and self._units_left:
            self._units_left -= 1
            start = at + len(_SUFFIX_SEI) + 1
            unit = _payload(data, start, _MAX_SUFFIX_BYTES)
            for kind, message in _sei_messages(unit):
                time_us = st0604.read_time(message) if kind == st0604.USER_DATA_SEI else None
                if time_us is not None:
                    return time_us
            if start + len(unit) >= len(data):  # it may go on in the next piece
                self._rest = data[at:]
            at = data.find(_SUFFIX_SEI, start)
        return None


def sniff(head: bytes) -> Codec | None:
    """The codec of an access unit, or None if this one does not settle it."""
    if not head.startswith((START_CODE, b"\x00" + START_CODE)):
        return None
    for at in _unit_starts(head):
        first, second = head[at], head[at + 1 : at + 2]
        if first in (0xB3, 0xB5, 0xB8):  # sequence, extension, group: no NAL unit has the top bit
            return Codec.MPEG2
        if first in (0x40, 0x42, 0x44, 0x46, 0x4E) and b"\x01" <= second <= b"\x07":
            return Codec.H265  # parameter sets, delimiter or SEI, in the base layer
        if first in (0x06, 0x09, 0x27, 0x47, 0x67) and (first != 0x06 or second != b"\x01"):
            return Codec.H264
        if first not in (0x00, 0x06):  # these two could open a picture in either of two codecs
            break
    return None


def _unit_starts(head: bytes) -> Iterator[int]:
    at = 0
    for _ in range(_MAX_UNITS):
        at = head.find(START_CODE, at, len(head) - 1) + len(START_CODE)
        if at < len(START_CODE):
            return
        yield at


def _payload(head: bytes, start: int, most: int) -> bytes:
    end = head.find(START_CODE, start, start + most)
    return bytes(head[start : end if end >= 0 else start + most])


def _sei_messages(unit: bytes) -> Iterator[tuple[int, bytes]]:
    payload, at = unescape(unit), 0
    for _ in range(_MAX_MESSAGES):
        if not (header := _SEI_HEADER.match(payload, at)):
            return
        at = header.end() + sum(header[2])
        yield sum(header[1]), payload[header.end() : at]
