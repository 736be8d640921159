"""Back-projects range images to points in space.

Each pixel takes three steps:

1. `child_to_parent`, a homography, takes its centre (row, column, 1) into the camera's image.
2. The camera's interior orientation turns that image point into a ray, in camera axes.
3. The ray is scaled to the pixel's value, and moved to the ground by the camera's pose.

ST 1002 has two kinds of value (ST 1002.1 section 5.1). A perspective range is the distance from the
perspective centre, along the ray. A depth is the distance from a plane parallel to the focal plane.
We put that plane through the perspective centre, so a depth is along the camera's x axis.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.sensor import Floats, Image, Pixel

_MAX_CACHED_BYTES = 24 * 2**20  # for one image's rays through a distorting lens


@dataclass(frozen=True, slots=True, eq=False)
class Cloud:
    """A range image as points in a local Cartesian frame."""

    origin: tuple[float, float, float]  # latitude, longitude, height above the ellipsoid
    points: Image  # rows × columns × 3: metres east, north and up of the origin; NaN for no value


def locate(camera: FrameCamera, pixel: Pixel, distance: float, *, is_depth: bool) -> Floats:
    """Returns the ECEF point `distance` metres away through a point of the camera's own image."""
    down, right = camera.interior.direction(pixel)
    scale = distance if is_depth else distance / math.hypot(1, down, right)
    return np.add(camera.position, camera.rotation @ (scale, scale * right, scale * down))


def parent_pixels(shape: tuple[int, ...], child_to_parent: Floats) -> Floats:
    """Returns each pixel's centre in the parent image, as rows × columns × (row, column).

    A pixel beyond the homography's horizon, where its weight changes sign, is NaN.
    """
    rows, columns = np.arange(shape[0])[:, None] + 0.5, np.arange(shape[1]) + 0.5
    row, column, weight = (
        a * rows + (b * columns + c) for a, b, c in _normalised(shape, child_to_parent)
    )
    weight[weight <= 0] = np.nan
    return np.stack([row / weight, column / weight], axis=-1)


def to_ecef(
    ranges: Image, child_to_parent: Floats, camera: FrameCamera, *, is_depth: bool
) -> Floats:
    """Returns rows × columns × 3 ECEF metres, computed in double precision throughout."""
    pose = np.c_[camera.rotation, camera.position]
    return _points(ranges, child_to_parent, camera.interior, pose, is_depth, np.float64)


def to_enu(
    ranges: Image,
    child_to_parent: Floats,
    camera: FrameCamera,
    *,
    is_depth: bool,
    origin: tuple[float, float, float] | None = None,
) -> Cloud:
    """Returns the points in metres east, north and up of `origin`, in single precision.

    `origin` is a latitude, longitude and height. By default it is the point of the ellipsoid below
    the camera. Offsets from a nearby origin fit a float32, which ECEF coordinates do not.
    """
    if origin is None:
        latitude, longitude, height = geodesy.to_geodetic(camera.position).tolist()
        origin = (latitude, longitude, 0.0)
        to_local, offset = geodesy.enu_to_ecef(latitude, longitude).T, [0.0, 0.0, height]
    else:
        to_local = geodesy.enu_to_ecef(*origin[:2]).T
        offset = (to_local @ (camera.position - geodesy.to_ecef(*origin))).tolist()

    pose = np.c_[to_local @ camera.rotation, offset]
    points = _points(ranges, child_to_parent, camera.interior, pose, is_depth, np.float32)
    return Cloud(origin, points)


def _normalised(shape: tuple[int, ...], child_to_parent: Floats) -> Floats:
    """Returns the same homography, scaled to a weight of one at the image's centre.

    A homography's sign is arbitrary. After this, a negative weight means beyond the horizon.
    """
    weight = child_to_parent[2] @ (shape[0] / 2, shape[1] / 2, 1)
    return np.asarray(child_to_parent / (weight or np.nan))


