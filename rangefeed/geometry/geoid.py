"""The EGM96 geoid, which is what MISB means by mean sea level.

`egm96.npz` holds NGA's public-domain model every 15 minutes of arc, from the south pole and the
Greenwich meridian. `tools/make_geoid_grid.py` writes it.
"""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rangefeed.geometry.sensor import Floats

NODES_PER_DEGREE = 4


@cache
def _centimetres() -> NDArray[np.int16]:
    """The grid with a margin, so that every cell has its sixteen nodes."""
    with files(__package__).joinpath("egm96.npz").open("rb") as file:
        differences = np.load(file)["differences"]
    grid = differences.cumsum(0, dtype=np.int16).cumsum(1, dtype=np.int16)
    far_side = np.roll(grid[[1, -2, -3]], grid.shape[1] // 2, axis=1)  # over each pole
    return np.pad(np.vstack([far_side[:1], grid, far_side[1:]]), ((0, 0), (1, 3)), mode="wrap")


def undulation(latitude: float, longitude: float) -> float:
    """Metres that the geoid lies above the ellipsoid: add it to a height above sea level."""
    if not -90 <= latitude <= 90:
        raise ValueError(f"{latitude} is not a latitude")
    row, north = divmod((latitude + 90) * NODES_PER_DEGREE, 1)
    column, east = divmod(longitude % 360 * NODES_PER_DEGREE, 1)
    nodes = _centimetres()[int(row) : int(row) + 4, int(column) : int(column) + 4]
    return float(_cubic(north, *(_cubic(east, *line) for line in nodes.tolist()))) / 100


def undulations(latitudes: Floats, longitudes: Floats) -> Floats:
    """The same for N places at once."""
    row, north = np.divmod((latitudes + 90) * NODES_PER_DEGREE, 1)
    column, east = np.divmod(longitudes % 360 * NODES_PER_DEGREE, 1)
    cells = sliding_window_view(_centimetres(), (4, 4))
    nodes = cells[row.astype(int), column.astype(int) % cells.shape[1]]
    lines = np.moveaxis(nodes, 0, -1).astype(np.float64)
    return np.asarray(_cubic(north, *(_cubic(east, *line) for line in lines)) / 100)


def _cubic(t: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Catmull-Rom through four nodes, at a share `t` of the way from the second to the third."""
    return b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2
