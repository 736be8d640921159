"""The map coordinates and heights of a flight's exports.

Map coordinates for a frame's points, within a millimetre of PROJ's and much sooner.

Over a frame's box a projection is nearly a cubic. One is fitted to PROJ at 64 points, and tried at
125 others. Where it fails, as across the antimeridian, the points are split, and last go to PROJ.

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

EGM96_HEIGHT = 5773
_WGS84 = 4326
_UTM_NORTH, _UTM_SOUTH, _POLAR_NORTH, _POLAR_SOUTH = 32600, 32700, 5041, 5042
_TOLERANCE_M = 0.0003  # at the trial points, which leaves room for what lies between them
_MIN_FIT_POINTS = 2048  # for fewer, a fit saves little
# In the order in which `_cubic` nests them.
_POWERS = np.array([p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3])
_NODES = np.array(list(itertools.product(np.cos(np.pi * (np.arange(4) + 0.5) / 4), repeat=3)))
# With the corners and the middle, where a Chebyshev fit errs most.
_TRIALS = np.array(list(itertools.product(np.cos(np.pi * np.arange(5) / 4), repeat=3)))
_NODE_TERMS, _TRIAL_TERMS = (np.prod(at[:, None] ** _POWERS, axis=-1) for at in (_NODES, _TRIALS))
_SOLVER = np.linalg.pinv(_NODE_TERMS)


@dataclass(frozen=True, slots=True)
class MapChoice:
    epsg: int | None = None  # None for the UTM or polar zone where the flight begins
    is_sea_level: bool = False

    @classmethod
    def parse(cls, text: str | None, is_sea_level: bool) -> Self:
        if text is None:
            return cls(None, is_sea_level)
        try:
            crs = CRS.from_user_input(text)
        except CRSError:
            raise UserError(
                f"--crs {text[:80]} is not known; give a code like EPSG:32632"
            ) from None
        if crs.is_compound:
            crs, vertical, *_ = crs.sub_crs_list
            if vertical.to_epsg() != EGM96_HEIGHT:
                raise UserError(f"--crs: heights cannot be in {vertical.name}; see --heights")
            is_sea_level = True
        if not (crs.is_projected or crs.is_geographic):
            raise UserError(f"--crs: {crs.name} is neither a map projection nor in degrees")
        if (epsg := crs.to_2d().to_epsg()) is None:
            raise UserError("--crs must have an EPSG code, by which a GeoTIFF names it")
        _from_wgs84(CRS.from_epsg(epsg))
        return cls(epsg, is_sea_level)


class MapGrid:
    """Fixed at the flight's first position, so that all its files fit together."""

    def __init__(self, ecef: Floats, options: MapChoice) -> None:
        latitude, longitude, _ = geodesy.to_geodetic(ecef).tolist()
        self.origin = (latitude, longitude, 0.0)
        self.epsg = options.epsg or _zone(latitude, longitude)
        self.is_sea_level = options.is_sea_level
        self._horizontal_crs = horizontal = CRS.from_epsg(self.epsg)
        self.is_geographic = horizontal.is_geographic
        crs = CRS(f"EPSG:{self.epsg}+{EGM96_HEIGHT}") if self.is_sea_level else horizontal
        try:
            self.wkt = crs.to_wkt("WKT1_GDAL")  # as LAS 1.4 asks
        except CRSError:  # a projection newer than that
            self.wkt = crs.to_wkt()
        self._transformer = _from_wgs84(horizontal)
        east = north = horizontal.axis_info[0].unit_conversion_factor  # to metres or radians
        if self.is_geographic:
            north, east = np.degrees(east) * np.array(geodesy.metres_per_degree(latitude, 0))
        self.metres_per_unit: Floats = np.array([east, north, 1.0])

    @property
    def heights(self) -> str:
        datum = "mean sea level (EGM96)" if self.is_sea_level else "the WGS84 ellipsoid"
        return f"metres above {datum}"

    def project(self, ecef: Floats) -> Floats:
        """N × 3 to 3 × N: x, y and height. Exact, and slow."""
        latitude, longitude, height = geodesy.to_geodetic(ecef).T
        if self.is_sea_level:
            height = height - geoid.undulations(latitude, longitude)
        return np.array([*self._transformer.transform(longitude, latitude), height])

    def caveats(self) -> Iterator[str]:
        latitude, longitude, _ = self.origin
        name, area = self._horizontal_crs.name, self._horizontal_crs.area_of_use
        if area and not (
            area.south <= latitude <= area.north
            and (longitude - area.west) % 360 <= ((area.east - area.west) % 360 or 360)
        ):
            yield f"the flight is outside the area that {name} is meant for"
        if not np.isfinite(self._transformer.transform(longitude, latitude)).all():
            return
        is_chosen_by_place = self._transformer.accuracy < 0
        used = (
            self._transformer.get_last_used_operation() if is_chosen_by_place else self._transformer
        )
        if used.accuracy > 0:
            yield f"the shift from WGS84 to {name} is good to {used.accuracy:g} m"


def _zone(latitude: float, longitude: float) -> int:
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
    """3 × N finite points in `frame` to 3 × N on the map; not finite where it has no place."""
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
    x0, y0, z0 = middle
    per_x, per_y, per_z = 1 / half_size
    for i in range(min(len(xs), len(ys), len(zs), len(out))):
        x, y, z = (xs[i] - x0) * per_x, (ys[i] - y0) * per_y, (zs[i] - z0) * per_z
        constant = w[0] + z * (w[1] + z * (w[2] + z * w[3]))
        constant += y * (w[4] + z * (w[5] + z * w[6]) + y * (w[7] + z * w[8] + y * w[9]))
        linear = w[10] + z * (w[11] + z * w[12]) + y * (w[13] + z * w[14] + y * w[15])
        out[i] = constant + x * (linear + x * (w[16] + z * w[17] + y * w[18] + x * w[19]))
