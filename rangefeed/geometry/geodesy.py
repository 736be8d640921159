"""WGS84: geodetic coordinates (degrees, metres above the ellipsoid), ECEF and local axes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rangefeed.geometry.sensor import Floats

SEMI_MAJOR, SEMI_MINOR = 6_378_137.0, 6_356_752.314245179
_ECCENTRICITY_SQUARED = 1 - (SEMI_MINOR / SEMI_MAJOR) ** 2
_FOCUS_SQUARED = SEMI_MAJOR**2 - SEMI_MINOR**2
_NED_TO_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_BOWRING_STEPS = 2  # the second makes it exact to a micrometre, in orbit too


def _functions_for(*values: object) -> Any:
    """For one point, numpy's calls would cost ten times the conversion."""
    return math if all(isinstance(value, float) for value in values) else np


def _last_axis(functions: object, *coordinates: Any) -> Floats:
    if functions is math:
        return np.array(coordinates)
    return np.stack(np.broadcast_arrays(*coordinates), axis=-1)


def to_ecef(latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike) -> Floats:
    """Geodetic coordinates of any one shape to ... × 3."""
    f = _functions_for(latitude, longitude, height)
    north, east = f.radians(latitude), f.radians(longitude)
    sine = f.sin(north)
    prime_vertical = SEMI_MAJOR / f.sqrt(1 - _ECCENTRICITY_SQUARED * sine * sine)
    from_axis = (prime_vertical + height) * f.cos(north)
    z = (prime_vertical * (1 - _ECCENTRICITY_SQUARED) + height) * sine
    return _last_axis(f, from_axis * f.cos(east), from_axis * f.sin(east), z)


def to_geodetic(ecef: Floats) -> Floats:
    """... × 3 ECEF to ... × 3 (latitude, longitude, height), by Bowring's method."""
    x, y, z = ecef.tolist() if ecef.ndim == 1 else (ecef[..., 0], ecef[..., 1], ecef[..., 2])
    f = _functions_for(x)
    from_axis = f.hypot(x, y)
    sine, cosine = z / SEMI_MINOR**2, from_axis / SEMI_MAJOR**2  # as if on the ellipsoid
    for _ in range(_BOWRING_STEPS):
        reduced = f.atan2(SEMI_MINOR * sine, SEMI_MAJOR * cosine)
        north = f.atan2(
            z + _FOCUS_SQUARED / SEMI_MINOR * f.sin(reduced) ** 3,
            abs(from_axis - _FOCUS_SQUARED / SEMI_MAJOR * f.cos(reduced) ** 3),
        )
        sine, cosine = f.sin(north), f.cos(north)
    surface = SEMI_MAJOR * f.sqrt(1 - _ECCENTRICITY_SQUARED * sine * sine)
    height = from_axis * cosine + z * sine - surface
    return _last_axis(f, f.degrees(north), f.degrees(f.atan2(y, x)), height)


def enu_to_ecef(latitude: float, longitude: float) -> Floats:
    """The rotation whose columns are east, north and up at this place."""
    north, east = math.radians(latitude), math.radians(longitude)
    sin_lat, sin_lon, cos_lat, cos_lon = (
        math.sin(north),
        math.sin(east),
        math.cos(north),
        math.cos(east),
    )
    return np.array(
        [
            [-sin_lon, -sin_lat * cos_lon, cos_lat * cos_lon],
            [cos_lon, -sin_lat * sin_lon, cos_lat * sin_lon],
            [0.0, cos_lat, sin_lat],
        ]
    )


def enu_at(ecef: Floats) -> Floats:
    """The same, at an ECEF point."""
    return enu_to_ecef(*to_geodetic(ecef).tolist()[:2])


def ned_to_ecef(latitude: float, longitude: float) -> Floats:
    """The rotation whose columns are north, east and down at this place."""
    return np.asarray(enu_to_ecef(latitude, longitude) @ _NED_TO_ENU)


def metres_per_degree(latitude: float, height: float) -> tuple[float, float]:
    """Of latitude, and of longitude."""
    sin_lat, cos_lat = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    squeeze = 1 - _ECCENTRICITY_SQUARED * sin_lat**2
    prime_vertical = SEMI_MAJOR / math.sqrt(squeeze)
    meridian = prime_vertical * (1 - _ECCENTRICITY_SQUARED) / squeeze
    return math.radians(meridian + height), math.radians((prime_vertical + height) * cos_lat)
