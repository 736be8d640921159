"""The EGM96 geoid, which is what MISB means by mean sea level.

The undulation is the geoid's height above the WGS84 ellipsoid:

    height above the ellipsoid = height above sea level + undulation

`egm96.npz` holds NGA's public-domain model in centimetres, with a node every 15 minutes of arc.
Rows run north from the south pole, and columns east from Greenwich. It is stored as differences
along both axes, which compress better; `tools/make_geoid_grid.py` writes it. Between nodes, the
undulation is bicubic.
"""

import math
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.sensor import Floats

NODES_PER_DEGREE = 4


@cache
def _centimetres() -> NDArray[np.int16]:
    """Loads the grid, and adds a margin so that every cell has 4 × 4 nodes around it."""
    with files(__package__).joinpath("egm96.npz").open("rb") as file:
        differences = np.load(file)["differences"]
    grid = differences.cumsum(0, dtype=np.int16).cumsum(1, dtype=np.int16)
    # The rows beyond a pole are those before it, half a turn of longitude away.
    far_side = np.roll(grid[[1, -2, -3]], grid.shape[1] // 2, axis=1)
    return np.pad(np.vstack([far_side[:1], grid, far_side[1:]]), ((0, 0), (1, 3)), mode="wrap")


def undulation(latitude: float, longitude: float) -> float:
    """Returns the geoid's height above the ellipsoid, in metres, at a place in degrees."""
    if not -90 <= latitude <= 90:
        raise ValueError(f"{latitude} is not a latitude")
    return _interpolate(_centimetres(), latitude, longitude)


def undulations(latitudes: Floats, longitudes: Floats) -> Floats:
    """Returns the undulations of N places; NaN where the coordinates are invalid."""
    found = np.empty(len(latitudes))
    _interpolate_all(_centimetres(), latitudes, longitudes, found)
    return found


@kernel("int16[2] float64 float64")
def _interpolate(grid: NDArray[np.int16], latitude: float, longitude: float) -> float:
    if not (abs(latitude) <= 90 and math.isfinite(longitude)):
        return math.nan
    north, east = (latitude + 90) * NODES_PER_DEGREE, longitude % 360 * NODES_PER_DEGREE
    row, column, centimetres = int(north), int(east), 0.0
    for i, down in enumerate(_weights(north - row)):
        for j, across in enumerate(_weights(east - column)):
            centimetres += down * across * grid[row + i, column + j]
    return centimetres / 100


@kernel
def _interpolate_all(
    grid: NDArray[np.int16], latitudes: Floats, longitudes: Floats, found: Floats
) -> None:
    for at in range(min(len(found), len(longitudes))):
        found[at] = _interpolate(grid, latitudes[at], longitudes[at])


@kernel_part
def _weights(t: float) -> tuple[float, float, float, float]:
    """Returns four nodes' Catmull-Rom weights, at `t` from the second (0) to the third (1)."""
    u = 1 - t
    return -t * u * u / 2, 1 + t * t * (3 * t - 5) / 2, 1 + u * u * (3 * u - 5) / 2, -u * t * t / 2
