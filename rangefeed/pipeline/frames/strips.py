"""Puts a frame's sections in their places, and decodes them into metres.

ST 1002.2 cuts an image into strips that span its whole width or its whole height, and may differ in
the other dimension (§6.4, ST 1002.1-09). Sections are numbered (X, Y) from the top left (§6.4.1.1):

    horizontal: 1 section in X, 3 in Y        vertical: 3 sections in X, 1 in Y
    +--------------------------+              +--------+------+----------+
    |          (1, 1)          |              |        |      |          |
    +--------------------------+              |        |      |          |
    |          (1, 2)          |              | (1, 1) |(2, 1)|  (3, 1)  |
    +--------------------------+              |        |      |          |
    |          (1, 3)          |              |        |      |          |
    +--------------------------+              +--------+------+----------+

The diagram follows the standard's text. Its Figures 8 and 9 label the same sections (row, column),
which is the other way round, and producers may follow either. So the two counts decide the
direction, and whichever number varies decides the order.

`StripLayout` works out the places. `render` then reverses the producer's two steps, the IMAP
mapping (ST 1201.5 §7.2.2) and the plane subtraction (ST 1002.2 §7.2, Equation 10):

    range[i, j] = origin + code[i, j] × step + a × i + b × j + c

with row i and column j counted from 1 within the section. Nearly every array is IMAP of one to
three bytes, and a kernel decodes those in one pass, from the packet straight into the frame. Any
other array goes through NumPy.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.faults import DecodeError, Reason
from rangefeed.codecs.klv import Octets
from rangefeed.codecs.st1002_section import Section, parse_contents, read_pack
from rangefeed.codecs.st1303 import IMAP, Array, ArrayHeader
from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.plane import Plane, surface
from rangefeed.geometry.projective import Shape
from rangefeed.geometry.sensor import Image

XY = tuple[int, int]  # a section's number, or a count of sections
Images = tuple[Image, Image | None]  # ranges and sigmas
Strip = tuple[slice, Section | None]  # its rows or columns, and its section if that came

_NO_PLANE = (0.0, 0.0, 0.0)
_NEITHER, _NO_CONTENTS = (False, False), (None, None, _NO_PLANE)
_NO_IMAGE = np.empty((0, 0), np.float32)
_MAX_CODE_BYTES = 3  # longer codes are finer than float32, and rare
_LEAST_STEP, _SAFE_METRES = 1e-30, 1e38  # safely within the range of float32
# Sums in float32 are twice as quick as in float64, and err by up to 1.5 units in the last place.
# That is under a fifth of the IMAP step as long as the terms add up to less than this many steps.
_FLOAT32_STEPS = 2**20


@dataclass(frozen=True)
class StripLayout:
    """The sizes of a frame's strips, and from those, where each one goes.

    A section says nothing of its offset, which is the sum of the sizes before it. So a frame that
    lacks a section can be placed only with the sizes that earlier frames showed.
    """

    grid: XY  # the number of sections in each direction
    shapes: Mapping[XY, Shape]  # by section number; some may not be known

    @property
    def count(self) -> int:
        return self.grid[0] * self.grid[1]

    @property
    def is_whole(self) -> bool:
        """Whether every strip's size is known."""
        return len(self.shapes) == self.count

    @property
    def is_vertical(self) -> bool:
        return self.grid[0] > 1

    def merged_with(self, earlier: "StripLayout | None") -> "StripLayout":
        """Returns this layout with unknown sizes taken from an earlier one, if the two agree."""
        if earlier and earlier == self:
            return earlier  # whose `placement` is already cached
        if earlier is None or earlier.grid != self.grid or self.is_whole:
            return self
        shapes = {**earlier.shapes, **self.shapes}
        agrees = all(shapes[number] == shape for number, shape in earlier.shapes.items())
        return StripLayout(self.grid, shapes) if agrees and len(shapes) <= self.count else self

    @cached_property
    def placement(self) -> tuple[Shape, dict[XY, slice]]:
        """The frame's shape, and the rows or columns that each strip covers, in order.

        Raises `DecodeError` if the sections are not the strips of one image.
        """
        if min(self.grid) > 1:  # ST 1002.1-09
            raise _bad_layout(f"{self.grid[0]} × {self.grid[1]} sections are not strips")
        numbers = sorted(self.shapes)  # ST 1002.1-12
        # One number must count the strips, from 1 or from 0, while the other stays 1 or 0.
        xs, ys = (sorted({number[axis] for number in numbers}) for axis in (0, 1))
        varying, fixed = (xs, ys) if len(xs) > 1 else (ys, xs)
        counted = varying[0] <= 1 and varying[-1] - varying[0] == self.count - 1
        if not counted or fixed not in ([0], [1]):
            raise _bad_layout(f"section numbers {numbers[:8]} do not count {self.count} strips")

        along = int(self.is_vertical)  # the axis along which the strips follow each other
        breadths = {shape[1 - along] for shape in self.shapes.values()}
        if len(breadths) > 1:
            raise _bad_layout(f"strips differ in {'height' if along else 'width'}")
        spans, end = {}, 0
        for number in numbers:
            spans[number] = slice(end, end := end + self.shapes[number][along])
        breadth = breadths.pop()
        return ((breadth, end) if along else (end, breadth)), spans


def _bad_layout(detail: str) -> DecodeError:
    return DecodeError(detail, Reason.BAD_LAYOUT)


