"""One section pack of an ST 1002 set.

A frame may have thousands, so a kernel reads each and Python keeps little more than its bytes.
Whoever wants its contents has `read_pack` read it again.
"""

import math
from typing import NamedTuple

import numpy as np

from rangefeed.codecs import klv, st1303
from rangefeed.codecs.faults import DecodeError, Fault
from rangefeed.codecs.klv import Buffer, Octets, float_at, length_at, oid_at
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st1303_header import IMAP, ArrayHeader, empty_header, read_header
from rangefeed.compiled import kernel, kernel_part

_FINGERPRINT_BYTES = 4096
_PARTS = 7
_NO_LIMITS = Limits(pixels=2**53, patches=2**53)  # for a pack that has been held to the real ones

# They count down, and those of an array's head count up.
_OVERRUN, _SHORT, _NUMBER, _FLOAT, _RANK, _SHAPE = range(-1, -7, -1)
_ERRORS = {
    _OVERRUN: "a part of an ST 1002 section runs past its end",
    _SHORT: "an ST 1002 section lacks its numbers or its range array",
    _NUMBER: "an ST 1002 section's number is cut short or too long",
    _FLOAT: "a float has {} bytes, not 2, 4 or 8",
    _RANK: "an ST 1002 array has {} dimensions, not 2",
    _SHAPE: "its shape is not that of the ranges",
}


class Section(NamedTuple):
    number: tuple[int, int]  # X, Y
    shape: tuple[int, int]
    pack: Octets
    has_sigma: bool
    has_plane: bool
    has_negative_sigma: bool  # by its bounds
    # IMAP steps in metres: 0 for an array that is coded otherwise, infinity if it tells of none.
    range_step: float
    sigma_step: float
    fingerprint: int  # tells a repeat from other data under the same time stamp


class SectionPack(NamedTuple):
    x: int
    y: int
    range: ArrayHeader  # which holds any problem of the whole pack, too
    sigma: ArrayHeader  # with elements of no bytes, if there is none
    plane: tuple[float, float, float]


def decode(item: Buffer, limits: Limits, faults: list[Fault]) -> Section:
    """Raises if it is of no use. A bad uncertainty array only adds to `faults`."""
    pack = np.frombuffer(item, np.uint8)
    number, shape, flags, steps, is_checked = _summarise(pack, limits.pixels)
    if not is_checked:
        whole = read_pack(pack, limits.pixels)
        _parse_array(pack, whole.range, limits)
        try:
            if whole.sigma.error_code or whole.sigma.element_bytes:
                _parse_array(pack, whole.sigma, limits)
        except DecodeError as error:
            faults.append(Fault(error.fault.reason, f"uncertainty is left out: {error}"))
            flags, steps = (False, flags[1], False), (steps[0], math.inf)
    return Section(number, shape, pack, *flags, *steps, klv.crc(item[:_FINGERPRINT_BYTES]))


def parse_contents(
    section: Section,
) -> tuple[st1303.Array, st1303.Array | None, tuple[float, float, float]]:
    """Its ranges, its uncertainties and its plane."""
    _, _, ranges, sigma, plane = read_pack(section.pack, _NO_LIMITS.pixels)
    errors = _parse_array(section.pack, sigma, _NO_LIMITS) if section.has_sigma else None
    return _parse_array(section.pack, ranges, _NO_LIMITS), errors, plane


def _parse_array(pack: Octets, header: ArrayHeader, limits: Limits) -> st1303.Array:
    if header.error_code in _ERRORS:
        raise DecodeError(_ERRORS[header.error_code].format(header.number))
    array = st1303.array_at(pack.data, header, limits)
    if not array.holds_floats:
        raise DecodeError(f"an ST 1002 array has floats of {array.element_bytes} bytes")
    return array


@kernel_part
def _no_pack(error_code: int, number: int) -> SectionPack:
    return SectionPack(0, 0, empty_header(error_code, number), empty_header(0, 0), (0.0, 0.0, 0.0))


@kernel_part
def _read_2d_header(pack: Octets, start: int, end: int, max_pixels: int) -> ArrayHeader:
    header = read_header(pack, start, end, max_pixels)
    return header if header.error_code or header.rank == 2 else empty_header(_RANK, header.rank)


@kernel("uint8[1] int64")
def read_pack(pack: Octets, max_pixels: int) -> SectionPack:
    starts, ends, at = np.zeros(_PARTS, np.int64), np.zeros(_PARTS, np.int64), 0
    for part in range(_PARTS):
        if at == len(pack):  # a pack may end early
            if part < 3:
                return _no_pack(_SHORT, 0)
            break
        length, at = length_at(pack, at, len(pack))
        if not 0 <= length <= len(pack) - at:
            return _no_pack(_OVERRUN, 0)
        starts[part], ends[part], at = at, at + length, at + length
    x, y = oid_at(pack, starts[0], ends[0])[0], oid_at(pack, starts[1], ends[1])[0]
    if min(x, y) < 0:
        return _no_pack(_NUMBER, 0)
    ranges, sigma = _read_2d_header(pack, starts[2], ends[2], max_pixels), empty_header(0, 0)
    plane = np.zeros(3)
    for term in range(0 if ranges.error_code else 3):
        size = ends[4 + term] - starts[4 + term]
        if size and size != 2 and size != 4 and size != 8:
            return _no_pack(_FLOAT, size)
        plane[term] = float_at(pack, starts[4 + term], size) if size else 0.0
    size = ends[3] - starts[3]
    if size > 1 or (size == 1 and pack[starts[3]]):  # a lone zero is an inner length
        sigma = _read_2d_header(pack, starts[3], ends[3], max_pixels)
    if sigma.element_bytes and (sigma.rows != ranges.rows or sigma.elements != ranges.elements):
        sigma = empty_header(_SHAPE, 0)
    return SectionPack(x, y, ranges, sigma, (plane[0], plane[1], plane[2]))


@kernel_part
def _step(header: ArrayHeader) -> float:
    if header.element_bytes and header.algorithm != IMAP:
        return 0.0
    return header.step if header.step else math.inf


@kernel("uint8[1] int64")
def _summarise(
    pack: Octets, max_pixels: int
) -> tuple[tuple[int, int], tuple[int, int], tuple[bool, bool, bool], tuple[float, float], bool]:
    """What a `Section` holds, and whether the pack is sound with nothing left to look into."""
    x, y, ranges, sigma, (a, b, c) = read_pack(pack, max_pixels)
    shape = (ranges.rows, ranges.elements // max(ranges.rows, 1))
    flags = (sigma.element_bytes > 0, a != 0 or b != 0 or c != 0, sigma.origin < 0)
    steps = (_step(ranges), _step(sigma))
    return (
        (x, y),
        shape,
        flags,
        steps,
        not (ranges.error_code or sigma.error_code) and min(steps) > 0,
    )
