"""The least, middle and greatest range of a frame, exactly.

A sample says between which two values the median nearly always lies. One pass then counts what is
below them and gathers what is between, so that only a tenth of the frame is left to be searched.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.sensor import Image

Keys = NDArray[np.int32]  # integers that sort as their floats do, and are quicker to compare

_MAGNITUDE = 0x7FFFFFFF  # a float32's bits without its sign
_INFINITY = 0x7F800000  # a greater magnitude is NaN. The key of -infinity is `-_INFINITY - 1`.
_SAMPLES, _MARGIN = 1024, 0.05  # three standard deviations of the sample's median
_BLOCK = 128


class Summary(NamedTuple):
    minimum: float | None
    median: float | None
    maximum: float | None
    valid_share: float


def summarise(ranges: Image) -> Summary:
    bits = np.ascontiguousarray(ranges, np.float32).ravel().view(np.int32)
    keys = np.empty(4, np.int32)
    if not (count := _order_statistics(bits, keys)):
        return Summary(None, None, None, 0.0)
    minimum, lower, upper, maximum = keys.view(np.float32).tolist()
    return Summary(minimum, (lower + upper) / 2, maximum, count / len(bits))


@kernel("int32[1] out:int32[1]")
def _order_statistics(bits: Keys, found: Keys) -> int:
    """Counts the numbers, and gives the bits of the least, the middle two and the greatest."""
    every, between = len(bits) // _SAMPLES | 1, np.empty(len(bits), np.int32)
    known = 0
    for at in range(0, len(bits), every):
        between[known] = _sort_key(bits[at])
        known += bits[at] & _MAGNITUDE <= _INFINITY
    low, high = np.int32(-_INFINITY - 1), np.int32(_INFINITY)
    if known:
        low = _select(between[:known], int(known * (0.5 - _MARGIN)))
        high = _select(between[:known], int(known * (0.5 + _MARGIN)))
    while True:
        least, greatest, count, below, gathered = _partition(bits, low, high, between)
        lower, upper = (count - 1) // 2 - below, count // 2 - below
        if not count or (lower >= 0 and upper < gathered):
            break
        low, high = np.int32(least), np.int32(greatest)
    if count:
        middle, following, reached = _select(between[:gathered], lower), high, 0
        for at in range(gathered):
            reached += between[at] <= middle
            following = min(following, between[at] if between[at] > middle else high)
        found[0], found[1], found[3] = _sort_key(least), _sort_key(middle), _sort_key(greatest)
        found[2] = _sort_key(middle if reached > upper else following)
    return count


@kernel_part
def _select(keys: Keys, rank: int) -> np.int32:
    """What would be at `rank` if they were sorted. Each round keeps one of 256 buckets."""
    kept, size = np.empty(len(keys) + 1, np.int32), len(keys)
    for at in range(size):
        kept[at] = keys[at]
    while True:
        low = high = kept[0]
        for at in range(size):
            low, high = min(low, kept[at]), max(high, kept[at])
        if low == high:
            return np.int32(low)
        shift, counts, bucket = 0, np.zeros(256, np.int64), 0
        while high - low >> shift > 255:
            shift += 1
        for at in range(size):
            counts[np.uint64(kept[at] - low >> shift)] += 1
        while rank >= counts[bucket]:
            rank, bucket = rank - counts[bucket], bucket + 1
        count, size = size, 0
        for at in range(count):
            kept[np.uint64(size)] = key = kept[at]
            size += key - low >> shift == bucket


@kernel_part
def _sort_key(bits: Any) -> np.int32:
    """And the bits again, of a key."""
    return np.int32(bits ^ (bits >> 31 & _MAGNITUDE))


@kernel_part
def _partition(
    bits: Keys, low: np.int32, high: np.int32, between: Keys
) -> tuple[int, int, int, int, int]:
    """The least and greatest key, and how many are numbers, below `low`, and put in `between`."""
    least, greatest = np.int32(_INFINITY), np.int32(-_INFINITY - 1)
    count = below = gathered = 0
    for start in range(0, len(bits), _BLOCK):
        block = bits[start : start + _BLOCK]
        numbers = under = inside = np.int32(0)  # narrow, so that a vector holds more of them
        for at in range(len(block)):
            key, is_number = _sort_key(block[at]), np.int32(block[at] & _MAGNITUDE) <= _INFINITY
            least = min(least, key if is_number else np.int32(_INFINITY))
            greatest = max(greatest, key if is_number else np.int32(-_INFINITY - 1))
            numbers = np.int32(numbers + is_number)
            under = np.int32(under + (is_number & (key < low)))
            inside = np.int32(inside + ((key >= low) & (key <= high)))
        count, below = count + int(numbers), below + int(under)
        for at in range(len(block) if inside else 0):
            between[np.uint64(gathered)] = key = _sort_key(block[at])
            gathered += int((key >= low) & (key <= high))
    return int(least), int(greatest), count, below, gathered
