"""Homographies between images, and resampling through them.

Two sensors that share an aperture see the scene from one point, so a plane projective map relates
their images whatever the ranges are. ST 1202 sends it as the child-to-parent transform: the child
is the range image, and the parent the collaborative image, usually the video. Here it is a 3 × 3
homography H on continuous (row, column) points:

    (u, v, weight) = H·(row, column, 1)        parent point = (u / weight, v / weight)

Any multiple of H is the same map. The line on which the weight is zero is its horizon, which goes
to infinity. `pipeline/align/transform.py` makes H from the coefficients of ST 1202.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rangefeed.compiled import kernel
from rangefeed.geometry.sensor import Floats, Image, Pixel

Shape = tuple[int, int]  # rows, columns

_MAX_SIDE = 32_000  # float32 then places a pixel to within a hundredth
_MAX_COORDINATE = 1e7
# Why a homography is unusable. `_map_corners` numbers these from 1.
_PROBLEMS = (
    "sends part of the image to infinity",
    "sends the image beyond any sensor's size",
    "is singular",
)


class TransformError(ValueError):
    """Raised when a range image cannot be mapped onto the collaborative image."""


@dataclass(frozen=True, slots=True)
class Grid:
    """A window on the parent image, divided into square cells, onto which a range image is drawn.

    Cell (i, j) is centred at the parent's point `offset + scale·(i + ½, j + ½)`.
    """

    offset: tuple[int, int]  # the window's top left corner, in parent pixels
    scale: int  # parent pixels along each side of a cell
    shape: Shape  # in cells

    @classmethod
    def covering(
        cls, points: Floats, parent: Shape | None, samples: int, scale: int | None, max_cells: int
    ) -> "Grid":
        """Returns the window around N × 2 parent `points`, cropped to the `parent` shape if known.

        Without a `scale`, it has about as many cells as the range image has `samples`. Either way
        the scale grows until there are at most `max_cells`.
        """
        rows, columns = points.T.tolist()
        # The margins of 1e-6 keep a rounding error from adding a whole row or column.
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
        """The homography from this grid's (row, column) to the parent image's."""
        return scaling((self.scale, self.scale), self.offset)


def scaling(factors: Sequence[float], shift: Sequence[float] = (0, 0)) -> Floats:
    """Returns the homography that multiplies (row, column) by `factors`, then adds `shift`."""
    return np.array([[factors[0], 0, shift[0]], [0, factors[1], shift[1]], [0, 0, 1.0]])


def stretching(child: Sequence[int], parent: Sequence[int]) -> Floats:
    """Returns the homography that stretches an image of one shape over the whole of another."""
    return scaling((parent[0] / child[0], parent[1] / child[1]))


def swap_axes(homography: Floats) -> Floats:
    """Returns the same map for points written as (column, row)."""
    return homography[[1, 0, 2]][:, [1, 0, 2]]


def apply(homography: Floats, points: Floats) -> Floats:
    """Maps ... × 2 points. Pass the inverse homography to go from parent to child."""
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return mapped[..., :2] / mapped[..., 2:]


def apply_to_one(homography: Floats, row: float, column: float) -> Pixel:
    """Maps one point, without NumPy's overhead; NaN on the horizon."""
    (a, b, c), (d, e, f), (g, h, i) = homography.tolist()
    weight = g * row + h * column + i or math.nan
    return (a * row + b * column + c) / weight, (d * row + e * column + f) / weight


def inverse(homography: Floats) -> Floats:
    """Returns the adjugate, which is the inverse up to scale and cannot fail."""
    (a, b, c), (d, e, f), (g, h, i) = homography.tolist()
    return np.array(
        [
            [e * i - f * h, c * h - b * i, b * f - c * e],
            [f * g - d * i, a * i - c * g, c * d - a * f],
            [d * h - e * g, b * g - a * h, a * e - b * d],
        ]
    )


def pixel_centres(shape: Sequence[int]) -> Floats:
    """Returns the centre of every pixel of an image, as rows × columns × (row, column)."""
    return np.moveaxis(np.indices(shape, np.float64), 0, -1) + 0.5


def corners(homography: Floats, shape: Shape) -> Floats:
    """Maps the corners of an image of `shape`, clockwise from the top left, and returns 4 × 2.

    Raises `TransformError` unless the map is finite and one to one over the whole image.
    """
    points = np.empty((4, 2))
    if problem := _map_corners(np.ascontiguousarray(homography, np.float64), *shape, points):
        raise TransformError(f"the transform {_PROBLEMS[problem - 1]}")
    return points


@kernel("float64[2] float64 float64 out:float64[2]")
def _map_corners(homography: Floats, rows: float, columns: float, points: Floats) -> int:
    """Writes the four mapped corners, and returns 0 or the number of one of `_PROBLEMS`."""
    sides = outside = 0
    for at in range(4):
        row, column = rows * (at > 1), columns * (0 < at < 3)
        weight = homography[2, 0] * row + homography[2, 1] * column + homography[2, 2]
        sides += 1 if weight > 0 else -1 if weight < 0 else 0
        for axis in range(2):
            mapped = homography[axis, 0] * row + homography[axis, 1] * column + homography[axis, 2]
            points[at, axis] = mapped / weight
            outside += not abs(points[at, axis]) < _MAX_COORDINATE
    # The horizon misses the image only if the weights of all four corners have one sign.
    if abs(sides) < 4 or outside:
        return 1 if abs(sides) < 4 else 2
    a, b = points[2, 0] - points[0, 0], points[2, 1] - points[0, 1]  # the diagonals
    c, d = points[3, 0] - points[1, 0], points[3, 1] - points[1, 1]
    # Their cross product is twice the area, which is zero if the image collapses to a line.
    return 3 if abs(a * d - b * c) <= 1e-9 * max(a * a + b * b + c * c + d * d, 1) else 0


def resample(images: Sequence[Image], homography: Floats, grid: Grid) -> list[Image]:
    """Resamples one child image, or two of one shape, onto `grid`; NaN outside the child.

    Each cell takes the pixel under its centre. Interpolation would blend a roof with the street
    below it, and give a range at which there is nothing.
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
    """Fills `out_a` and `out_b` from `a` and `b`, which are flattened rows × columns images.

    `to_child` takes a cell's indices (i, j, 1) to the child image. Each row takes two passes, one
    for the source indices and one to fetch them, so that the compiler can vectorise the first.
    """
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
            sources[j] = source if inside else np.int32(-1)  # -1 wraps to beyond any image
        for j in range(len(sources)):
            if sources[j] < size:
                out_a[i, j], out_b[i, j] = a[sources[j]], b[sources[j]]
            else:
                out_a[i, j] = out_b[i, j] = np.nan
