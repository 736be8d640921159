"""The map coordinates and heights of a flight's exports."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from rangefeed.config.errors import UserError
from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.sensor import Floats

EGM96_HEIGHT = 5773
_WGS84 = 4326
_UTM_NORTH, _UTM_SOUTH, _POLAR_NORTH, _POLAR_SOUTH = 32600, 32700, 5041, 5042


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

    def __init__(self, ecef: Floats, choice: MapChoice) -> None:
        latitude, longitude, _ = geodesy.to_geodetic(ecef).tolist()
        self.origin = (latitude, longitude, 0.0)
        self.epsg = choice.epsg or _zone(latitude, longitude)
        self.is_sea_level = choice.is_sea_level
        self._plan = plan = CRS.from_epsg(self.epsg)
        self.is_geographic = plan.is_geographic
        crs = CRS(f"EPSG:{self.epsg}+{EGM96_HEIGHT}") if self.is_sea_level else plan
        try:
            self.wkt = crs.to_wkt("WKT1_GDAL")  # as LAS 1.4 asks
        except CRSError:  # a projection newer than that
            self.wkt = crs.to_wkt()
        self._transformer = _from_wgs84(plan)
        east = north = plan.axis_info[0].unit_conversion_factor  # to metres or radians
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
        area = self._plan.area_of_use
        if area and not (
            area.south <= latitude <= area.north
            and (longitude - area.west) % 360 <= ((area.east - area.west) % 360 or 360)
        ):
            yield f"the flight is outside the area that {self._plan.name} is meant for"
        if not np.isfinite(self._transformer.transform(longitude, latitude)).all():
            return
        is_chosen_by_place = self._transformer.accuracy < 0
        used = (
            self._transformer.get_last_used_operation() if is_chosen_by_place else self._transformer
        )
        if used.accuracy > 0:
            yield f"the shift from WGS84 to {self._plan.name} is good to {used.accuracy:g} m"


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
