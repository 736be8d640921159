"""Converts points to the map coordinates and heights of a flight's exports.

`MapGrid` is the coordinate reference system (CRS), and converts exactly, through PROJ. That is too
slow for every pixel, so `project_local` approximates it to within a millimetre. Across one frame's
bounding box, a projection is very nearly a cubic polynomial. One is fitted to PROJ at 64 Chebyshev
nodes, and tested at 125 other points. Where the test fails, as across the antimeridian, the points
are split in two and each half is tried again. A small enough part goes to PROJ itself.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from rangefeed.compiled import kernel
from rangefeed.config.errors import UserError
from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.geometry.sensor import Floats, Image

# EPSG codes. A UTM zone's code is that of its hemisphere plus the zone's number.
EGM96_HEIGHT = 5773
_WGS84 = 4326
_UTM_NORTH, _UTM_SOUTH, _POLAR_NORTH, _POLAR_SOUTH = 32600, 32700, 5041, 5042

_TOLERANCE_M = 0.0003  # at the trial points, which leaves room for what lies between them
_MIN_FIT_POINTS = 2048  # for fewer, a fit saves little
# The powers of x, y and z in a cubic's 20 terms, in the order of the weights in `_cubic`.
_POWERS = np.array([p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3])
# 4 × 4 × 4 Chebyshev nodes, in a box scaled to run from -1 to 1.
_NODES = np.array(list(itertools.product(np.cos(np.pi * (np.arange(4) + 0.5) / 4), repeat=3)))
# 5 × 5 × 5 Chebyshev extrema, where such a fit errs most. They include the corners and the middle.
_TRIALS = np.array(list(itertools.product(np.cos(np.pi * np.arange(5) / 4), repeat=3)))
_NODE_TERMS, _TRIAL_TERMS = (np.prod(at[:, None] ** _POWERS, axis=-1) for at in (_NODES, _TRIALS))
_SOLVER = np.linalg.pinv(_NODE_TERMS)  # least squares: from values at the nodes to weights


@dataclass(frozen=True, slots=True)
class MapOptions:
    """The map that the user asked for, with `--crs` and `--heights`."""

    epsg: int | None = None  # None for the UTM or polar zone where the flight begins
    is_sea_level: bool = False  # heights above the EGM96 geoid, and not the WGS84 ellipsoid

    @classmethod
    def parse(cls, text: str | None, is_sea_level: bool) -> Self:
        """Parses `--crs`, and refuses a CRS that cannot be reached or written in a GeoTIFF."""
        if text is None:
            return cls(None, is_sea_level)
        try:
            crs = CRS.from_user_input(text)
        except CRSError:
            hint = "give a code like EPSG:32632"
            raise UserError(f"--crs {text[:80]} is not known; {hint}") from None
        if crs.is_compound:
            crs, vertical, *_ = crs.sub_crs_list
            if vertical.to_epsg() != EGM96_HEIGHT:
                raise UserError(f"--crs: heights cannot be in {vertical.name}; see --heights")
            is_sea_level = True
        if not (crs.is_projected or crs.is_geographic):
            raise UserError(f"--crs: {crs.name} is neither a map projection nor in degrees")
        if (epsg := crs.to_2d().to_epsg()) is None:
            raise UserError("--crs must have an EPSG code, by which a GeoTIFF names it")
        _from_wgs84(CRS.from_epsg(epsg))  # fails now, and not at the first located frame
        return cls(epsg, is_sea_level)


class MapGrid:
    """The CRS of one export, fixed at the flight's first position so that all its files agree.

    `metres_per_unit` is the length of one unit of x, y and height. If the CRS is in degrees, it
    holds at that first position.
    """

    def __init__(self, ecef: Floats, options: MapOptions) -> None:
        latitude, longitude, _ = geodesy.to_geodetic(ecef).tolist()
        self.origin = (latitude, longitude, 0.0)
        self.epsg = options.epsg or _zone(latitude, longitude)
        self.is_sea_level = options.is_sea_level
        self._horizontal_crs = horizontal = CRS.from_epsg(self.epsg)
        self.is_geographic = horizontal.is_geographic
        crs = CRS(f"EPSG:{self.epsg}+{EGM96_HEIGHT}") if self.is_sea_level else horizontal
        try:
            self.wkt = crs.to_wkt("WKT1_GDAL")  # LAS 1.4 asks for version 1 of WKT
        except CRSError:  # a projection that only version 2 can express
            self.wkt = crs.to_wkt()
        self._transformer = _from_wgs84(horizontal)
        east = north = horizontal.axis_info[0].unit_conversion_factor  # to metres or radians
        if self.is_geographic:
            north, east = np.degrees(east) * np.array(geodesy.metres_per_degree(latitude, 0))
        self.metres_per_unit: Floats = np.array([east, north, 1.0])

    @property
    def heights(self) -> str:
        """The unit and datum of the heights, in words for a file's metadata."""
        datum = "mean sea level (EGM96)" if self.is_sea_level else "the WGS84 ellipsoid"
        return f"metres above {datum}"

    def project(self, ecef: Floats) -> Floats:
        """Converts N × 3 ECEF points to 3 × N of x, y and height. It is exact, but slow."""
        latitude, longitude, height = geodesy.to_geodetic(ecef).T
        if self.is_sea_level:
            height = height - geoid.undulations(latitude, longitude)
        return np.array([*self._transformer.transform(longitude, latitude), height])

    def caveats(self) -> Iterator[str]:
        """Yields a notice if the CRS is meant for another area, or its datum shift is inexact."""
        latitude, longitude, _ = self.origin
        name, area = self._horizontal_crs.name, self._horizontal_crs.area_of_use
        if area and not (
            area.south <= latitude <= area.north
            and (longitude - area.west) % 360 <= ((area.east - area.west) % 360 or 360)
        ):
            yield f"the flight is outside the area that {name} is meant for"
        if not np.isfinite(self._transformer.transform(longitude, latitude)).all():
            return
        used = self._transformer
        if used.accuracy < 0:  # PROJ chooses among several operations, by each point's position
            used = used.get_last_used_operation()
        if used.accuracy > 0:
            yield f"the shift from WGS84 to {name} is good to {used.accuracy:g} m"


