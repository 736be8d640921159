"""WGS84: geodetic coordinates (degrees, metres above the ellipsoid), ECEF and local axes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.sensor import Floats

SEMI_MAJOR, SEMI_MINOR = 6_378_137.0, 6_356_752.314245179
_ECCENTRICITY_SQUARED = 1 - (SEMI_MINOR / SEMI_MAJOR) ** 2
_FOCUS_SQUARED = SEMI_MAJOR**2 - SEMI_MINOR**2
_ENU_TO_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_BOWRING_STEPS = 2  # the second makes it exact to a micrometre, in orbit too


def to_ecef(latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike) -> Floats:
    """Geodetic coordinates of any one shape to ... × 3."""
    # For one point, numpy's calls would cost ten times the conversion.
    is_one = (
        isinstance(latitude, float) and isinstance(longitude, float) and isinstance(height, float)
    )
    f: Any = math if is_one else np
    north, east = f.radians(latitude), f.radians(longitude)
    sine = f.sin(north)
    prime_vertical = SEMI_MAJOR / f.sqrt(1 - _ECCENTRICITY_SQUARED * sine * sine)
    from_axis = (prime_vertical + height) * f.cos(north)
    z = (prime_vertical * (1 - _ECCENTRICITY_SQUARED) + height) * sine
    axes = (from_axis * f.cos(east), from_axis * f.sin(east), z)
    return np.array(axes) if is_one else np.stack(np.broadcast_arrays(*axes), axis=-1)


def to_geodetic(ecef: Floats) -> Floats:
    """... × 3 ECEF to ... × 3 (latitude, longitude, height)."""
    ecef = np.ascontiguousarray(ecef, np.float64)
    places = np.empty(ecef.shape)
    _to_geodetic(ecef.ravel(), places.ravel())
    return places


@kernel("float64[1] out:float64[1]")
def _to_geodetic(ecef: Floats, places: Floats) -> None:
    """By Bowring's method."""
    for at in range(0, len(ecef) - 2, 3):
        x, y, z = ecef[at], ecef[at + 1], ecef[at + 2]
        from_axis = math.sqrt(x * x + y * y)
        # The latitude's sine and cosine, up to a factor. At first, as if on the ellipsoid.
        sine, cosine = z / SEMI_MINOR**2, from_axis / SEMI_MAJOR**2
        for _ in range(_BOWRING_STEPS):
            sine, cosine = _normalised(
                SEMI_MINOR * sine, SEMI_MAJOR * cosine
            )  # of the reduced latitude
            sine = z + _FOCUS_SQUARED / SEMI_MINOR * sine**3
            cosine = abs(from_axis - _FOCUS_SQUARED / SEMI_MAJOR * cosine**3)
        sine, cosine = _normalised(sine, cosine)
        surface = SEMI_MAJOR * math.sqrt(1 - _ECCENTRICITY_SQUARED * sine * sine)
        places[at] = math.degrees(math.atan2(sine, cosine))
        places[at + 1] = math.degrees(math.atan2(y, x))
        places[at + 2] = from_axis * cosine + z * sine - surface


@kernel_part
def _normalised(sine: float, cosine: float) -> tuple[float, float]:
    length = math.sqrt(sine * sine + cosine * cosine)
    return (sine / length, cosine / length) if length else (0.0, 1.0)


def enu_to_ecef(latitude: float, longitude: float) -> Floats:
    """The rotation whose columns are east, north and up at this place."""
    return np.asarray(ned_to_ecef(latitude, longitude) @ _ENU_TO_NED)


def enu_at(ecef: Floats) -> Floats:
    """The same, at an ECEF point."""
    return enu_to_ecef(*to_geodetic(ecef).tolist()[:2])


def ned_to_ecef(latitude: float, longitude: float) -> Floats:
    """The rotation whose columns are north, east and down at this place."""
    north, east = math.radians(latitude), math.radians(longitude)
    sin_lat, cos_lat = math.sin(north), math.cos(north)
    sin_lon, cos_lon = math.sin(east), math.cos(east)
    return np.array(
        [
            [-sin_lat * cos_lon, -sin_lon, -cos_lat * cos_lon],
            [-sin_lat * sin_lon, cos_lon, -cos_lat * sin_lon],
            [cos_lat, 0.0, -sin_lat],
        ]
    )


def metres_per_degree(latitude: float, height: float) -> tuple[float, float]:
    """Of latitude, and of longitude."""
    sin_lat, cos_lat = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    w_squared = 1 - _ECCENTRICITY_SQUARED * sin_lat**2
    prime_vertical = SEMI_MAJOR / math.sqrt(w_squared)
    meridian = prime_vertical * (1 - _ECCENTRICITY_SQUARED) / w_squared
    return math.radians(meridian + height), math.radians((prime_vertical + height) * cos_lat)
