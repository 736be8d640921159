"""The least, middle and greatest range of a frame, exactly.

A sample says between which two values the median nearly always lies. One pass then counts what is
below them and gathers what is between, so that only a tenth of the frame is left to be sorted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.geometry.sensor import Image

Keys = NDArray[np.int32]  # integers that sort as their floats do, and are quicker to compare

_INFINITY = 0x7F800000
_SAMPLES, _MARGIN = 1024, 0.05  # three standard deviations of the sample's median
_BLOCK = 256


class Summary(NamedTuple):
    minimum: float | None
    median: float | None
    maximum: float | None
    valid_share: float


def summarise(ranges: Image) -> Summary:
    bits = np.ascontiguousarray(ranges, np.float32).ravel().view(np.int32)
    between = np.empty(len(bits), np.int32)
    everything = (-_INFINITY - 1, _INFINITY)
    sample = bits[:: len(bits) // _SAMPLES | 1].copy()
    known = np.sort(between[: _sift(sample, *everything, between)[-1]])
    places = (int(len(known) * (0.5 - _MARGIN)), int(len(known) * (0.5 + _MARGIN)))
    likely = (known.item(places[0]), known.item(places[1])) if len(known) else everything

    for low, high in (likely, everything):
        least, greatest, count, below, gathered = _sift(bits, low, high, between)
        if not count:
            return Summary(None, None, None, 0.0)
        lower, upper = (count - 1) // 2 - below, count // 2 - below
        if lower >= 0 and upper < gathered:
            break
    between[:gathered].partition(upper)
    keys = np.array([least, between[: lower + 1].max(), between[upper], greatest], np.int32)
    minimum, *middle, maximum = (keys ^ (keys >> 31 & 0x7FFFFFFF)).view(np.float32).tolist()
    return Summary(minimum, sum(middle) / 2, maximum, count / ranges.size)


@kernel
def _key(bits: np.int32) -> np.int32:
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF))


@kernel("int32[1] int32 int32 out:int32[1]")
def _sift(bits: Keys, low: int, high: int, between: Keys) -> tuple[int, int, int, int, int]:
    """The least and greatest key, and how many are numbers, below `low`, and put in `between`."""
    least, greatest = np.int32(_INFINITY), np.int32(-_INFINITY - 1)
    count = below = gathered = 0
    for start in range(0, len(bits), _BLOCK):
        block = bits[start : start + _BLOCK]
        numbers = under = inside = np.int32(0)  # narrow, so that a vector holds more of them
        for at in range(len(block)):
            key, is_number = _key(block[at]), np.int32(block[at] & 0x7FFFFFFF) <= _INFINITY
            least = min(least, key if is_number else np.int32(_INFINITY))
            greatest = max(greatest, key if is_number else np.int32(-_INFINITY - 1))
            numbers = np.int32(numbers + is_number)
            under = np.int32(under + (is_number & (key < low)))
            inside = np.int32(inside + ((key >= low) & (key <= high)))
        count, below = count + int(numbers), below + int(under)
        for at in range(len(block) if inside else 0):
            between[np.uint64(gathered)] = key = _key(block[at])
            gathered += int((key >= low) & (key <= high))
    return int(least), int(greatest), count, below, gathered
