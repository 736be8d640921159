"""Where a camera's rays meet level ground, which curves with the Earth."""

import math

import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.sensor import Floats

Corner = tuple[float, float] | None  # latitude, longitude


def intersect_level(origin: Floats, directions: Floats, height: float) -> Floats:
    """... × 3 ECEF points at `height` above the ellipsoid; NaN for a miss, or from below it."""
    start, rays = origin.tolist(), directions.reshape(-1, 3).tolist()
    return np.array([_hit(start, ray, height) for ray in rays]).reshape(directions.shape)


def _hit(origin: list[float], ray: list[float], height: float) -> list[float]:
    # An ellipsoid with longer axes is that surface to within 1.5 mm for each kilometre of height.
    major, minor = geodesy.SEMI_MAJOR + height, geodesy.SEMI_MINOR + height
    if not minor > 0:
        return [math.nan] * 3
    (x, y, z), (u, v, w) = ((a / major, b / major, c / minor) for a, b, c in (origin, ray))
    approach, clearance = -(x * u + y * v + z * w), x * x + y * y + z * z - 1
    discriminant = approach * approach - clearance * (u * u + v * v + w * w)
    hits = discriminant >= 0 and approach > 0 and clearance > 0
    distance = clearance / (approach + math.sqrt(discriminant)) if hits else math.nan
    return [start + distance * step for start, step in zip(origin, ray, strict=True)]


def footprint(camera: FrameCamera, height: float) -> tuple[Corner, ...]:
    """The image's four corners on the ground, clockwise from its top left; None for a miss."""
    directions = camera.interior.directions(camera.interior.corners) @ camera.rotation.T
    hits = intersect_level(camera.position, directions, height)
    corners = (geodesy.to_geodetic(hit).tolist() for hit in hits)
    return tuple((lat, lon) if math.isfinite(lat) else None for lat, lon, _ in corners)
