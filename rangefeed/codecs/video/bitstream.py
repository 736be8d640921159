"""What the video codecs share: start codes and emulation prevention.

Coded video is a series of units, each after the start code 00 00 01. H.264 and H.265 call them
network abstraction layer (NAL) units. So that no start code appears inside one, the encoder puts
the emulation prevention byte 03 after any two zero bytes that are followed by 00, 01, 02 or 03.
"""

import re
from enum import StrEnum

START_CODE = b"\x00\x00\x01"
_EMULATES_START_CODE = re.compile(rb"\x00\x00(?=[\x00-\x03])")


class Codec(StrEnum):
    """A video codec that we can read. Each value is the name of FFmpeg's decoder for it."""

    H264 = "h264"
    H265 = "hevc"
    MPEG2 = "mpeg2video"


# By a PMT's stream_type. MPEG-1 video, 0x01, is read as MPEG-2.
STREAM_TYPES = {0x01: Codec.MPEG2, 0x02: Codec.MPEG2, 0x1B: Codec.H264, 0x24: Codec.H265}


def escape(payload: bytes) -> bytes:
    """Inserts emulation prevention bytes."""
    return _EMULATES_START_CODE.sub(b"\x00\x00\x03", payload)


def unescape(unit: bytes) -> bytes:
    """Removes emulation prevention bytes."""
    return unit.replace(b"\x00\x00\x03", b"\x00\x00")
