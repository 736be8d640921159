"""Takes a frame as a user made it, and refuses what no reader could use."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.config.errors import BadValue
from rangefeed.geometry import projective
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.plausibility import LONGEST_RANGE_M
from rangefeed.pipeline.frames.range_frame import RangeFrame

_YEAR_10000_US = 253_402_300_800_000_000  # nanoseconds since 1970 are beyond it


def checked(frame: object, precision: float) -> RangeFrame:
    """With plain float64 arrays, in which NaN alone is a hole."""
    if not isinstance(frame, RangeFrame):
        kind = type(frame).__name__
        raise BadValue(f"it is a {kind}; give RangeFrame(time_us=..., range=...)")
    # A range of zero may have been read back a little below it.
    ranges = _metres("range", frame.range, -precision)
    if ranges.ndim != 2 or not ranges.size:
        raise BadValue(f"range has the shape {ranges.shape}, not rows × columns")
    if ranges.size > DEFAULT_LIMITS.pixels:
        raise BadValue(f"range has {ranges.size} pixels; a reader takes {DEFAULT_LIMITS.pixels}")
    sigma = None if frame.sigma is None else _metres("sigma", frame.sigma, 0)
    if sigma is not None and sigma.ndim == 0:
        sigma = np.where(np.isnan(ranges), np.nan, sigma)
    if sigma is not None and sigma.shape != ranges.shape:
        raise BadValue(f"sigma has the shape {sigma.shape}, and range {ranges.shape}")
    if not isinstance(frame.kind, str) or frame.kind not in ("perspective", "depth"):
        raise BadValue(f'kind is {frame.kind!r}, not "perspective" or "depth"')
    if not isinstance(frame.measured, bool | np.bool_ | None):
        raise BadValue(f"measured is {frame.measured!r}, not True or False")
    if not isinstance(frame.security, str | None):
        raise BadValue(f"security is {frame.security!r}, not a text")
    tidied: dict[str, Any] = {
        "time_us": checked_time(frame.time_us),
        "range": ranges,
        "sigma": sigma,
        "transform": None if frame.transform is None else _transform(frame.transform, ranges.shape),
        "measured": frame.measured is None or bool(frame.measured),
    }
    return replace(frame, **tidied)


def checked_time(time_us: Any) -> int:
    time_us = time_us[()] if isinstance(time_us, np.ndarray) else time_us
    is_number = isinstance(time_us, numbers.Real) and not isinstance(time_us, bool)
    if not (is_number and 0 <= time_us < _YEAR_10000_US and time_us == int(time_us)):
        raise BadValue(f"time_us is {time_us!s:.40}, not a whole number of microseconds since 1970")
    return int(time_us)


def _floats(name: str, values: object) -> Floats:
    try:
        array: np.ma.MaskedArray[Any, Any] = np.ma.asarray(values)
    except ValueError:
        raise BadValue(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "fiu":
        raise BadValue(f"{name} holds {array.dtype.name}, not real numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))


def _metres(name: str, values: object, least: float) -> Floats:
    metres = _floats(name, values)
    metres[np.isinf(metres)] = np.nan
    is_bad: NDArray[np.bool_] = (metres < least) | (metres >= LONGEST_RANGE_M)
    if is_bad.any():
        where = f" at {np.argwhere(is_bad)[0].tolist()}" if metres.ndim else ""
        raise BadValue(
            f"{name} is {metres[is_bad][0]:g}{where}, not 0 to {LONGEST_RANGE_M:g} metres; "
            "a hole is NaN"
        )
    return metres


def _transform(values: object, shape: tuple[int, ...]) -> Floats:
    matrix = _floats("transform", values)
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all():
        raise BadValue("transform is not 3 × 3 finite numbers")
    try:
        projective.corners(matrix, (shape[0], shape[1]))
    except projective.TransformError as error:
        raise BadValue(str(error)) from None
    return matrix / float(matrix[2, 2])
