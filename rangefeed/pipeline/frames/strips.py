"""Writes sections' arrays into their places in a frame, in metres."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.st1303 import Array
from rangefeed.compiled import kernel
from rangefeed.geometry.plane import Plane, surface
from rangefeed.geometry.sensor import Image

NO_PLANE = (0.0, 0.0, 0.0)

_MAX_CODE_BYTES = 3  # longer codes are finer than float32, and rare
_LEAST_STEP, _SAFE_METRES = 1e-30, 1e38  # within float32
# Sums in float32 are twice as quick, and off by up to 1.5 units in the last place. That will do
# while it is under a fifth of the IMAP step: while every term is under 2**20 steps.
_FLOAT32_STEPS = 2**20

# Its rows, or its columns in a frame of vertical strips; its array, if it came; and its plane.
Strip = tuple[slice, Array | None, Plane]


def render(strips: Sequence[Strip], shape: tuple[int, int], vertical: bool) -> Image:
    out = np.empty(shape, np.float32)
    for span, array, plane in strips:
        if array and array.imap and array.element_bytes <= _MAX_CODE_BYTES:
            (origin, step, length), (rows, columns), (a, b, c) = array.imap, array.shape, plane
            top, left = (0, span.start) if vertical else (span.start, 0)
            codes = np.frombuffer(array.data, np.uint8)
            if _write_codes(codes, length, step, a, b, c + origin, top, left, rows, columns, out):
                continue
        _write_numbers(array, plane, out[:, span] if vertical else out[span])
    return out


def finest_step(strips: Sequence[Strip]) -> float | None:
    """The least IMAP step, in metres. None if a strip is coded otherwise, or none has a step."""
    imaps = [array.imap for _, array, _ in strips if array and not array.is_empty]
    steps = [imap.step for imap in imaps if imap and imap.step]
    return min(steps) if steps and all(imaps) else None


def _write_numbers(array: Array | None, plane: Plane, out: Image) -> None:
    if array is None:
        out.fill(np.nan)
        return
    with np.errstate(over="ignore", invalid="ignore"):
        out[...] = array.floats() + surface(plane, out.shape) if any(plane) else array.floats()
    out[np.isinf(out)] = np.nan


@kernel("uint8[1] int64 float64 float64 float64 float64 int64 int64 int64 int64 out:float32[2]")
def _write_codes(
    codes: NDArray[np.uint8],
    length: int,
    step: float,
    a: float,
    b: float,
    c: float,
    top: int,
    left: int,
    rows: int,
    columns: int,
    out: Image,
) -> bool:
    """IMAP and plane in one pass. False, and nothing is written, if a value might overflow."""
    fits = 0 <= top <= out.shape[0] - rows and 0 <= left <= out.shape[1] - columns
    if not fits or len(codes) != rows * columns * length:
        raise ValueError("a strip does not fit its place")
    largest = abs(a) * rows + abs(b) * columns + abs(c) + (1 << 8 * length - 1) * step
    if not largest < _SAFE_METRES:
        return False
    place = (top, left, rows)
    if largest < _FLOAT32_STEPS * step and step > _LEAST_STEP:
        _write_rows(codes, length, step, (a, b, c), place, np.empty(columns, np.float32), out)
    else:
        _write_rows(codes, length, step, (a, b, c), place, np.empty(columns, np.float64), out)
    return True


@kernel
def _write_rows(
    codes: NDArray[np.uint8],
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
