"""What the first bytes of a coded picture tell: its size, its time and whether it is a key."""

from rangefeed.codecs.video.access_unit import PictureHeader, SuffixScanner, scan, sniff
from rangefeed.codecs.video.bitstream import STREAM_TYPES, Codec
from rangefeed.codecs.video.st0604 import encode_time_sei

__all__ = [
    "STREAM_TYPES",
    "Codec",
    "PictureHeader",
    "SuffixScanner",
    "encode_time_sei",
    "scan",
    "sniff",
]
