"""Conversions on the WGS84 ellipsoid, between geodetic coordinates, ECEF and local axes.

Geodetic coordinates are latitude and longitude in degrees, and height above the ellipsoid in
metres. ECEF is metres from the Earth's centre, with x towards latitude and longitude zero and z
towards the north pole. The local axes are east-north-up (ENU) or north-east-down (NED).

The formulas are written out because a frame converts a dozen single points, and a call to pyproj
costs far more than one of those.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.sensor import Floats

SEMI_MAJOR, SEMI_MINOR = 6_378_137.0, 6_356_752.314245179
_ECCENTRICITY_SQUARED = 1 - (SEMI_MINOR / SEMI_MAJOR) ** 2
_FOCUS_SQUARED = SEMI_MAJOR**2 - SEMI_MINOR**2  # from the centre to a focus of the meridian
_ENU_TO_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_BOWRING_STEPS = 2  # the second makes it exact to a micrometre, in orbit too


def to_ecef(latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike) -> Floats:
    """Converts geodetic coordinates, as numbers or as arrays that broadcast, to ... × 3 ECEF."""
    # For one point, NumPy's calls would cost ten times the conversion.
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
    """Converts ... × 3 ECEF to ... × (latitude, longitude, height)."""
    ecef = np.ascontiguousarray(ecef, np.float64)
    places = np.empty(ecef.shape)
    _to_geodetic(ecef.ravel(), places.ravel())
    return places


@kernel("float64[1] out:float64[1]")
def _to_geodetic(ecef: Floats, places: Floats) -> None:
    """Converts flattened N × 3 points by Bowring's method.

    A guess at the latitude gives the meridian's centre of curvature there. The line from that
    centre to the point is nearly the ellipsoid's normal, so its slope is a much better guess.
    """
    for at in range(0, len(ecef) - 2, 3):
        x, y, z = ecef[at], ecef[at + 1], ecef[at + 2]
        from_axis = math.sqrt(x * x + y * y)
        # The latitude's sine and cosine, up to a common factor. The first guess takes height zero.
        sine, cosine = z / SEMI_MINOR**2, from_axis / SEMI_MAJOR**2
        for _ in range(_BOWRING_STEPS):
            # The sine and cosine of the reduced latitude.
            sine, cosine = _normalised(SEMI_MINOR * sine, SEMI_MAJOR * cosine)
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
    """Returns the rotation whose columns are east, north and up at this place."""
    return np.asarray(ned_to_ecef(latitude, longitude) @ _ENU_TO_NED)


def enu_at(ecef: Floats) -> Floats:
    """Returns the rotation whose columns are east, north and up at an ECEF point."""
    return enu_to_ecef(*to_geodetic(ecef).tolist()[:2])


def ned_to_ecef(latitude: float, longitude: float) -> Floats:
    """Returns the rotation whose columns are north, east and down at this place."""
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
    """Returns the lengths of a degree of latitude and of a degree of longitude at this place."""
    sin_lat, cos_lat = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    # The two radii of curvature: east to west in the prime vertical, and along the meridian.
    w_squared = 1 - _ECCENTRICITY_SQUARED * sin_lat**2
    prime_vertical = SEMI_MAJOR / math.sqrt(w_squared)
    meridian = prime_vertical * (1 - _ECCENTRICITY_SQUARED) / w_squared
    return math.radians(meridian + height), math.radians((prime_vertical + height) * cos_lat)
