"""Builds a flight's digital surface model (DSM): the highest point in each cell of a map grid.

The raster is north up, and its cells are aligned to the map's origin. It starts empty, and grows to
cover each frame that is added. Memory is bounded: when the raster would exceed `MAX_CELLS`, each
square of 2 × 2 cells is merged into one. An empty cell holds minus infinity, and is written as NaN.
"""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.files.export import tiff
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.geometry.sensor import Floats, Image

MAX_CELLS = 2**26
_BLOCK = 256  # cells; the raster grows to multiples of this, so halving it seldom needs padding


class Surface:
    """The growing raster of heights. `cell_m` is its present cell size."""

    def __init__(self, grid: MapGrid, cell_m: float, max_cells: int = MAX_CELLS) -> None:
        self.cell_m = cell_m
        self._grid = grid
        self._max_cells = max_cells
        self._heights = np.empty((0, 0), np.float32)
        self._corner = np.zeros(2, np.int64)  # the top left, in cells south and east of the origin

    def add(self, projected: Floats) -> None:
        """Raises the surface to 3 × N points on the map. They must be finite, and at least one."""
        # `[1::-1]` takes y and x, in the order of rows and columns.
        box = np.array([projected[1::-1].min(axis=1), projected[1::-1].max(axis=1)])
        while not self._cover(np.floor(box * self._cells_per_unit).astype(np.int64)):
            self._coarsen()
        _raise_cells(
            self._heights, self._corner, self._cells_per_unit, np.ascontiguousarray(projected)
        )

    def write(self, file: BinaryIO, description: Mapping[str, object]) -> None:
        """Writes the surface as a GeoTIFF, cropped to the cells that have a height."""
        known = np.isfinite(self._heights)
        rows, columns = (np.flatnonzero(known.any(axis=axis)) for axis in (1, 0))
        window = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        step = self.cell_m / self._grid.metres_per_unit[1::-1]
        south, west = ((self._corner + np.array([rows[0], columns[0]])) * step).tolist()
        heights = np.where(known[window], self._heights[window], np.float32(np.nan))
        tiff.write(file, heights, description, tiff.map_tags(self._grid, west, -south, self.cell_m))

    @property
    def _cells_per_unit(self) -> Floats:
        """Rows for each map unit of y, negative as rows run south, and columns for each of x."""
        return self._grid.metres_per_unit[1::-1] * (-1, 1) / self.cell_m

    def _cover(self, cells: np.ndarray) -> bool:
        """Grows the raster to include `cells`. Returns false if that would make it too large."""
        low, high = cells.min(axis=0) // _BLOCK * _BLOCK, (cells.max(axis=0) // _BLOCK + 1) * _BLOCK
        if not self._heights.size:
            self._corner = low
        before = np.maximum(self._corner - low, 0)
        after = np.maximum(high - self._corner - self._heights.shape, 0)
        if np.prod(before + after + self._heights.shape, dtype=float) > self._max_cells:
            return False
        self._pad(before, after)
        return True

    def _pad(self, before: np.ndarray, after: np.ndarray) -> None:
        """Adds empty rows and columns before and after the present ones."""
        if before.any() or after.any():
            widths = np.column_stack([before, after])
            self._heights = np.pad(self._heights, widths, constant_values=-np.inf)
            self._corner = self._corner - before

    def _coarsen(self) -> None:
        """Doubles the cell size, keeping the highest of each 2 × 2 cells."""
        self._pad(self._corner % 2, (self._corner + self._heights.shape) % 2)
        rows, columns = self._heights.shape
        self._heights = self._heights.reshape(rows // 2, 2, columns // 2, 2).max(axis=(1, 3))
        self._corner //= 2
        self.cell_m *= 2


@kernel
def _raise_cells(
    heights: Image, corner: NDArray[np.int64], per_unit: Floats, points: Floats
) -> None:
    """Raises the cell under each point to that point's height, unless it is already higher."""
    rows, columns = heights.shape
    for i in range(points.shape[1]):
        row = np.floor(points[1, i] * per_unit[0]) - corner[0]
        column = np.floor(points[0, i] * per_unit[1]) - corner[1]
        if 0 <= row < rows and 0 <= column < columns:
            cell = int(row), int(column)
            heights[cell] = max(heights[cell], np.float32(points[2, i]))