def _points(
    ranges: Image,
    child_to_parent: Floats,
    interior: Interior,
    pose: Floats,
    is_depth: bool,
    dtype: type,
) -> NDArray[Any]:
    """Returns rows × columns × 3 points of `dtype`, in the frame that `pose` leads to.

    `pose` is 3 × 4: the rotation from the camera's axes, and then the camera's position.
    """
    rows, columns = shape = ranges.shape
    points: NDArray[Any] = np.empty((rows, columns * 3), dtype)
    with np.errstate(all="ignore"):
        if interior.distortion:
            is_small = points.nbytes <= _MAX_CACHED_BYTES
            find = _lens_rays if is_small else _lens_rays.__wrapped__
            by_column = find(shape, tuple(child_to_parent.ravel().tolist()), interior, dtype)
            by_row = np.zeros((rows, 3))
        else:
            # Up to its length, a ray is linear in row and column: a row's term plus a column's.
            row, column, weight = _normalised(shape, child_to_parent)
            down = (row - interior.principal[0] * weight) / interior.focal[0]
            right = (column - interior.principal[1] * weight) / interior.focal[1]
            terms = np.array([weight, right, down])
            by_row = (np.arange(rows)[:, None] + 0.5) * terms[:, 0]
            by_column = (terms[:, 1:2] * (np.arange(columns) + 0.5) + terms[:, 2:])[None]
        by_row, by_column, pose = (np.asarray(a, dtype, "C") for a in (by_row, by_column, pose))
    _back_project(
        np.ascontiguousarray(ranges, np.float32), by_row, by_column, pose, is_depth, points
    )
    return points.reshape(rows, columns, 3)


@lru_cache(maxsize=4)
def _lens_rays(
    shape: tuple[int, ...], homography: tuple[float, ...], interior: Interior, dtype: type
) -> NDArray[Any]:
    """Returns every pixel's ray through a distorting lens, as rows × 3 × columns.

    They are costly and seldom change between frames. The homography is a tuple so as to be
    hashable.
    """
    directions = interior.directions(parent_pixels(shape, np.reshape(homography, (3, 3))))
    return np.ascontiguousarray(directions.swapaxes(1, 2), dtype)


@kernel(
    "float32[2] float32[2] float32[3] float32[2] boolean out:float32[2]",
    "float32[2] float64[2] float64[3] float64[2] boolean out:float64[2]",
)
def _back_project(
    ranges: Image,
    by_row: NDArray[Any],
    by_column: NDArray[Any],
    pose: NDArray[Any],
    is_depth: bool,
    points: NDArray[Any],
) -> None:
    """Scales each pixel's ray to its range, applies `pose`, and writes rows × (columns·3) `points`.

    The ray of pixel (i, j) is `by_row[i] + by_column[i, :, j]`, as (forward, right, down). If
    `by_column` has only one row, all the image's rows share it. A ray that does not point forward
    gives NaN.
    """
    x = pose[0, 0], pose[0, 1], pose[0, 2], pose[0, 3]
    y = pose[1, 0], pose[1, 1], pose[1, 2], pose[1, 3]
    z = pose[2, 0], pose[2, 1], pose[2, 2], pose[2, 3]
    for i in range(ranges.shape[0]):
        rays, ray = by_column[i % len(by_column)], (by_row[i, 0], by_row[i, 1], by_row[i, 2])
        for j in range(ranges.shape[1]):
            forward, right, down = ray[0] + rays[0, j], ray[1] + rays[1, j], ray[2] + rays[2, j]
            length = forward if is_depth else np.sqrt(forward**2 + right**2 + down**2)
            scale = ranges[i, j] / (length if forward > 0 else np.float32(np.nan))
            forward, right, down = forward * scale, right * scale, down * scale
            # An unsigned index spares Numba's test for a negative one.
            points[i, np.uint64(3 * j)] = x[0] * forward + x[1] * right + x[2] * down + x[3]
            points[i, np.uint64(3 * j + 1)] = y[0] * forward + y[1] * right + y[2] * down + y[3]
            points[i, np.uint64(3 * j + 2)] = z[0] * forward + z[1] * right + z[2] * down + z[3]
