"""The least, middle and greatest range of a frame, exactly, in one partial sort."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry.sensor import Image

_INFINITY_BITS = 0x7F800000


class Summary(NamedTuple):
    minimum: float | None
    median: float | None
    maximum: float | None
    valid_share: float


def summarise(ranges: Image) -> Summary:
    minimum = float(np.fmin.reduce(ranges, axis=None))
    if np.isnan(minimum):
        return Summary(None, None, None, 0.0)
    maximum = float(np.fmax.reduce(ranges, axis=None))
    keys: NDArray[Any]
    if minimum > 0:
        # Positive floats sort as their bits do, with every NaN last; and numpy's vectorised
        # selection gives up on floats as soon as it sees a NaN.
        values = ranges.flatten()
        keys = values.view(np.uint32)
        count = int(np.count_nonzero(keys < _INFINITY_BITS))
    else:
        keys = values = ranges[~np.isnan(ranges)]
        count = len(values)
    keys.partition(count // 2)
    upper = float(values[count // 2])
    lower = upper if count % 2 else float(values[: count // 2].max())
    return Summary(minimum, (lower + upper) / 2, maximum, count / ranges.size)
