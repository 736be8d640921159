"""Reads the size, time and kind of a coded picture from its headers, without decoding it.

The codecs are H.264, H.265 and MPEG-2. Read the modules in this order:

    bitstream.py    start codes and emulation prevention
    access_unit.py  walks the units of one picture
    sps.py          the image size, from a sequence parameter set
    st0604.py       the MISB time stamp, from user data
"""

from rangefeed.codecs.video.access_unit import scan, sniff
from rangefeed.codecs.video.bitstream import STREAM_TYPES, Codec
from rangefeed.codecs.video.st0604 import encode_time_sei

__all__ = ["STREAM_TYPES", "Codec", "encode_time_sei", "scan", "sniff"]
