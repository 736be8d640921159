"""The accuracy of a located point, by first-order propagation of range and pose errors.

A point P lies at an offset d from the camera. A range error moves it along its ray. An error δC in
the camera's position and a small rotation δθ of the camera move it by

    δP = δC + δθ × d

The range and the pose are independent, so their covariances at P add. A pose covariance is 6 × 6,
over δC in metres and then δθ in radians. Both are along the ECEF axes, and the rotation is about
the camera's own centre.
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
LINEAR_FACTOR = NormalDist().inv_cdf((1 + _CONFIDENCE) / 2)  # 1.645 sigmas hold 90% in one axis
# The midpoints of 64 equal sectors of a quadrant, over which `circular_error` integrates.
_COSINES_SQUARED = np.cos((np.arange(64) + 0.5) * math.pi / 128) ** 2
_NEWTON_STEPS = 6


@dataclass(frozen=True, slots=True, eq=False)
class Accuracy:
    """The error of one point: its covariance, and the usual summaries of that, in metres."""

    covariance: Floats  # 3 × 3: east, north and up at the point, in square metres
    semi_major: float  # of the horizontal one-sigma ellipse
    semi_minor: float
    azimuth: float  # of the major axis, in degrees clockwise from north, 0 to 180
    ce90: float  # circular error: the horizontal radius that holds 90% of the errors
    le90: float  # linear error: the vertical distance, up or down, that holds 90%

    @classmethod
    def from_covariance(cls, covariance: Floats) -> "Accuracy":
        """Summarises a 3 × 3 covariance over east, north and up."""
        (east, east_north, _), (_, north, _), (_, _, up) = covariance.tolist()
        # The horizontal 2 × 2 block has the eigenvalues mean ± spread.
        mean, spread = (east + north) / 2, math.hypot((north - east) / 2, east_north)
        major, minor, vertical = (math.sqrt(max(v, 0)) for v in (mean + spread, mean - spread, up))
        azimuth = (math.degrees(math.atan2(2 * east_north, north - east) / 2) + 180) % 180
        ce90 = circular_error(major, minor)
        return cls(covariance, major, minor, azimuth, ce90, LINEAR_FACTOR * vertical)


@kernel("float64 float64")
def circular_error(major: float, minor: float) -> float:
    """Returns the radius that holds 90% of a normal distribution with these one-sigma axes.

    There is no closed form. With the radius r in units of `major`, the share outside it is the
    mean, over all angles φ, of

        exp(-r²·rate),    rate = 1 / (2·(cos²φ + (minor / major)²·sin²φ))

    Newton's method finds the r² at which that share is 10%.
    """
    if major == 0:
        return 0.0
    squared = LINEAR_FACTOR**2  # the first guess: exact if `minor` is 0, and else too small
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
    """Returns the accuracy of an ECEF point, or None if neither error is known.

    An unknown error counts as zero. `range_sigma` is in metres. With `is_depth` it is an error of
    depth, which moves an off-axis point further along its ray.
    """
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
        # ∂P/∂(δC, δθ), 3 × 6.
        partials = np.array([[1, 0, 0, 0, z, -y], [0, 1, 0, -z, 0, x], [0, 0, 1, y, -x, 0]])
        covariance += partials @ pose_covariance @ partials.T
    axes = geodesy.enu_at(point)
    return Accuracy.from_covariance(axes.T @ covariance @ axes)
