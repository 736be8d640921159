"""Writes sections' arrays into their places in a frame, in metres.

Strips that lie under one another and are coded alike are written as one, since each numpy call
costs as much as thousands of pixels.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.st1303 import Array
from rangefeed.geometry.plane import Plane, surface
from rangefeed.geometry.sensor import Image

NO_PLANE = (0.0, 0.0, 0.0)

# A plane in float32 is off by up to 1.5 units in the last place. That will do while it is under a
# fifth of the IMAP step: while every term is under 2**20 steps.
_FLOAT32_STEPS = 2**20
_LEAST_SAFE_STEP, _SAFE_METRES = 1e-20, 1e20  # far from float32's own limits
_SHORT_CODES = {size: (np.dtype(f">i{size}"), np.dtype(f"i{size}")) for size in (1, 2)}
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_RUN_PIXELS = 2**17  # what stays in the processor's cache from one pass to the next

# Its rows, or its columns in a frame of vertical strips; its array, if it came; and its plane.
Strip = tuple[slice, Array | None, Plane]


@dataclass(slots=True)
class _Run:
    """Neighbouring strips of IMAP codes, of one length, that float32 holds exactly."""

    start: int
    stop: int
    first: Array
    top: int  # the largest code that is a number
    data: list[Buffer] = field(default_factory=list)
    heights: list[int] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    planes: list[Plane] = field(default_factory=list)  # the IMAP origins included
    needs_float64: bool = False


def render(strips: Sequence[Strip], shape: tuple[int, int], vertical: bool) -> Image:
    out = np.empty(shape, np.float32)
    most_rows = 0 if vertical else _RUN_PIXELS // shape[1]
    runs: list[_Run] = []
    for span, array, plane in strips:
        if not (array and _add_to_runs(runs, span, array, plane, most_rows)):
            _write_any(array, plane, out[:, span] if vertical else out[span])
    for run in runs:
        _write_run(run, out[:, run.start : run.stop] if vertical else out[run.start : run.stop])
    return out


def _add_to_runs(runs: list[_Run], span: slice, array: Array, plane: Plane, most_rows: int) -> bool:
    """False for a strip that cannot be part of any."""
    if array.imap is None:
        return False
    (origin, step, length), (rows, columns), (a, b, c) = array.imap, array.shape, plane
    top, c = array.imap.top, c + origin
    largest = abs(a) * rows + abs(b) * columns + abs(c) + top * step
    if not (length <= 3 and step > _LEAST_SAFE_STEP and largest < _SAFE_METRES):
        return False
    run = runs[-1] if runs else None
    if not run or run.stop != span.start or run.top != top or span.stop - run.start > most_rows:
        runs.append(run := _Run(span.start, span.stop, array, top))
    run.stop = span.stop
    run.data.append(array.data)
    run.heights.append(rows)
    run.steps.append(step)
    run.planes.append((a, b, c))
    run.needs_float64 |= largest >= _FLOAT32_STEPS * step
    return True


def _write_any(array: Array | None, plane: Plane, out: Image) -> None:
    if array is None:
        out.fill(np.nan)
        return
    with np.errstate(over="ignore", invalid="ignore"):
        values = array.floats()
        if any(plane):
            values += surface([plane], (len(out),), out.shape[1])
        out[...] = values
    out[np.isinf(out)] = np.nan


def _write_run(run: _Run, out: Image) -> None:
    _write_steps(run, out)
    if any(map(any, run.planes)):
        dtype = np.float64 if run.needs_float64 else np.float32
        np.add(out, surface(run.planes, tuple(run.heights), out.shape[1], dtype), out=out)


def _by_step(run: _Run) -> Iterator[tuple[float, slice]]:
    start = row = 0
    for step, next_step, height in zip(run.steps, [*run.steps[1:], 0], run.heights, strict=True):
        row += height
        if step != next_step:
            yield step, slice(start, start := row)


def _write_steps(run: _Run, out: Image) -> None:
    """Each code times its step: exact, as a step is a power of two. Special codes are NaN."""
    length, top = run.first.element_bytes, run.top
    # The copy also aligns the codes, and numpy swaps aligned bytes three times as fast.
    data = b"".join(run.data)
    if length not in _SHORT_CODES:
        codes = run.first._replace(shape=out.shape, data=data).integers()
        out[...] = codes.view(np.int32)
        out[codes > top] = np.nan
        for step, rows in _by_step(run):
            out[rows] *= step
        return
    # Put in the mantissa of 2**23 steps, a code adds that many steps to it. A special code has its
    # top bit set, so widening it as a signed integer fills the exponent with ones: NaN, for free.
    wire, native = _SHORT_CODES[length]
    signed = np.ndarray(out.shape, wire, data).astype(native, copy=False)
    bits = out.view(np.int32)
    bits[...] = signed
    if signed.item(signed.argmin()) == -top:  # the one number that has the top bit set
        bits[signed == -top] = top
    for step, rows in _by_step(run):
        base, some_bits, some = step * 2**_MANTISSA_BITS, bits[rows], out[rows]
        some_bits |= (math.frexp(base)[1] - 1 + _EXPONENT_BIAS) << _MANTISSA_BITS
        some -= base
