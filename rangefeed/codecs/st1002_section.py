"""The section pack of MISB ST 1002.2: one strip of a range image (§6.4.1, Table 4).

A section is the value of tag 20 in a Range Image Local Set. It is a variable-length pack: its items
have no tags, and each is a BER length followed by a value. They come in this order:

    section number X   BER-OID         where the strip belongs, counted from 1 (§6.4.1.1)
    section number Y   BER-OID         one of the two is always 1 (ST 1002.1-11)
    ranges             ST 1303 array   rows × columns, in metres, less the plane (§6.4.1.2)
    uncertainties      ST 1303 array   each range's standard deviation, or no bytes (§6.4.1.3)
    plane a            float           the plane's slope from row to row (§6.4.1.4)
    plane b            float           its slope from column to column
    plane c            float           its constant; a pack with no plane ends before a

Plane subtraction (§7) is the standard's only compression. Seen from the air, a strip of ground is
close to a tilted plane. So the producer fits a plane to the strip's valid ranges by least squares
(§7.1, Equation 8; see `geometry/plane.py`), and sends what is left when it is subtracted. Those
residuals span far less than the ranges do, so IMAP needs fewer bytes for the same precision. The
reader adds the plane back (§7.2, Equation 10; see `pipeline/frames/strips.py`):

    range[i, j] = residual[i, j] + a × i + b × j + c

Here i is the row and j the column, both counted from 1 within the section (Equations 6 and 7).
Uncertainties have no plane. In either array, NaN marks a pixel with no reliable value.

A worked example, of 40 bytes:

    01 01                 | section number X: a length of 1, and the number 1
    01 02                 | section number Y is 2, so this is the second strip
    13                    | the ranges take 19 bytes:
       02 02 03           |     2 dimensions: 2 rows and 3 columns
       01 02              |     1 byte an element, by algorithm 2 (IMAP)
       BF800000 3F800000  |     between -1.0 and 1.0, so a residual is -1 + code / 64
       50 20 50           |     row 1:  0.25  -0.5   0.25
       40 40 D0           |     row 2:  0      0     NaN
    00                    | no uncertainties
    04 40000000           | a = 2.0
    04 3F000000           | b = 0.5
    04 447A0000           | c = 1000.0

The first pixel is 0.25 + 2 × 1 + 0.5 × 1 + 1000 metres away, and the whole strip is:

    1002.75  1002.5  1003.75
    1004.5   1005    NaN

Producers differ, and we read more than the standard allows. A pack may end after its ranges or any
later item, and a plane term that is left out is 0. A term may be a float of two bytes. An array may
begin with a second copy of its length, as the stanag4609 library writes it. Sections may be
numbered from 0, and bytes after the plane are ignored.

A frame may have thousands of sections. So a kernel (a compiled loop, see `compiled.py`) checks each
one, and Python keeps little more than its bytes, in a `Section`. When the pixels are needed,
`read_pack` reads the pack again.
"""

import math
from typing import NamedTuple

import numpy as np

from rangefeed.codecs import klv, st1303
from rangefeed.codecs.faults import DecodeError, Fault
from rangefeed.codecs.klv import Buffer, Octets, float_at, length_at, oid_at
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st1303 import IMAP, ArrayHeader, empty_header, read_header
from rangefeed.compiled import kernel, kernel_part

_FINGERPRINT_BYTES = 4096
_NO_LIMITS = Limits(pixels=2**53, patches=2**53)  # for a pack that has already passed the real ones

# The items of a pack, by position. The plane's three terms come last.
_X, _Y, _RANGES, _SIGMAS, _PLANE, _ITEMS = 0, 1, 2, 3, 4, 7

# These share `ArrayHeader.error_code` with ST 1303's own errors, which are positive.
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
    """A checked section pack: its bytes, and what the assembler must know without decoding it."""

    number: tuple[int, int]  # X, Y
    shape: tuple[int, int]  # rows, columns
    pack: Octets
    has_sigma: bool
    has_plane: bool
    has_negative_sigma: bool  # its IMAP minimum is below zero, against ST 1002.1-14
    # Each array's IMAP step in metres. It is 0 for another algorithm, and infinity for an array
    # that is absent, or has no step because its bounds are equal or it holds no numbers.
    range_step: float
    sigma_step: float
    fingerprint: int  # a CRC of its start, to tell a duplicate from other data of the same time


class SectionPack(NamedTuple):
    """The items of a section pack as a kernel reads them, with the arrays left where they lie."""

    x: int
    y: int
    range: ArrayHeader  # also carries the error of a pack that cannot be read at all
    sigma: ArrayHeader  # `element_bytes` is 0 if there are no uncertainties
    plane: tuple[float, float, float]  # a, b, c


