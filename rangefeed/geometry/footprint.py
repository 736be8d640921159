"""Intersects a camera's rays with level ground, which curves with the Earth."""

import math

import numpy as np

from rangefeed.compiled import kernel
from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.geodesy import SEMI_MAJOR, SEMI_MINOR
from rangefeed.geometry.sensor import Floats

Corner = tuple[float, float] | None  # latitude and longitude in degrees; None for a miss


def intersect_level(origin: Floats, directions: Floats, height: float) -> Floats:
    """Returns the ECEF points at which rays come down to `height` metres above the ellipsoid.

    `origin` is one ECEF point. `directions` and the result are ... × 3. A ray that misses, or that
    starts below that height, gives NaN.
    """
    hits = np.empty(directions.shape)
    start, rays = np.ascontiguousarray(origin), np.ascontiguousarray(directions).ravel()
    _intersect_ellipsoid(start, rays, height, hits.ravel())
    return hits


@kernel("float64[1] float64[1] float64 out:float64[1]")
def _intersect_ellipsoid(origin: Floats, rays: Floats, height: float, hits: Floats) -> None:
    """Writes each ray's first hit. `rays` and `hits` are N × 3, flattened.

    Dividing by the ellipsoid's axes makes it the unit sphere, so |origin + distance·ray|² = 1 is a
    quadratic. Its nearer root is written in the form that subtracts no two similar numbers.
    """
    # Lengthening both axes gives the level surface to within 1.5 mm for each kilometre of height.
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
    """Returns the image's corners on level ground at `height`, clockwise from the top left."""
    directions = camera.interior.directions(camera.interior.corners) @ camera.rotation.T
    hits = intersect_level(camera.position, directions, height)
    corners = geodesy.to_geodetic(hits).tolist()
    return tuple([(lat, lon) if math.isfinite(lat) else None for lat, lon, _ in corners])
