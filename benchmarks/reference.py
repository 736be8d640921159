"""Builds the reference frame: 512 × 512, 8 strips, plane fit, 2-byte range and 1-byte sigma."""

from functools import cache

import numpy as np

from rangefeed.codecs import st1002, st1202
from rangefeed.codecs.mpegts import psi
from rangefeed.codecs.mpegts.mux import Muxer, klv_stream
from rangefeed.pipeline.frames.encoder import Encoding, section_packs
from rangefeed.simulator.flight import Flight

SHAPE = (512, 512)
START_US = 1_800_000_000_000_000
KLV_PID = 0x101


@cache
def packs(
    shape: tuple[int, int] = SHAPE, strips: int = 8, inner_lengths: bool = False
) -> tuple[bytes, ...]:
    """Returns the section packs of the simulated town. The pond and 1% of the pixels are holes."""
    flight = Flight(shape)
    ranges, sigma = flight.range_image(flight.camera(flight.pose(0)))
    holes = np.random.default_rng(0).random(shape) < 0.01
    ranges[holes] = sigma[holes] = np.nan
    return tuple(section_packs(ranges, sigma, Encoding(strips, inner_lengths=inner_lengths)))


def time_us(index: int) -> int:
    return START_US + 33_333 * index


def packet(
    index: int = 0,
    shape: tuple[int, int] = SHAPE,
    strips: int = 8,
    transform: np.ndarray | None = None,
) -> bytes:
    header = st1002.RangeSet(time_us(index), 3, planar_fit=True, grid=(1, strips))
    if transform is not None:
        header.transformation = st1202.Transformation.from_matrix(transform)
    return st1002.encode(header, packs(shape, strips))


def packet_with_inner_lengths() -> bytes:
    """Returns the reference frame in the form that stanag4609 reads."""
    header = st1002.RangeSet(START_US, 3, planar_fit=True, grid=(1, 8))
    return st1002.encode(header, packs(inner_lengths=True))


def muxer() -> Muxer:
    return Muxer(psi.Program(1, 0x1000, 0x1FFF, (klv_stream(KLV_PID, synchronous=True),)))


def transport(frames: int, shape: tuple[int, int] = SHAPE, strips: int = 8) -> bytes:
    mux = muxer()
    return b"".join(
        mux.tables() + mux.klv(KLV_PID, packet(index, shape, strips), 3000 * index, True)
        for index in range(frames)
    )
