"""Encodes the simulated pictures as H.264, with ST 0604 time stamps."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.video import Codec, encode_time_sei

# A start code, and the header of a NAL unit of type 1 or 5 (a slice) with any nal_ref_idc.
_FIRST_SLICE = re.compile(rb"\x00?\x00\x00\x01[\x01\x21\x41\x61\x25\x45\x65]")


class AccessUnit(NamedTuple):
    """One coded picture, with its presentation and decoding times counted in frames."""

    data: bytes
    pts: int
    dts: int


class VideoEncoder:
    """Runs x264, with a key frame every second, and adds a time stamp SEI to each picture."""

    def __init__(self, shape: tuple[int, int], rate: float, b_frames: int = 0) -> None:
        self._times: dict[int, int | None] = {}  # by PTS, for pictures still in the encoder
        self._count = 0
        self._context = context = av.CodecContext.create("libx264", "w")
        context.height, context.width = shape
        context.pix_fmt = "yuv420p"
        context.framerate = Fraction(rate).limit_denominator(1001)
        context.time_base = 1 / context.framerate
        settings = f"aud=1:keyint={max(1, round(rate))}:bframes={b_frames}:b-adapt=0:threads=1"
        context.options = {"preset": "ultrafast", "tune": "zerolatency", "x264-params": settings}

    def encode(self, rgb: NDArray[np.uint8], time_us: int | None) -> Iterator[AccessUnit]:
        """Takes a rows × columns × 3 picture, and yields the access units that are ready.

        With B-frames they come out later, and in another order. A `time_us` of None adds no stamp.
        """
        frame = av.VideoFrame.from_ndarray(rgb, format="rgb24")
        frame.pts, self._times[self._count] = self._count, time_us
        self._count += 1
        return self._units(frame)

    def flush(self) -> Iterator[AccessUnit]:
        """Yields the access units that the encoder still holds."""
        return self._units(None)

    def _units(self, frame: av.VideoFrame | None) -> Iterator[AccessUnit]:
        for packet in self._context.encode(frame):
            data, pts = bytes(packet), packet.pts or 0
            time_us = self._times.pop(pts)
            if time_us is not None and (first_slice := _FIRST_SLICE.search(data)):
                at = first_slice.start()  # an SEI must come before its picture's slices
                data = data[:at] + encode_time_sei(Codec.H264, time_us) + data[at:]
            yield AccessUnit(data, pts, packet.dts or 0)
