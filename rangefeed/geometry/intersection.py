"""Stereo intersection: the ground point that best explains an image point in each of two images.

The first guess is midway between the two rays where they pass closest. Gauss-Newton steps then
minimise the four image residuals, each divided by its sigma. With A the 4 × 3 partials and v the
residuals, both so weighted:

    step = (AᵀA)⁻¹·Aᵀv        covariance = (AᵀA)⁻¹

Four measurements fix three coordinates, and the one left over says how well the points match.
"""

from dataclasses import dataclass

import numpy as np

from rangefeed.geometry.sensor import Floats, SensorModel

_PARALLEL_SINE = 1e-6  # rays that meet at a smaller angle count as parallel
_MAX_ITERATIONS = 10
_GOAL_PX = 1e-5  # iteration ends when no step moves an image point further
# A point fails if its last step was this large. It is looser than the goal because a tri-quadratic
# grid is slightly discontinuous between stencils, so the steps may never vanish.
_LIMIT_PX = 0.01


@dataclass(frozen=True, slots=True)
class Intersection:
    """The ground points of N pairs of image points, and how good each is.

    A pair is all NaN if its rays are parallel, or meet where a sensor cannot see.
    """

    points: Floats  # N × 3, in metres
    covariance: Floats  # N × 3 × 3, in square metres, from the image points' errors alone
    residuals: Floats  # N × image × (row, column): measured less projected, in pixels
    misfit: Floats  # N: the residuals' length in sigmas; half-normal for true matches


def intersect(
    first: SensorModel,
    second: SensorModel,
    first_pixels: Floats,
    second_pixels: Floats,
    sigma_px: float | tuple[float, float] = 0.5,
) -> Intersection:
    """Intersects N × 2 image points of one sensor with their matches in another.

    `sigma_px` is the standard deviation of one image coordinate: one for both images, or a pair.
    """
    sigmas = np.repeat(np.broadcast_to(sigma_px, 2), 2)
    if not (sigmas > 0).all():
        raise ValueError("sigma_px must be positive")
    measured = np.concatenate([first_pixels, second_pixels], axis=1)

    def residuals_at(points: Floats) -> Floats:
        return measured - np.hstack([first.ground_to_image(points), second.ground_to_image(points)])

    with np.errstate(all="ignore"):
        points = _closest_approach(
            *first.image_to_ray(measured[:, :2]), *second.image_to_ray(measured[:, 2:])
        )
        for _ in range(_MAX_ITERATIONS):
            partials = np.concatenate([first.partials(points), second.partials(points)], axis=1)
            design = partials / sigmas[:, None]
            covariance = _inverse(design.mT @ design)
            step = covariance @ design.mT @ (residuals_at(points) / sigmas)[..., None]
            points = points + step[..., 0]
            step_px = np.abs(partials @ step).max(axis=(1, 2))
            if not (step_px > _GOAL_PX).any():
                break
        residuals = residuals_at(points)
    failed = ~(step_px < _LIMIT_PX) | np.isnan(residuals).any(axis=1)
    points[failed] = covariance[failed] = residuals[failed] = np.nan
    misfit = np.linalg.norm(residuals / sigmas, axis=1)
    return Intersection(points, covariance, residuals.reshape(-1, 2, 2), misfit)


def _closest_approach(origin: Floats, ray: Floats, other_origin: Floats, other: Floats) -> Floats:
    """Returns the midpoint of the shortest line between each pair of unit rays, as N × 3."""
    normal = np.cross(ray, other)
    sine_squared = (normal**2).sum(axis=1, keepdims=True)
    normal /= np.where(sine_squared > _PARALLEL_SINE**2, sine_squared, np.nan)
    base = other_origin - origin
    along = (np.cross(base, other) * normal).sum(axis=1, keepdims=True)
    other_along = (np.cross(base, ray) * normal).sum(axis=1, keepdims=True)
    return np.asarray(origin + (along * ray + base + other_along * other) / 2)


def _inverse(matrices: Floats) -> Floats:
    """Inverts N × 3 × 3 normal matrices. A singular one is NaN, where NumPy would fail them all."""
    scale = np.trace(matrices, axis1=1, axis2=2)
    valid = np.linalg.det(matrices) > 1e-15 * scale**3
    inverse = np.full_like(matrices, np.nan)
    inverse[valid] = np.linalg.inv(matrices[valid])
    return inverse