def decode(item: Buffer, limits: Limits, faults: list[Fault]) -> Section:
    """Checks a section pack, and raises `DecodeError` if its ranges cannot be read.

    A bad uncertainty array costs only the uncertainties, and adds to `faults`.
    """
    pack = np.frombuffer(item, np.uint8)
    number, shape, flags, steps, is_checked = _summarise(pack, limits.pixels)
    if not is_checked:  # the slow way: an error to put into words, or an algorithm other than IMAP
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
    """Returns a section's residuals, its uncertainties if it has any, and its plane's a, b, c."""
    _, _, ranges, sigma, plane = read_pack(section.pack, _NO_LIMITS.pixels)
    sigmas = _parse_array(section.pack, sigma, _NO_LIMITS) if section.has_sigma else None
    return _parse_array(section.pack, ranges, _NO_LIMITS), sigmas, plane


def _parse_array(pack: Octets, header: ArrayHeader, limits: Limits) -> st1303.Array:
    """Returns one of a pack's two arrays, or raises the error that the kernel found in it."""
    if header.error_code in _ERRORS:
        raise DecodeError(_ERRORS[header.error_code].format(header.error_value))
    array = st1303.array_at(pack.data, header, limits)
    if not array.holds_floats:  # §6.4.1.2, Note B
        raise DecodeError(f"an ST 1002 array has floats of {array.element_bytes} bytes")
    return array


@kernel_part
def _bad_pack(error_code: int, number: int) -> SectionPack:
    return SectionPack(0, 0, empty_header(error_code, number), empty_header(0, 0), (0.0, 0.0, 0.0))


@kernel_part
def _read_2d_header(pack: Octets, start: int, end: int, max_pixels: int) -> ArrayHeader:
    header = read_header(pack, start, end, max_pixels)
    return header if header.error_code or header.rank == 2 else empty_header(_RANK, header.rank)


@kernel("uint8[1] int64")
def read_pack(pack: Octets, max_pixels: int) -> SectionPack:
    """Finds the items of a pack, and reads all of them but the arrays' elements."""
    starts, ends, at = np.zeros(_ITEMS, np.int64), np.zeros(_ITEMS, np.int64), 0
    for item in range(_ITEMS):
        if at == len(pack):  # the items that a short pack leaves out keep a length of zero
            if item <= _RANGES:
                return _bad_pack(_SHORT, 0)
            break
        length, at = length_at(pack, at, len(pack))
        if not 0 <= length <= len(pack) - at:
            return _bad_pack(_OVERRUN, 0)
        starts[item], ends[item], at = at, at + length, at + length
    x, y = oid_at(pack, starts[_X], ends[_X])[0], oid_at(pack, starts[_Y], ends[_Y])[0]
    if min(x, y) < 0:  # ST 1002.1-10
        return _bad_pack(_NUMBER, 0)
    ranges = _read_2d_header(pack, starts[_RANGES], ends[_RANGES], max_pixels)
    plane, sigma = np.zeros(3), empty_header(0, 0)
    for term in range(0 if ranges.error_code else 3):  # an error in the ranges is reported first
        size = ends[_PLANE + term] - starts[_PLANE + term]
        if size and size != 2 and size != 4 and size != 8:
            return _bad_pack(_FLOAT, size)
        plane[term] = float_at(pack, starts[_PLANE + term], size) if size else 0.0
    # Absent uncertainties are sent as 00 (ST 1002.1-15), or as 01 00 if lengths are repeated.
    size = ends[_SIGMAS] - starts[_SIGMAS]
    if size > 1 or (size == 1 and pack[starts[_SIGMAS]]):
        sigma = _read_2d_header(pack, starts[_SIGMAS], ends[_SIGMAS], max_pixels)
    if sigma.element_bytes and (sigma.rows != ranges.rows or sigma.elements != ranges.elements):
        sigma = empty_header(_SHAPE, 0)  # ST 1002.1-13, and Note D of §6.4.1.3
    return SectionPack(x, y, ranges, sigma, (plane[0], plane[1], plane[2]))


@kernel_part
def _step(header: ArrayHeader) -> float:
    """Returns an array's IMAP step, as `Section` holds it."""
    if header.element_bytes and header.algorithm != IMAP:
        return 0.0
    return header.step if header.step else math.inf


@kernel("uint8[1] int64")
def _summarise(
    pack: Octets, max_pixels: int
) -> tuple[tuple[int, int], tuple[int, int], tuple[bool, bool, bool], tuple[float, float], bool]:
    """Returns the fields of a `Section`, and whether the pack needs no further checks.

    It needs none if it has no error and its arrays are IMAP, whose size `read_header` verifies.
    """
    x, y, ranges, sigma, (a, b, c) = read_pack(pack, max_pixels)
    shape = (ranges.rows, ranges.elements // max(ranges.rows, 1))
    flags = (sigma.element_bytes > 0, a != 0 or b != 0 or c != 0, sigma.origin < 0)
    steps = (_step(ranges), _step(sigma))
    is_checked = not (ranges.error_code or sigma.error_code) and min(steps) > 0
    return (x, y), shape, flags, steps, is_checked
