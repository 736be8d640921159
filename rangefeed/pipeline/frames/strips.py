"""Writes sections' arrays into their places in a frame, in metres."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import st1002_section
from rangefeed.codecs.klv import Octets
from rangefeed.codecs.st1002_section import Section, read_pack
from rangefeed.codecs.st1303 import IMAP, Array, ArrayHeader
from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.plane import Plane, surface
from rangefeed.geometry.sensor import Image

Images = tuple[Image, Image | None]  # ranges and sigmas
Strip = tuple[slice, Section | None]  # its rows, or its columns if strips are vertical

_NO_PLANE = (0.0, 0.0, 0.0)
_NEITHER, _NO_CONTENTS = (False, False), (None, None, _NO_PLANE)
_NO_IMAGE = np.empty((0, 0), np.float32)
_MAX_CODE_BYTES = 3  # longer codes are finer than float32, and rare
_LEAST_STEP, _SAFE_METRES = 1e-30, 1e38  # within float32
# Sums in float32 are twice as quick, and off by up to 1.5 units in the last place. That will do
# while it is under a fifth of the IMAP step: while every term is under 2**20 steps.
_FLOAT32_STEPS = 2**20


def render(
    strips: Iterable[Strip], shape: tuple[int, int], vertical: bool, has_sigma: bool, swap: bool
) -> Images:
    """With `swap`, a plane's first two terms change places."""
    ranges = np.empty(shape, np.float32)
    sigma = np.empty(shape, np.float32) if has_sigma else _NO_IMAGE
    for span, section in strips:
        top, left = (0, span.start) if vertical else (span.start, 0)
        done = _write_pack(section.pack, top, left, swap, ranges, sigma) if section else _NEITHER
        if done[0] and (done[1] or not has_sigma):
            continue
        place = np.s_[:, span] if vertical else span
        values, errors, (a, b, c) = (
            st1002_section.parse_contents(section) if section else _NO_CONTENTS
        )
        if not done[0]:
            _write_numbers(values, (b, a, c) if swap else (a, b, c), ranges[place])
        if has_sigma and not done[1]:
            _write_numbers(errors, _NO_PLANE, sigma[place])
            sigma[place][sigma[place] < 0] = np.nan
    return ranges, sigma if has_sigma else None


def finest_step(steps: Iterable[float]) -> float | None:
    """Of sections' steps. None if a strip is not coded in IMAP, or none has a step."""
    step = min(steps, default=0.0)
    return step if 0 < step < math.inf else None


def _write_numbers(array: Array | None, plane: Plane, out: Image) -> None:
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
    """Tells which of its two arrays it has written."""
    _, _, values, errors, (a, b, c) = read_pack(pack, ranges.size)
    plane = (b, a, c) if swap else (a, b, c)
    return (
        _write_codes(pack, values, plane, -math.inf, top, left, ranges),
        _write_codes(pack, errors, _NO_PLANE, 0.0, top, left, sigma),
    )


@kernel_part
def _write_codes(
    pack: Octets, header: ArrayHeader, plane: Plane, least: float, top: int, left: int, out: Image
) -> bool:
    """IMAP and plane in one pass. False for another coding, or if a value might overflow."""
    length, step, (a, b, c) = header.element_bytes, header.step, plane
    if header.algorithm != IMAP or not 0 < length <= _MAX_CODE_BYTES:
        return False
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
    """Sums in the precision of `across`. Unsigned indices let a row use vector instructions."""
    (a, b, c), (top, left, rows), real, index = plane, place, across.dtype.type, np.uint64
    top_code = np.int32(1 << 8 * length - 1)
    for j in range(len(across)):
        across[j] = b * (j + 1)
    for i in range(rows):
        start, down = i * len(across) * length, real(a * (i + 1) + c)
        for j in range(len(across)):
            # The compiler makes a loop for each length.
            if length == 1:
                code = np.int32(codes[index(start + j)])
            elif length == 2:
                code = np.int32(codes[index(start + 2 * j)] << 8 | codes[index(start + 2 * j + 1)])
            else:
                high = codes[index(start + 3 * j)] << 16 | codes[index(start + 3 * j + 1)] << 8
                code = np.int32(high | codes[index(start + 3 * j + 2)])
            value = np.float32(real(code) * real(step) + across[j] + down)
            out[top + i, index(left + j)] = value if code <= top_code else np.float32(np.nan)
