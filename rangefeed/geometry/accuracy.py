"""How far to trust a located point: first-order propagation of range and pose errors.

A pose covariance is 6 × 6: the camera's position in metres, then a small rotation of the camera
about its own centre in radians, both along the ECEF axes.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from rangefeed.compiled import kernel
from rangefeed.geometry import geodesy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.sensor import Floats

_CONFIDENCE = 0.9
LINEAR_FACTOR = NormalDist().inv_cdf((1 + _CONFIDENCE) / 2)
_COSINES_SQUARED = np.cos((np.arange(64) + 0.5) * math.pi / 128) ** 2
_NEWTON_STEPS = 6


@dataclass(frozen=True, slots=True, eq=False)
class Accuracy:
    covariance: Floats  # 3 × 3: east, north and up at the point, in square metres
    semi_major: float  # of the horizontal one-sigma ellipse
    semi_minor: float
    azimuth: float  # of the major axis, in degrees clockwise from north, 0 to 180
    ce90: float
    le90: float

    @classmethod
    def from_covariance(cls, covariance: Floats) -> "Accuracy":
        (east, east_north, _), (_, north, _), (_, _, up) = covariance.tolist()
        mean, spread = (east + north) / 2, math.hypot((north - east) / 2, east_north)
        major, minor, vertical = (math.sqrt(max(v, 0)) for v in (mean + spread, mean - spread, up))
        azimuth = (math.degrees(math.atan2(2 * east_north, north - east) / 2) + 180) % 180
        ce90 = circular_error(major, minor)
        return cls(covariance, major, minor, azimuth, ce90, LINEAR_FACTOR * vertical)


@kernel("float64 float64")
def circular_error(major: float, minor: float) -> float:
    """The radius that holds 90% of a normal distribution with these one-sigma axes."""
    if major == 0:
        return 0.0
    # In polar form, the share outside radius r is the mean over all bearings of exp(-r² × rate).
    squared = LINEAR_FACTOR**2  # exact for a line, and too small for any ellipse
    for _ in range(_NEWTON_STEPS):
        excess = slope = 0.0
        for cosine_squared in _COSINES_SQUARED:
            rate = 0.5 / (cosine_squared + (minor / major) ** 2 * (1 - cosine_squared))
            outside = math.exp(-squared * rate)
            excess, slope = excess + outside - (1 - _CONFIDENCE), slope + outside * rate
        squared += excess / slope
    return major * math.sqrt(squared)


def propagate(
    camera: FrameCamera,
    point: Floats,
    range_sigma: float | None,
    pose_covariance: Floats | None,
    *,
    is_depth: bool = False,
) -> Accuracy | None:
    """The accuracy of an ECEF point from the terms that are known; None if neither is."""
    has_sigma = range_sigma is not None and math.isfinite(range_sigma)
    if pose_covariance is None and not has_sigma:
        return None
    offset, covariance = point - camera.position, np.zeros((3, 3))
    if range_sigma is not None and has_sigma:
        forward = camera.rotation[:, 0]
        measured = float(offset @ forward) if is_depth else math.hypot(*offset.tolist())
        along_ray = range_sigma * (offset / measured if measured else forward)
        covariance += along_ray[:, None] * along_ray
    if pose_covariance is not None:
        x, y, z = offset.tolist()
        partials = np.array([[1, 0, 0, 0, z, -y], [0, 1, 0, -z, 0, x], [0, 0, 1, y, -x, 0]])
        covariance += partials @ pose_covariance @ partials.T
    axes = geodesy.enu_at(point)
    return Accuracy.from_covariance(axes.T @ covariance @ axes)
