"""MISB ST 1201 IMAPB: floats in [minimum, maximum] as unsigned integers of a fixed length."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Buffer
from rangefeed.compiled import kernel_part

MAX_LENGTH = 8
_NAN_BYTE = 0xD0
_BELOW_MINIMUM, _ABOVE_MAXIMUM = 0xE0, 0xE1  # first bytes, as are those of the infinities below
_BEYOND = {0xC8: math.inf, _ABOVE_MAXIMUM: math.inf, 0xE8: -math.inf, _BELOW_MINIMUM: -math.inf}


@kernel_part
def _ceil_log2(value: float) -> int:
    # frexp is exact where log2 rounds.
    mantissa, exponent = math.frexp(value)
    return exponent - 1 if mantissa == 0.5 else exponent


@kernel_part
def origin_and_step(minimum: float, maximum: float, length: int) -> tuple[float, float]:
    """The step is NaN unless the bounds are a finite interval."""
    span = maximum - minimum
    if not 0 <= span < 1e300:
        return minimum, math.nan
    step = math.ldexp(1.0, _ceil_log2(span) - (8 * length - 1)) if span else 0.0
    if step and minimum < 0 < maximum:
        # The zero offset: the origin moves down onto the grid, so that zero is exact.
        return math.floor(minimum / step) * step, step
    return minimum, step


def length_for(minimum: float, maximum: float, precision: float) -> int:
    """The fewest bytes whose step over this span is no coarser than `precision`."""
    if maximum <= minimum:
        return 1
    bits = _ceil_log2(maximum - minimum) - (math.frexp(precision)[1] - 1) + 1
    return max(1, math.ceil(bits / 8))


class Imap(NamedTuple):
    """IMAPB(minimum, maximum, length), reduced to `value = origin + code * step`."""

    origin: float
    step: float
    length: int

    @classmethod
    def between(cls, minimum: float, maximum: float, length: int) -> "Imap":
        if not 1 <= length <= MAX_LENGTH:
            raise DecodeError(f"an IMAP value has {length} bytes, not 1 to {MAX_LENGTH}")
        origin, step = origin_and_step(minimum, maximum, length)
        if math.isnan(step):
            raise DecodeError(f"IMAP bounds {minimum} to {maximum} are not a finite interval")
        return cls(origin, step, length)

    @property
    def max_code(self) -> int:
        """The largest code that is a number. Those above are NaN, infinite or out of range."""
        return 1 << (8 * self.length - 1)

    def decode(self, codes: NDArray[Any]) -> NDArray[np.float64]:
        return np.where(codes > self.max_code, np.nan, codes * self.step + self.origin)

    def encode(self, values: ArrayLike) -> NDArray[np.uint64]:
        """Codes, rounded down as the standard asks. What is not finite becomes the NaN code."""
        numbers = np.asarray(values, np.float64)
        finite = np.isfinite(numbers)
        scaled = (np.where(finite, numbers, self.origin) - self.origin) / (self.step or math.inf)
        if ((scaled < 0) | (scaled >= self.max_code + 1.0) & (scaled > self.max_code)).any():
            raise ValueError("a value lies outside its IMAP bounds")
        nan_code = np.uint64(_NAN_BYTE << 8 * (self.length - 1))
        return np.where(finite, scaled.astype(np.uint64), nan_code)


def decode(value: Buffer, minimum: float, maximum: float) -> float:
    """One IMAPB value, as long as its bytes; NaN for every special code."""
    mapping = Imap.between(minimum, maximum, len(value))
    code = int.from_bytes(value)
    return math.nan if code > mapping.max_code else mapping.origin + code * mapping.step


def decode_unbounded(value: Buffer, minimum: float, maximum: float) -> float:
    """Like `decode`, but a code that says on which side of the bounds it lies is ±infinity."""
    number = decode(value, minimum, maximum)
    return _BEYOND.get(value[0], number)


def decode_all_clamped(
    codes: NDArray[Any], minimum: float, maximum: float, length: int
) -> NDArray[np.float64]:
    """`decode_clamped` for an array of codes."""
    numbers = Imap.between(minimum, maximum, length).decode(codes)
    first_bytes = codes >> 8 * (length - 1)
    for byte, side in _BEYOND.items():
        numbers[first_bytes == byte] = maximum if side > 0 else minimum
    return numbers


def decode_clamped(value: Buffer, minimum: float, maximum: float) -> float:
    """The standard's default: a value that lies beyond a bound is read as that bound."""
    number = decode_unbounded(value, minimum, maximum)
    return min(max(number, minimum), maximum) if math.isinf(number) else number


def encode(value: float, minimum: float, maximum: float, length: int) -> bytes:
    return int(Imap.between(minimum, maximum, length).encode(value)).to_bytes(length)
