"""Finds the exact minimum, median and maximum of a range image, without sorting it.

1. A sample of about a thousand pixels gives two values that nearly always bracket the median.
2. One pass counts the pixels below the bracket, and gathers those inside it, about a tenth. It
   finds the minimum and maximum too.
3. The median is selected from those gathered. If the bracket missed it, the pass is repeated with
   one that holds every value.

All this is done on sort keys: integers that order as their floats do, and are quicker to compare.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.sensor import Image

Keys = NDArray[np.int32]  # sort keys, or the bits of float32 values

_MAGNITUDE = 0x7FFFFFFF  # a float32's bits without its sign
_INFINITY = 0x7F800000  # a greater magnitude is NaN. The key of -infinity is `-_INFINITY - 1`.
# The bracket is the sample's quantiles 0.5 ± _MARGIN: three standard deviations of its median.
_SAMPLES, _MARGIN = 1024, 0.05
_BLOCK = 128


class Summary(NamedTuple):
    """The statistics of a range image, in metres. They are None if no pixel has a value."""

    minimum: float | None
    median: float | None
    maximum: float | None
    valid_share: float  # the share of the pixels that have a value, from 0 to 1


def summarise(ranges: Image) -> Summary:
    """Returns the statistics of an image's values, leaving out NaN."""
    bits = np.ascontiguousarray(ranges, np.float32).ravel().view(np.int32)
    keys = np.empty(4, np.int32)
    if not (count := _order_statistics(bits, keys)):
        return Summary(None, None, None, 0.0)
    minimum, lower, upper, maximum = keys.view(np.float32).tolist()
    return Summary(minimum, (lower + upper) / 2, maximum, count / len(bits))


@kernel("int32[1] out:int32[1]")
def _order_statistics(bits: Keys, found: Keys) -> int:
    """Returns how many of the floats in `bits` are not NaN.

    If there are any, it writes the bits of four to `found`: the least, the two middle ones (which
    are the same for an odd count) and the greatest.
    """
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
        # The upper middle value is the lower one again, or else the next greater key.
        middle, following, reached = _select(between[:gathered], lower), high, 0
        for at in range(gathered):
            reached += between[at] <= middle
            following = min(following, between[at] if between[at] > middle else high)
        found[0], found[1], found[3] = _sort_key(least), _sort_key(middle), _sort_key(greatest)
        found[2] = _sort_key(middle if reached > upper else following)
    return count


@kernel_part
def _select(keys: Keys, rank: int) -> np.int32:
    """Returns the key that would be at index `rank` if `keys` were sorted.

    It is a radix selection. Each round divides the keys' span into 256 buckets, and keeps only the
    bucket that holds that rank.
    """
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
    """Turns a float32's bits into its sort key, or a sort key back into the bits.

    A negative float grows in magnitude as it falls, so its magnitude bits are inverted. The keys of
    NaNs lie beyond those of the infinities.
    """
    return np.int32(bits ^ (bits >> 31 & _MAGNITUDE))


@kernel_part
def _partition(
    bits: Keys, low: np.int32, high: np.int32, between: Keys
) -> tuple[int, int, int, int, int]:
    """Copies the keys from `low` to `high` into `between`, in one pass over `bits`.

    Returns the least and greatest key, and then three counts: the values that are not NaN, those
    below `low`, and those copied.
    """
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
        # Every key is stored, and only a wanted one advances the index, which avoids a branch.
        for at in range(len(block) if inside else 0):
            between[np.uint64(gathered)] = key = _sort_key(block[at])
            gathered += int((key >= low) & (key <= high))
    return int(least), int(greatest), count, below, gathered
