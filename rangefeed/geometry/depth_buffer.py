"""Paints a range image's pixels onto another sensor's grid, the nearest surface on top."""

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.projective import Grid
from rangefeed.geometry.sensor import Floats

MAX_PATCH_CELLS = 8


def patch_sizes(pixels: Floats) -> Floats:
    """How many of the other sensor's rows and columns each range pixel covers.

    A pixel reaches to its nearer neighbour along each axis, so that none spans a depth edge.
    """
    sizes = np.zeros(pixels.shape, np.float32)
    for axis in (0, 1):
        steps = np.abs(np.diff(pixels, axis=axis, prepend=np.nan, append=np.nan)).astype(np.float32)
        before, after = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
        sizes += np.nan_to_num(np.fmin(before, after))
    return sizes.astype(np.float64)


def nearest(pixels: Floats, sizes: Floats, depths: Floats, grid: Grid) -> NDArray[np.int64]:
    """For each cell, the flat index of the nearest range pixel that covers it, or -1.

    Points alone would leave cracks in a roof for the ground behind it to show through, so each
    pixel paints its whole patch.
    """
    centres = np.ascontiguousarray((pixels.reshape(depths.size, 2) - grid.offset) / grid.scale)
    halves = np.minimum(sizes.reshape(depths.size, 2) / grid.scale, MAX_PATCH_CELLS) / 2
    chosen = np.full(grid.shape, -1, np.int64)
    _rasterise(centres, np.asarray(halves, float, "C"), np.asarray(depths, float).ravel(), chosen)
    return chosen


@kernel_part
def _covered_cells(centre: float, half: float, count: int) -> range:
    """Those whose own centres are covered."""
    first, end = np.ceil(centre - half - 0.5), np.floor(centre + half - 0.5) + 1
    if first < count and end > 0:  # and so neither is NaN
        return range(int(max(first, 0)), int(min(end, count)))
    return range(0)


@kernel("float64[2] float64[2] float64[1] out:int64[2]")
def _rasterise(centres: Floats, halves: Floats, depths: Floats, chosen: NDArray[np.int64]) -> None:
    for at in range(len(depths)):
        if np.isfinite(depths[at]):
            for i in _covered_cells(centres[at, 0], halves[at, 0], chosen.shape[0]):
                for j in _covered_cells(centres[at, 1], halves[at, 1], chosen.shape[1]):
                    if chosen[i, j] < 0 or depths[at] < depths[chosen[i, j]]:
                        chosen[i, j] = at
