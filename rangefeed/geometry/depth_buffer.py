"""A depth buffer that draws a range image on another sensor's grid, the nearest surface on top.

A sensor with an aperture of its own sees the scene from elsewhere, so no homography relates the two
images. Instead each range pixel is located on the ground and projected into the other image.
Several may land on one cell, as where a roof hides a street, and the nearest must win.

Drawing them as points would leave cracks in the roof for the street to show through. So each is
drawn as a rectangular patch that reaches its neighbours.

Throughout, `pixels` is rows × columns × 2: each range pixel's (row, column) in the other image.
"""

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.projective import Grid
from rangefeed.geometry.sensor import Floats

MAX_PATCH_CELLS = 8  # along each side, which bounds the work for one pixel


def patch_sizes(pixels: Floats) -> Floats:
    """Returns how many of the other image's rows and columns each range pixel covers.

    The result has the shape of `pixels`. Along each axis of the range image, a patch is sized by
    the nearer of its two neighbours, so that it does not stretch across a depth edge.
    """
    sizes = np.zeros(pixels.shape, np.float32)
    for axis in (0, 1):
        steps = np.abs(np.diff(pixels, axis=axis, prepend=np.nan, append=np.nan)).astype(np.float32)
        before, after = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
        sizes += np.nan_to_num(np.fmin(before, after))
    return sizes.astype(np.float64)


def nearest(pixels: Floats, sizes: Floats, depths: Floats, grid: Grid) -> NDArray[np.int64]:
    """Returns, for each cell of `grid`, the flat index of the nearest range pixel on it, or -1.

    `sizes` comes from `patch_sizes`. `depths` is rows × columns, and smaller is nearer to the other
    sensor.
    """
    centres = np.ascontiguousarray((pixels.reshape(depths.size, 2) - grid.offset) / grid.scale)
    halves = np.minimum(sizes.reshape(depths.size, 2) / grid.scale, MAX_PATCH_CELLS) / 2
    chosen = np.full(grid.shape, -1, np.int64)
    _rasterise(centres, np.asarray(halves, float, "C"), np.asarray(depths, float).ravel(), chosen)
    return chosen


@kernel_part
def _covered_cells(centre: float, half: float, count: int) -> range:
    """Returns the cells along one axis whose centres are within `half` of `centre`."""
    first, end = np.ceil(centre - half - 0.5), np.floor(centre + half - 0.5) + 1
    if first < count and end > 0:  # false for NaN too
        return range(int(max(first, 0)), int(min(end, count)))
    return range(0)


@kernel("float64[2] float64[2] float64[1] out:int64[2]")
def _rasterise(centres: Floats, halves: Floats, depths: Floats, chosen: NDArray[np.int64]) -> None:
    """Draws N patches into `chosen`. Their `centres` and half sizes are N × 2, in cells."""
    for at in range(len(depths)):
        if np.isfinite(depths[at]):
            for i in _covered_cells(centres[at, 0], halves[at, 0], chosen.shape[0]):
                for j in _covered_cells(centres[at, 1], halves[at, 1], chosen.shape[1]):
                    if chosen[i, j] < 0 or depths[at] < depths[chosen[i, j]]:
                        chosen[i, j] = at
