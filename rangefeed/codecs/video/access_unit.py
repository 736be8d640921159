"""Reads the headers of an access unit: one coded picture, with whatever describes it.

In the byte stream format (Annex B of H.264 and H.265), each NAL unit follows a start code, and
its first byte gives its type:

    codec  nal_unit_type  slice  key slice      SPS  SEI
    H.264  bits 0x1F      1, 2   5 (IDR)        7    6
    H.265  bits 0x7E      0-9    16-21 (IRAP)   33   39 before the slices, 40 after them

H.264's NAL header is that one byte, and H.265's is two. A unit of supplemental enhancement
information (SEI) holds messages, one of which may be the ST 0604 time.

In MPEG-2, the byte after the start code is the type:

    0xB3       sequence header: the width and the height, in 12 bits each
    0x00       picture header: 10 bits of temporal_reference, then 3 of picture_coding_type
    0xB2       user data, which may be the ST 0604 time
    0x01-0xAF  slice

The slices are nearly all of a picture's bytes, and `scan` stops at the first. Only H.265 can put
its time after them, where `SuffixScanner` looks for it.
"""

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
_RECOVERY_POINT_SEI = 6  # a payloadType
_MPEG2_PICTURE, _MPEG2_LAST_SLICE, _MPEG2_USER_DATA, _MPEG2_SEQUENCE = 0x00, 0xAF, 0xB2, 0xB3
_MPEG2_INTRA = 1  # a picture_coding_type
# An SEI message opens with its type and its size. Each is the sum of a run of 0xFF and one byte.
_SEI_HEADER = re.compile(rb"(\xff*+.)(\xff*+.)", re.DOTALL)


class PictureHeader(NamedTuple):
    """What the headers of one coded picture say about it.

    Until `reached_slice` is true, more bytes of the same access unit may change the other fields.
    """

    shape: tuple[int, int] | None = None  # (rows, columns)
    time_us: int | None = None
    is_key: bool = False  # decoding can start at this picture
    reached_slice: bool = False


class _Nal(Enum):
    """The kinds of NAL unit that `scan` acts on."""

    SLICE = auto()
    KEY_SLICE = auto()
    SPS = auto()
    SEI = auto()


_H264_TYPES = {1: _Nal.SLICE, 2: _Nal.SLICE, 5: _Nal.KEY_SLICE, 6: _Nal.SEI, 7: _Nal.SPS}
_H265_TYPES = {33: _Nal.SPS, 39: _Nal.SEI} | dict.fromkeys(range(10), _Nal.SLICE)
_H265_TYPES |= dict.fromkeys(range(16, 22), _Nal.KEY_SLICE)
# The same, by the first byte of the NAL header. In H.264 that also holds any nal_ref_idc.
_H264_KINDS = {ref << 5 | code: kind for code, kind in _H264_TYPES.items() for ref in range(4)}
_H265_KINDS = {code << 1: kind for code, kind in _H265_TYPES.items()}


def scan(codec: Codec, head: bytes) -> PictureHeader:
    """Reads the start of an access unit, as far as its first slice or the end of `head`."""
    if codec is Codec.MPEG2:
        return _scan_mpeg2(head)
    shape, time_us, is_key = None, None, False
    kinds, header_bytes = (_H265_KINDS, 2) if codec is Codec.H265 else (_H264_KINDS, 1)
    for at in _unit_starts(head):
        kind, start = kinds.get(head[at]), at + header_bytes
        if kind is None:
            continue
        if kind is _Nal.SLICE or kind is _Nal.KEY_SLICE:
            return PictureHeader(shape, time_us, is_key or kind is _Nal.KEY_SLICE, True)
        if kind is _Nal.SPS:
            shape = shape or sps.image_shape(codec, _payload(head, start, sps.MAX_BYTES))
            continue
        for payload_type, message in _sei_messages(_payload(head, start, _MAX_SEI_BYTES)):
            if payload_type == st0604.USER_DATA_SEI and time_us is None:
                time_us = st0604.read_time(message)
            # A recovery point counts as a key frame, since H.264 with open groups of pictures or
            # intra refresh may have no IDR picture after its first.
            is_key |= payload_type == _RECOVERY_POINT_SEI and codec is Codec.H264
    return PictureHeader(shape, time_us, is_key, False)


def _scan_mpeg2(head: bytes) -> PictureHeader:
    shape, time_us, is_key = None, None, False
    for at in _unit_starts(head):
        code, start = head[at], at + 1
        if _MPEG2_PICTURE < code <= _MPEG2_LAST_SLICE:
            return PictureHeader(shape, time_us, is_key, True)
        if code == _MPEG2_USER_DATA and time_us is None:
            time_us = st0604.read_time(head[start : start + st0604.MESSAGE_BYTES])
        elif code == _MPEG2_SEQUENCE and start + 3 <= len(head):
            columns, rows = divmod(int.from_bytes(head[start : start + 3]), 2**12)
            shape = (rows, columns) if rows and columns else None
        elif code == _MPEG2_PICTURE and start + 2 <= len(head):
            is_key = head[start + 1] >> 3 & 7 == _MPEG2_INTRA
    return PictureHeader(shape, time_us, is_key, False)


class SuffixScanner:
    """Finds an ST 0604 time in the suffix SEI of one H.265 picture, which arrives in pieces."""

    def __init__(self) -> None:
        self._rest = b""  # the end of the last piece, where a suffix SEI may have begun
        self._units_left = _MAX_UNITS

    def feed(self, piece: bytes) -> int | None:
        """Takes the picture's next bytes, and returns the time in microseconds if they hold it."""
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
    """Returns the codec of an access unit, or None if its first units do not settle that."""
    if not head.startswith((START_CODE, b"\x00" + START_CODE)):
        return None
    for at in _unit_starts(head):
        first, second = head[at], head[at + 1 : at + 2]
        # A sequence, extension or group start code. No NAL header has its top bit set.
        if first in (0xB3, 0xB5, 0xB8):
            return Codec.MPEG2
        # A parameter set, access unit delimiter or SEI, in the base layer.
        if first in (0x40, 0x42, 0x44, 0x46, 0x4E) and b"\x01" <= second <= b"\x07":
            return Codec.H265
        # An SEI, access unit delimiter or SPS. But 06 01 could also be an H.265 slice.
        if first in (0x06, 0x09, 0x27, 0x47, 0x67) and (first != 0x06 or second != b"\x01"):
            return Codec.H264
        if first not in (0x00, 0x06):  # each of these fits two codecs, so the next unit decides
            break
    return None


def _unit_starts(head: bytes) -> Iterator[int]:
    """Yields the index of the byte after each start code."""
    at = 0
    for _ in range(_MAX_UNITS):
        at = head.find(START_CODE, at, len(head) - 1) + len(START_CODE)
        if at < len(START_CODE):
            return
        yield at


def _payload(head: bytes, start: int, most: int) -> bytes:
    """Returns the bytes from `start` to the next start code, or `most` bytes if that is fewer."""
    end = head.find(START_CODE, start, start + most)
    return bytes(head[start : end if end >= 0 else start + most])


def _sei_messages(unit: bytes) -> Iterator[tuple[int, bytes]]:
    """Yields the payloadType and the payload of each message in an SEI unit."""
    payload, at = unescape(unit), 0
    for _ in range(_MAX_MESSAGES):
        if not (header := _SEI_HEADER.match(payload, at)):
            return
        at = header.end() + sum(header[2])
        yield sum(header[1]), payload[header.end() : at]