def _zone(latitude: float, longitude: float) -> int:
    """Returns the EPSG code of a position's UTM zone, or of the polar grid beyond UTM's limits."""
    if -80 <= latitude <= 84:
        return (_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + int((longitude + 180) // 6) % 60 + 1
    return _POLAR_NORTH if latitude > 0 else _POLAR_SOUTH


def _from_wgs84(crs: CRS) -> Transformer:
    try:
        # PROJ's last resort is to ignore the datum, which can be hundreds of metres off.
        return Transformer.from_crs(_WGS84, crs, always_xy=True, allow_ballpark=False)
    except ProjError:
        raise UserError(f"--crs: no way from WGS84 to {crs.name} is known") from None


def project_local(local: Image, frame: LocalFrame, grid: MapGrid) -> Floats:
    """Converts 3 × N finite points in `frame` to 3 × N on the map, by a fitted cubic.

    A point that has no place on the map comes out as infinite or NaN.
    """
    count = local.shape[1]
    if count < _MIN_FIT_POINTS:
        return grid.project(frame.to_ecef(local.T.astype(np.float64)))
    low, high = local.min(axis=1).astype(np.float64), local.max(axis=1)
    middle, half_size = (low + high) / 2, np.maximum((high - low) / 2, 1.0)
    exact = grid.project(frame.to_ecef(middle + half_size * np.vstack([_NODES, _TRIALS])))
    if np.isfinite(exact).all():
        weights = exact[:, : len(_NODES)] @ _SOLVER.T
        errors = weights @ _TRIAL_TERMS.T - exact[:, len(_NODES) :]
        if (np.abs(errors).max(axis=1) * grid.metres_per_unit).max() < _TOLERANCE_M:
            projected = np.empty((3, count))
            x, y, z = map(np.ascontiguousarray, local)
            for axis in range(3):
                _cubic(x, y, z, middle, half_size, weights[axis], projected[axis])
            return projected
    return np.hstack(
        [project_local(half, frame, grid) for half in np.array_split(local, 2, axis=1)]
    )


@kernel
def _cubic(
    xs: Image, ys: Image, zs: Image, middle: Floats, half_size: Floats, w: Floats, out: Floats
) -> None:
    """Evaluates the cubic with weights `w` at each point, by Horner's rule, into `out`."""
    x0, y0, z0 = middle
    per_x, per_y, per_z = 1 / half_size
    for i in range(min(len(xs), len(ys), len(zs), len(out))):
        x, y, z = (xs[i] - x0) * per_x, (ys[i] - y0) * per_y, (zs[i] - z0) * per_z
        constant = w[0] + z * (w[1] + z * (w[2] + z * w[3]))
        constant += y * (w[4] + z * (w[5] + z * w[6]) + y * (w[7] + z * w[8] + y * w[9]))
        linear = w[10] + z * (w[11] + z * w[12]) + y * (w[13] + z * w[14] + y * w[15])
        out[i] = constant + x * (linear + x * (w[16] + z * w[17] + y * w[18] + x * w[19]))
