"""ST 1002 plane subtraction: `range = residual + a·i + b·j + c`, with i and j counted from 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Plane = tuple[float, float, float]


def fit(ranges: NDArray[Any]) -> Plane:
    """The least-squares plane through the finite values.

    Where they leave a slope open (one row, one pixel, none at all), that slope is zero.
    """
    valid = np.isfinite(ranges)
    count = np.count_nonzero(valid)
    if not count:
        return 0.0, 0.0, 0.0
    mean = ranges.sum(where=valid, dtype=np.float64) / count
    centred = np.where(valid, ranges - mean, 0.0)
    per_row, per_column = valid.sum(axis=1), valid.sum(axis=0)
    i, j = np.arange(1.0, len(per_row) + 1), np.arange(1.0, len(per_column) + 1)
    # About the centroid the normal equations are 2 × 2 and well conditioned.
    mean_i, mean_j = per_row @ i / count, per_column @ j / count
    i, j = i - mean_i, j - mean_j
    cross = i @ (valid @ j)
    normal = np.array([[per_row @ i**2, cross], [cross, per_column @ j**2]])
    moments = np.array([centred.sum(axis=1) @ i, centred.sum(axis=0) @ j])
    a, b = np.linalg.lstsq(normal, moments, rcond=1e-12)[0]
    return float(a), float(b), float(mean - a * mean_i - b * mean_j)


def surface(plane: Plane, shape: Sequence[int]) -> NDArray[np.float64]:
    a, b, c = plane
    return (a * np.arange(1.0, shape[0] + 1) + c)[:, None] + b * np.arange(1.0, shape[1] + 1)


def subtract(ranges: NDArray[Any], plane: Plane) -> NDArray[np.float64]:
    return np.asarray(ranges - surface(plane, ranges.shape))
