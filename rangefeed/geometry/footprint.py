"""Where a camera's rays meet level ground, which curves with the Earth."""

import math

import numpy as np

from rangefeed.compiled import kernel
from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.geodesy import SEMI_MAJOR, SEMI_MINOR
from rangefeed.geometry.sensor import Floats

Corner = tuple[float, float] | None  # latitude, longitude


def intersect_level(origin: Floats, directions: Floats, height: float) -> Floats:
    """... × 3 ECEF points at `height` above the ellipsoid; NaN for a miss, or from below it."""
    hits = np.empty(directions.shape)
    start, rays = np.ascontiguousarray(origin), np.ascontiguousarray(directions).ravel()
    _intersect_ellipsoid(start, rays, height, hits.ravel())
    return hits


@kernel("float64[1] float64[1] float64 out:float64[1]")
def _intersect_ellipsoid(origin: Floats, rays: Floats, height: float, hits: Floats) -> None:
    # An ellipsoid with longer axes is that surface to within 1.5 mm for each kilometre of height.
    major, minor = SEMI_MAJOR + height, SEMI_MINOR + height
    x, y, z = origin[0] / major, origin[1] / major, origin[2] / minor
    for at in range(0, len(rays) - 2, 3):
        u, v, w = rays[at] / major, rays[at + 1] / major, rays[at + 2] / minor
        approach, clearance = -(x * u + y * v + z * w), x * x + y * y + z * z - 1
        discriminant = approach * approach - clearance * (u * u + v * v + w * w)
        is_hit = minor > 0 and discriminant >= 0 and approach > 0 and clearance > 0
        distance = clearance / (approach + math.sqrt(discriminant)) if is_hit else math.nan
        for axis in range(3):
            hits[at + axis] = origin[axis] + distance * rays[at + axis]


def footprint(camera: FrameCamera, height: float) -> tuple[Corner, ...]:
    """The image's four corners on the ground, clockwise from its top left; None for a miss."""
    directions = camera.interior.directions(camera.interior.corners) @ camera.rotation.T
    hits = intersect_level(camera.position, directions, height)
    corners = geodesy.to_geodetic(hits).tolist()
    return tuple([(lat, lon) if math.isfinite(lat) else None for lat, lon, _ in corners])
