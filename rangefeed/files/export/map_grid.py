"""The map projection of a flight's exports."""

import numpy as np
from pyproj import CRS, Transformer

from rangefeed.geometry import geodesy
from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.geometry.sensor import Floats

_ECEF = 4978
_UTM_NORTH, _UTM_SOUTH, _POLAR_NORTH, _POLAR_SOUTH = 32600, 32700, 5041, 5042


class MapGrid:
    """The UTM or polar zone of the first position, kept for the whole flight so that files fit."""

    def __init__(self, ecef: Floats) -> None:
        latitude, longitude, _ = geodesy.to_geodetic(ecef).tolist()
        self.origin = (latitude, longitude, 0.0)
        self.local = LocalFrame.east_north_up(*self.origin)
        if -80 <= latitude <= 84:
            zone = int((longitude + 180) // 6) % 60 + 1
            self.epsg = (_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + zone
        else:
            self.epsg = _POLAR_NORTH if latitude > 0 else _POLAR_SOUTH
        self.crs = CRS.from_epsg(self.epsg)
        self._transformer = Transformer.from_crs(_ECEF, self.crs.to_3d(), always_xy=True)

    def project(self, ecef: Floats) -> Floats:
        """N × 3 to easting, northing and height above the ellipsoid."""
        return np.column_stack(self._transformer.transform(*ecef.T))
