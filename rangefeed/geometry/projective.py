"""The child-to-parent transform: a 3 × 3 matrix on (row, column, 1), and resampling through it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.geometry.sensor import Floats, Image

Shape = tuple[int, int]

_MAX_SIDE = 32_000  # float32 then places a pixel to within a hundredth
_MAX_COORDINATE = 1e7


class TransformError(ValueError):
    """A transform that cannot map this image."""


@dataclass(frozen=True, slots=True)
class Grid:
    """A window on the parent image. Cell (i, j) is centred at `offset + scale·(i + ½, j + ½)`."""

    offset: tuple[int, int]
    scale: int
    shape: Shape

    @classmethod
    def covering(
        cls, points: Floats, parent: Shape | None, samples: int, scale: int | None, max_cells: int
    ) -> "Grid":
        """The window around `points`; by default about as fine as `samples` spread over them."""
        low, high = np.floor(points.min(axis=0) + 1e-6), np.ceil(points.max(axis=0) - 1e-6)
        scale = scale or max(1, int(math.sqrt(np.prod(high - low) / samples) + 1e-6))
        if parent:
            low, high = np.maximum(low, 0), np.minimum(high, parent)
        height, width = (high - low).tolist()
        if min(height, width) <= 0:
            raise TransformError("the range image lies outside the collaborative image")
        scale = max(scale, math.ceil(max(height, width) / _MAX_SIDE))
        while math.ceil(height / scale) * math.ceil(width / scale) > max_cells:
            scale += 1 + scale // 8
        shape = (math.ceil(height / scale), math.ceil(width / scale))
        return cls((int(low[0]), int(low[1])), scale, shape)

    @property
    def to_parent(self) -> Floats:
        return scaling((self.scale, self.scale), self.offset)


def scaling(factors: Sequence[float], shift: Sequence[float] = (0, 0)) -> Floats:
    return np.array([[factors[0], 0, shift[0]], [0, factors[1], shift[1]], [0, 0, 1.0]])


def swap_axes(matrix: Floats) -> Floats:
    return matrix[[1, 0, 2]][:, [1, 0, 2]]


def apply(matrix: Floats, points: Floats) -> Floats:
    """Maps ... × 2 points. Pass the inverse matrix to go from parent to child."""
    mapped = points @ matrix[:, :2].T + matrix[:, 2]
    return mapped[..., :2] / mapped[..., 2:]


def pixel_centres(shape: Sequence[int]) -> Floats:
    return np.moveaxis(np.indices(shape, np.float64), 0, -1) + 0.5


def corners(matrix: Floats, shape: Shape) -> Floats:
    """Where the corners of an image of `shape` fall. Raises unless the map is one to one on it."""
    rows, columns = shape
    with np.errstate(all="ignore"):
        mapped = np.array([[0, 0, 1], [0, columns, 1], [rows, columns, 1], [rows, 0, 1]]) @ matrix.T
        points: Floats = mapped[:, :2] / mapped[:, 2:]
    if not ((mapped[:, 2] > 0).all() or (mapped[:, 2] < 0).all()):
        raise TransformError("the transform sends part of the image to infinity")
    if not np.abs(points).max() < _MAX_COORDINATE:
        raise TransformError("the transform sends the image beyond any sensor's size")
    (a, b), (c, d) = (points[2:] - points[:2]).tolist()  # the diagonals
    if abs(a * d - b * c) <= 1e-9 * max(a * a + b * b + c * c + d * d, 1):
        raise TransformError("the transform is singular")
    return points


def resample(image: Image, matrix: Floats, grid: Grid) -> Image:
    """`image` on `grid`, NaN outside it.

    Nearest neighbour only: a blend of a roof and the street below is a range that nothing has.
    """
    rows, columns = image.shape
    if max(rows, columns) > _MAX_SIDE:
        raise TransformError(f"an image side of over {_MAX_SIDE} pixels cannot be resampled")
    to_child = np.linalg.solve(matrix, grid.to_parent @ scaling((1, 1), (0.5, 0.5)))
    lookup = np.ascontiguousarray(to_child / np.abs(to_child[2]).max(), np.float64)
    pixels = np.ascontiguousarray(image, np.float32).ravel()
    places, warped = np.empty(grid.shape[1], np.uint32), np.empty(grid.shape, np.float32)
    _warp(pixels, rows, columns, lookup, places, warped)
    return warped


@kernel("float32[1] int32 int32 float64[2] out:uint32[1] out:float32[2]")
def _warp(
    pixels: Image, rows: int, columns: int, to_child: Floats, places: NDArray[np.uint32], out: Image
) -> None:
    """A row's places are found first, since that loop alone can use vector instructions."""
    single = np.float32
    slope = single(to_child[0, 1]), single(to_child[1, 1]), single(to_child[2, 1])
    for i in range(out.shape[0]):
        first_row = single(to_child[0, 0] * i + to_child[0, 2])
        first_column = single(to_child[1, 0] * i + to_child[1, 2])
        first_weight = single(to_child[2, 0] * i + to_child[2, 2])
        for j in range(len(places)):
            across = single(np.int32(j))
            weight = first_weight + slope[2] * across
            row = (first_row + slope[0] * across) / weight
            column = (first_column + slope[1] * across) / weight
            inside = (row >= 0) & (row < single(rows)) & (column >= 0) & (column < single(columns))
            place = np.int32(np.int32(row) * columns + np.int32(column))
            places[j] = place if inside else np.int32(-1)  # which wraps, to beyond any image
        for j in range(len(places)):
            out[i, j] = pixels[places[j]] if places[j] < len(pixels) else single(np.nan)
