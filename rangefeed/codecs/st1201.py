"""MISB ST 1201.5 IMAPB: a float between two bounds, sent as an unsigned integer of fixed length.

IMAPB(a, b, L) lays a grid of equal steps over [a, b], and sends the number of a grid point in L
bytes. That number is called a code here. The step is a power of two, the smallest with which the
interval fits in 8L − 1 bits (§7.1.2):

    step   = 2 ** (ceil(log2(b − a)) − (8L − 1))
    origin = a; but if a < 0 < b, a rounded down to a multiple of the step, so that zero is exact
    code   = floor((value − origin) / step)      forward mapping (§7.2.1)
    value  = origin + code × step                reverse mapping (§7.2.2)

The standard writes the same with scale factors and a zero offset: its sR is our step, and its
a − sR × Zoffset is our origin. For example, IMAPB(−900, 19000, 3) has a step of 2**15 / 2**23, or
1/256, so 10.0 is 910 × 256 steps from the origin and is sent as 03 8E 00.

The top bit is left over for special values, which the first byte tells apart (§7.2.3):

    00 to 7F          a number
    80, then zeros    the largest number: b itself if b − a is a power of two, and else above b
    C8, E8            +infinity, −infinity
    D0-DF, F0-FF      NaN; D0 is the positive quiet NaN with which ST 1002 marks a missing pixel
    E0, E1            below the minimum, above the maximum (§7.2.3.1)
    any other         reserved or user-defined

By default the standard reads E0 and E1 as the bound itself. For a range or a pose that would give a
wrong place with no sign of it, so `decode` gives NaN for every special value. `decode_clamped`
follows the default, and treats the infinities likewise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Buffer
from rangefeed.compiled import kernel_part

MAX_LENGTH = 8  # bytes
_NAN_BYTE = 0xD0
# The first bytes of the special values that lie beyond a bound, and on which side each lies.
_BEYOND = {0xC8: math.inf, 0xE1: math.inf, 0xE8: -math.inf, 0xE0: -math.inf}


@kernel_part
def _ceil_log2(value: float) -> int:
    # frexp is exact where log2 rounds.
    mantissa, exponent = math.frexp(value)
    return exponent - 1 if mantissa == 0.5 else exponent


@kernel_part
def origin_and_step(minimum: float, maximum: float, length: int) -> tuple[float, float]:
    """Computes the grid of IMAPB(minimum, maximum, length) (§7.1.2).

    The step is NaN unless the bounds are a finite interval. The standard wants them to differ, but
    a flat section may give equal ones. The step is then 0, and every number is the minimum.
    """
    span = maximum - minimum
    if not 0 <= span < 1e300:
        return minimum, math.nan
    step = math.ldexp(1.0, _ceil_log2(span) - (8 * length - 1)) if span else 0.0
    if step and minimum < 0 < maximum:
        # The zero offset: the origin moves down onto the grid, so that zero is exact.
        return math.floor(minimum / step) * step, step
    return minimum, step


def length_for(minimum: float, maximum: float, precision: float) -> int:
    """Returns the fewest bytes whose step is no coarser than `precision` (IMAPA, §7.1.1)."""
    if maximum <= minimum:
        return 1
    bits = _ceil_log2(maximum - minimum) - (math.frexp(precision)[1] - 1) + 1
    return max(1, math.ceil(bits / 8))


class Imap(NamedTuple):
    """One IMAPB mapping, reduced to `value = origin + code * step`. It converts whole arrays."""

    origin: float
    step: float
    length: int

    @classmethod
    def between(cls, minimum: float, maximum: float, length: int) -> "Imap":
        """Returns IMAPB(minimum, maximum, length), or raises `DecodeError` if there is none."""
        if not 1 <= length <= MAX_LENGTH:
            raise DecodeError(f"an IMAP value has {length} bytes, not 1 to {MAX_LENGTH}")
        origin, step = origin_and_step(minimum, maximum, length)
        if math.isnan(step):
            raise DecodeError(f"IMAP bounds {minimum} to {maximum} are not a finite interval")
        return cls(origin, step, length)

    @property
    def max_code(self) -> int:
        """The largest code that is a number (§7.2.3, Table 1). Those above it are special."""
        return 1 << (8 * self.length - 1)

    def decode(self, codes: NDArray[Any]) -> NDArray[np.float64]:
        """Returns the values of the codes, with NaN for every special one."""
        return np.where(codes > self.max_code, np.nan, codes * self.step + self.origin)

    def encode(self, values: ArrayLike) -> NDArray[np.uint64]:
        """Returns the codes of the values, rounded down (§7.2.1).

        A value that is not finite becomes the NaN code. One beyond the grid's ends is refused.
        """
        numbers = np.asarray(values, np.float64)
        finite = np.isfinite(numbers)
        scaled = (np.where(finite, numbers, self.origin) - self.origin) / (self.step or math.inf)
        if ((scaled < 0) | (scaled >= self.max_code + 1.0) & (scaled > self.max_code)).any():
            raise ValueError("a value lies outside its IMAP bounds")
        nan_code = np.uint64(_NAN_BYTE << 8 * (self.length - 1))
        return np.where(finite, scaled.astype(np.uint64), nan_code)


def decode(value: Buffer, minimum: float, maximum: float) -> float:
    """Decodes one value, whose length is the mapping's (§7.4). Every special value is NaN."""
    mapping = Imap.between(minimum, maximum, len(value))
    code = int.from_bytes(value)
    return math.nan if code > mapping.max_code else mapping.origin + code * mapping.step


def decode_unbounded(value: Buffer, minimum: float, maximum: float) -> float:
    """Decodes one value, with ±infinity for a code that says beyond which bound it lies."""
    number = decode(value, minimum, maximum)
    return _BEYOND.get(value[0], number)


def decode_all_clamped(
    codes: NDArray[Any], minimum: float, maximum: float, length: int
) -> NDArray[np.float64]:
    """Decodes an array of codes as `decode_clamped` does one."""
    numbers = Imap.between(minimum, maximum, length).decode(codes)
    first_bytes = codes >> 8 * (length - 1)
    for byte, side in _BEYOND.items():
        numbers[first_bytes == byte] = maximum if side > 0 else minimum
    return numbers


def decode_clamped(value: Buffer, minimum: float, maximum: float) -> float:
    """Decodes one value. One that is beyond a bound (§7.2.3.1) or infinite gives that bound."""
    number = decode_unbounded(value, minimum, maximum)
    return min(max(number, minimum), maximum) if math.isinf(number) else number


def encode(value: float, minimum: float, maximum: float, length: int) -> bytes:
    return int(Imap.between(minimum, maximum, length).encode(value)).to_bytes(length)
