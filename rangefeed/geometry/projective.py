"""The child-to-parent transform: a 3 × 3 matrix on (row, column, 1), and resampling through it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rangefeed.compiled import kernel
from rangefeed.geometry.sensor import Floats, Image, Pixel

Shape = tuple[int, int]

_MAX_SIDE = 32_000  # float32 then places a pixel to within a hundredth
_MAX_COORDINATE = 1e7
_PROBLEMS = (
    "sends part of the image to infinity",
    "sends the image beyond any sensor's size",
    "is singular",
)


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
        rows, columns = points.T.tolist()
        top, left = (math.floor(min(axis) + 1e-6) for axis in (rows, columns))
        bottom, right = (math.ceil(max(axis) - 1e-6) for axis in (rows, columns))
        area = max((bottom - top) * (right - left), 0)
        scale = scale or max(1, int(math.sqrt(area / samples) + 1e-6))
        if parent:
            top, bottom = max(top, 0), min(bottom, parent[0])
            left, right = max(left, 0), min(right, parent[1])
        height, width = bottom - top, right - left
        if min(height, width) <= 0:
            raise TransformError("the range image lies outside the collaborative image")
        scale = max(scale, math.ceil(max(height, width) / _MAX_SIDE))
        while math.ceil(height / scale) * math.ceil(width / scale) > max_cells:
            scale += 1 + scale // 8
        shape = (math.ceil(height / scale), math.ceil(width / scale))
        return cls((top, left), scale, shape)

    @property
    def to_parent(self) -> Floats:
        return scaling((self.scale, self.scale), self.offset)


def scaling(factors: Sequence[float], shift: Sequence[float] = (0, 0)) -> Floats:
    return np.array([[factors[0], 0, shift[0]], [0, factors[1], shift[1]], [0, 0, 1.0]])


def stretching(child: Sequence[int], parent: Sequence[int]) -> Floats:
    """From an image of one shape onto the whole of another."""
    return scaling((parent[0] / child[0], parent[1] / child[1]))


def swap_axes(homography: Floats) -> Floats:
    return homography[[1, 0, 2]][:, [1, 0, 2]]


def apply(homography: Floats, points: Floats) -> Floats:
    """Maps ... × 2 points. Pass the inverse matrix to go from parent to child."""
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return mapped[..., :2] / mapped[..., 2:]


def apply_to_one(homography: Floats, row: float, column: float) -> Pixel:
    (a, b, c), (d, e, f), (g, h, i) = homography.tolist()
    weight = g * row + h * column + i or math.nan
    return (a * row + b * column + c) / weight, (d * row + e * column + f) / weight


def inverse(homography: Floats) -> Floats:
    """Up to scale, which is all that a projective map needs. So it cannot fail."""
    (a, b, c), (d, e, f), (g, h, i) = homography.tolist()
    return np.array(
        [
            [e * i - f * h, c * h - b * i, b * f - c * e],
            [f * g - d * i, a * i - c * g, c * d - a * f],
            [d * h - e * g, b * g - a * h, a * e - b * d],
        ]
    )


def pixel_centres(shape: Sequence[int]) -> Floats:
    return np.moveaxis(np.indices(shape, np.float64), 0, -1) + 0.5


def corners(homography: Floats, shape: Shape) -> Floats:
    """Where the corners of an image of `shape` fall. Raises unless the map is one to one on it."""
    points = np.empty((4, 2))
    if problem := _map_corners(np.ascontiguousarray(homography, np.float64), *shape, points):
        raise TransformError(f"the transform {_PROBLEMS[problem - 1]}")
    return points


@kernel("float64[2] float64 float64 out:float64[2]")
def _map_corners(homography: Floats, rows: float, columns: float, points: Floats) -> int:
    """0, or the number of a problem."""
    sides = outside = 0
    for at in range(4):
        row, column = rows * (at > 1), columns * (0 < at < 3)
        weight = homography[2, 0] * row + homography[2, 1] * column + homography[2, 2]
        sides += 1 if weight > 0 else -1 if weight < 0 else 0
        for axis in range(2):
            mapped = homography[axis, 0] * row + homography[axis, 1] * column + homography[axis, 2]
            points[at, axis] = mapped / weight
            outside += not abs(points[at, axis]) < _MAX_COORDINATE
    if abs(sides) < 4 or outside:
        return 1 if abs(sides) < 4 else 2
    a, b = points[2, 0] - points[0, 0], points[2, 1] - points[0, 1]  # the diagonals
    c, d = points[3, 0] - points[1, 0], points[3, 1] - points[1, 1]
    return 3 if abs(a * d - b * c) <= 1e-9 * max(a * a + b * b + c * c + d * d, 1) else 0


def resample(images: Sequence[Image], homography: Floats, grid: Grid) -> list[Image]:
    """One image, or two of one shape, on `grid`, NaN outside them.

    Nearest neighbour only: a blend of a roof and the street below is a range that nothing has.
    """
    rows, columns = images[0].shape
    if max(rows, columns) > _MAX_SIDE:
        raise TransformError(f"an image side of over {_MAX_SIDE} pixels cannot be resampled")
    centre = [start + grid.scale / 2 for start in grid.offset]
    to_child = inverse(homography) @ scaling((grid.scale, grid.scale), centre)
    to_child /= max(map(abs, to_child[2].tolist()))
    pixels = [np.ascontiguousarray(image, np.float32).ravel() for image in images]
    warped = [np.empty(grid.shape, np.float32) for _ in images]
    # The kernel always takes two images, so a lone one is passed as both.
    _warp(to_child, rows, columns, pixels[0], pixels[-1], warped[0], warped[-1])
    return warped


@kernel("float64[2] int32 int32 float32[1] float32[1] out:float32[2] out:float32[2]")
def _warp(
    to_child: Floats, rows: int, columns: int, a: Image, b: Image, out_a: Image, out_b: Image
) -> None:
    single, size = np.float32, min(len(a), len(b))
    sources = np.empty(out_a.shape[1], np.uint32)
    slope = single(to_child[0, 1]), single(to_child[1, 1]), single(to_child[2, 1])
    for i in range(out_a.shape[0]):
        first_row = single(to_child[0, 0] * i + to_child[0, 2])
        first_column = single(to_child[1, 0] * i + to_child[1, 2])
        first_weight = single(to_child[2, 0] * i + to_child[2, 2])
        for j in range(len(sources)):
            across = single(np.int32(j))
            weight = first_weight + slope[2] * across
            row = (first_row + slope[0] * across) / weight
            column = (first_column + slope[1] * across) / weight
            inside = (row >= 0) & (row < single(rows)) & (column >= 0) & (column < single(columns))
            source = np.int32(np.int32(row) * columns + np.int32(column))
            sources[j] = source if inside else np.int32(-1)  # which wraps, to beyond any image
        for j in range(len(sources)):
            if sources[j] < size:
                out_a[i, j], out_b[i, j] = a[sources[j]], b[sources[j]]
            else:
                out_a[i, j] = out_b[i, j] = np.nan
