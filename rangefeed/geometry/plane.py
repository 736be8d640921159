"""Plane subtraction, the compression method of MISB ST 1002 (ST 1002.1 section 7).

Seen from the air, range changes steadily across an image, so most of a section's span of values is
a tilt. The producer fits a plane to each section and sends the residuals p, with the plane's three
coefficients. The residuals span far less, so ST 1201's integers need fewer bytes for the same
precision. The receiver adds the plane back:

    p[i, j] = r[i, j] - (a·i + b·j + c)      Equation 9, section 7.1: `subtract`
    r[i, j] = p[i, j] + (a·i + b·j + c)      Equation 10, section 7.2: adds `surface`

Here r is the range in metres, i the row and j the column. Both count from 1, within the section
(Equations 6 and 7). Table 4 calls a and b the X and Y scale factors, though a multiplies the row.

The plane is only a reference. Any plane gives the ranges back, provided that both ends use the same
one, so a poor fit costs bytes and not accuracy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Plane = tuple[float, float, float]  # a and b in metres per pixel, c in metres


def fit(ranges: NDArray[Any]) -> Plane:
    """Returns the least-squares plane through the finite values of a rows × columns section.

    Equation 8 solves (FᵀF)·[a b c]ᵀ = Fᵀr. F has a row [i j 1] for each pixel, zeroed where the
    pixel has no value (the mask of Equations 4 and 5). We reach the same plane without building F.
    With i, j and r measured from their means over the valid pixels, c drops out, and what is left
    is small and well conditioned:

        | Σi²  Σij | |a|   | Σir |
        | Σij  Σj² | |b| = | Σjr |        c = mean(r) - a·mean(i) - b·mean(j)

    The matrix is singular if the valid pixels lie on one line (one row, one pixel, none at all),
    and Equation 8 then has no answer. The slope across that line is then taken as zero.
    """
    valid = np.isfinite(ranges)
    count = np.count_nonzero(valid)
    if not count:
        return 0.0, 0.0, 0.0
    mean = ranges.sum(where=valid, dtype=np.float64) / count
    centred = np.where(valid, ranges - mean, 0.0)
    per_row, per_column = valid.sum(axis=1), valid.sum(axis=0)
    i, j = np.arange(1.0, len(per_row) + 1), np.arange(1.0, len(per_column) + 1)
    mean_i, mean_j = per_row @ i / count, per_column @ j / count
    i, j = i - mean_i, j - mean_j
    cross = i @ (valid @ j)
    normal = np.array([[per_row @ i**2, cross], [cross, per_column @ j**2]])
    moments = np.array([centred.sum(axis=1) @ i, centred.sum(axis=0) @ j])
    # Unlike an inverse, lstsq accepts a singular matrix, and returns the smallest solution.
    a, b = np.linalg.lstsq(normal, moments, rcond=1e-12)[0]
    return float(a), float(b), float(mean - a * mean_i - b * mean_j)


def surface(plane: Plane, shape: Sequence[int]) -> NDArray[np.float64]:
    """Returns a·i + b·j + c at every pixel of a section of `shape`, in metres."""
    a, b, c = plane
    return (a * np.arange(1.0, shape[0] + 1) + c)[:, None] + b * np.arange(1.0, shape[1] + 1)


def subtract(ranges: NDArray[Any], plane: Plane) -> NDArray[np.float64]:
    """Returns the residuals of Equation 9, in metres. A pixel with no value stays NaN."""
    return np.asarray(ranges - surface(plane, ranges.shape))