def render(
    strips: Iterable[Strip], shape: tuple[int, int], vertical: bool, has_sigma: bool, swap: bool
) -> Images:
    """Decodes strips into a float32 range image and, with `has_sigma`, an uncertainty image.

    A missing strip is NaN, as is a special IMAP value, a number too large for float32, and a
    negative sigma. With `swap`, a plane's `a` goes with the column and its `b` with the row.
    """
    ranges = np.empty(shape, np.float32)
    sigma = np.empty(shape, np.float32) if has_sigma else _NO_IMAGE
    for span, section in strips:
        top, left = (0, span.start) if vertical else (span.start, 0)
        done = _write_pack(section.pack, top, left, swap, ranges, sigma) if section else _NEITHER
        if done[0] and (done[1] or not has_sigma):
            continue
        # The section is missing, or has an array that the kernel leaves to NumPy.
        place = np.s_[:, span] if vertical else span
        values, sigmas, (a, b, c) = parse_contents(section) if section else _NO_CONTENTS
        if not done[0]:
            _write_numbers(values, (b, a, c) if swap else (a, b, c), ranges[place])
        if has_sigma and not done[1]:
            _write_numbers(sigmas, _NO_PLANE, sigma[place])
            sigma[place][sigma[place] < 0] = np.nan
    return ranges, sigma if has_sigma else None


def finest_step(steps: Iterable[float]) -> float | None:
    """Returns the smallest IMAP step of some sections; None if one is not IMAP, or none has one."""
    step = min(steps, default=0.0)
    return step if 0 < step < math.inf else None


def _write_numbers(array: Array | None, plane: Plane, out: Image) -> None:
    """Writes an array of any algorithm, plus its plane, to `out`; or NaN if there is no array."""
    if array is None:
        out.fill(np.nan)
        return
    if array.shape != out.shape:
        raise ValueError("a strip does not fit its place")
    with np.errstate(over="ignore", invalid="ignore"):
        out[...] = array.floats() + surface(plane, out.shape) if any(plane) else array.floats()
    out[np.isinf(out)] = np.nan


@kernel("uint8[1] int64 int64 boolean out:float32[2] out:float32[2]")
def _write_pack(
    pack: Octets, top: int, left: int, swap: bool, ranges: Image, sigma: Image
) -> tuple[bool, bool]:
    """Writes a pack's ranges and sigmas at (top, left), and returns whether it wrote each."""
    _, _, values, sigmas, (a, b, c) = read_pack(pack, ranges.size)
    plane = (b, a, c) if swap else (a, b, c)
    return (
        _write_codes(pack, values, plane, -math.inf, top, left, ranges),
        _write_codes(pack, sigmas, _NO_PLANE, 0.0, top, left, sigma),
    )


@kernel_part
def _write_codes(
    pack: Octets, header: ArrayHeader, plane: Plane, least: float, top: int, left: int, out: Image
) -> bool:
    """Writes an IMAP array plus its plane at (top, left), with NaN for values below `least`.

    Returns False, having written nothing, if the array is not IMAP of up to three bytes, does not
    fit in `out`, or might overflow float32.
    """
    length, step, (a, b, c) = header.element_bytes, header.step, plane
    if header.algorithm != IMAP or not 0 < length <= _MAX_CODE_BYTES:
        return False
    # The IMAP origin is a constant too, so it joins the plane's.
    rows, columns, c = header.rows, header.elements // header.rows, c + header.origin
    fits = 0 <= top <= out.shape[0] - rows and 0 <= left <= out.shape[1] - columns
    largest = abs(a) * rows + abs(b) * columns + abs(c) + (1 << 8 * length - 1) * step
    if not (fits and largest < _SAFE_METRES):
        return False
    codes, place = pack[header.start : header.end], (top, left, rows)
    if largest < _FLOAT32_STEPS * step and step > _LEAST_STEP:
        _write_rows(codes, length, step, (a, b, c), place, np.empty(columns, np.float32), out)
    else:
        _write_rows(codes, length, step, (a, b, c), place, np.empty(columns, np.float64), out)
    # Only sigmas have a least value, and only an origin below it can give a smaller one.
    for i in range(top, top + rows if c < least else top):
        for j in range(left, left + columns):
            out[i, j] = np.nan if out[i, j] < least else out[i, j]
    return True


@kernel_part
def _write_rows(
    codes: Octets,
    length: int,
    step: float,
    plane: Plane,
    place: tuple[int, int, int],
    across: NDArray[Any],
    out: Image,
) -> None:
    """Computes `code * step + a * i + b * j + c` for each pixel: the inner loop of decoding.

    `across` is scratch space for a row of `b * j`, and its type sets the precision of the sums.
    Indices are unsigned, which lets the compiler use vector instructions along a row.
    """
    (a, b, c), (top, left, rows), real, index = plane, place, across.dtype.type, np.uint64
    max_code = np.int32(1 << 8 * length - 1)  # higher codes are ST 1201's special values
    for j in range(len(across)):
        across[j] = b * (j + 1)
    for i in range(rows):
        start, down = i * len(across) * length, real(a * (i + 1) + c)
        for j in range(len(across)):
            # The compiler moves this test out, and makes a loop for each length.
            if length == 1:
                code = np.int32(codes[index(start + j)])
            elif length == 2:
                code = np.int32(codes[index(start + 2 * j)] << 8 | codes[index(start + 2 * j + 1)])
            else:
                high = codes[index(start + 3 * j)] << 16 | codes[index(start + 3 * j + 1)] << 8
                code = np.int32(high | codes[index(start + 3 * j + 2)])
            value = np.float32(real(code) * real(step) + across[j] + down)
            out[top + i, index(left + j)] = value if code <= max_code else np.float32(np.nan)
