"""What the video codecs share: start codes, emulation prevention and Exp-Golomb numbers."""

import re
from enum import StrEnum

from rangefeed.codecs.faults import DecodeError

START_CODE = b"\x00\x00\x01"
_EMULATES_START_CODE = re.compile(rb"\x00\x00(?=[\x00-\x03])")


class Codec(StrEnum):
    """The values are FFmpeg's decoder names."""

    H264 = "h264"
    H265 = "hevc"
    MPEG2 = "mpeg2video"


STREAM_TYPES = {0x01: Codec.MPEG2, 0x02: Codec.MPEG2, 0x1B: Codec.H264, 0x24: Codec.H265}


def escape(payload: bytes) -> bytes:
    return _EMULATES_START_CODE.sub(b"\x00\x00\x03", payload)


def unescape(unit: bytes) -> bytes:
    return unit.replace(b"\x00\x00\x03", b"\x00\x00")


class BitReader:
    def __init__(self, payload: bytes) -> None:
        self._bits = int.from_bytes(payload)
        self._left = 8 * len(payload)

    def u(self, count: int) -> int:
        if count > self._left:
            raise DecodeError("a parameter set is cut short")
        self._left -= count
        value = self._bits >> self._left
        self._bits -= value << self._left
        return value

    def ue(self, maximum: int = 2**32) -> int:
        zeros = self._left - self._bits.bit_length()
        value = self.u(2 * zeros + 1) - 1
        if value > maximum:
            raise DecodeError("a number in a parameter set is out of range")
        return value

    def se(self) -> int:
        code = self.ue()
        return (code + 1) // 2 if code % 2 else -code // 2
