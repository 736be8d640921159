"""The distance, bearing and height difference between two located points, with their errors."""

import math
from dataclasses import dataclass

import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.accuracy import LINEAR_FACTOR
from rangefeed.geometry.range_camera import LocatedPixel
from rangefeed.geometry.rotation import cross_matrix
from rangefeed.geometry.sensor import Floats

_SAME_PLACE_M = 1e-3  # closer points have no direction between them


@dataclass(frozen=True, slots=True)
class Estimate:
    """A measured quantity and its error, in the same unit."""

    value: float
    error90: float | None  # holds 90% of the errors, either way; None if no error is known


@dataclass(frozen=True, slots=True)
class Separation:
    """Where one point lies from another, as the live page's measuring tool reports it."""

    distance: Estimate  # metres, in a straight line
    level_distance: Estimate  # metres, in the horizontal plane at the midpoint
    bearing: Estimate | None  # degrees from true north; None straight up or down
    height_difference: Estimate  # metres: the second point's height less the first's
    shares_pose: bool
    unknown_errors: tuple[str, ...]  # the terms that count as zero in each `error90`


def between(first: LocatedPixel, second: LocatedPixel, shares_pose: bool) -> Separation:
    """Measures from `first` to `second`.

    Set `shares_pose` for two points of one frame, whose pose errors mostly cancel. Otherwise the
    points' errors count as independent.
    """
    step = second.ecef - first.ecef
    covariance = _covariance(first, second, shares_pose)

    def estimate(value: float, gradient: Floats) -> Estimate:
        """Propagates the error to a value whose derivative by `step` is `gradient`."""
        if covariance is None:
            return Estimate(value, None)
        variance = float(gradient @ covariance @ gradient)
        return Estimate(value, LINEAR_FACTOR * math.sqrt(max(variance, 0)))

    east, north, _ = geodesy.enu_at(first.ecef).T
    up = geodesy.enu_at(first.ecef + step / 2)[:, 2]
    level = step - (step @ up) * up
    distance, level_distance = math.hypot(*step), math.hypot(*level)
    bearing = None
    if level_distance > _SAME_PLACE_M:
        x, y = float(step @ east), float(step @ north)
        bearing_gradient = np.degrees((y * east - x * north) / level_distance**2)
        bearing = estimate(math.degrees(math.atan2(x, y)) % 360, bearing_gradient)
    low, high = (float(geodesy.to_geodetic(point.ecef)[2]) for point in (first, second))
    return Separation(
        estimate(distance, step / max(distance, _SAME_PLACE_M)),
        estimate(level_distance, level / max(level_distance, _SAME_PLACE_M)),
        bearing,
        estimate(high - low, up),
        shares_pose,
        tuple(dict.fromkeys(first.unknown_errors + second.unknown_errors)),
    )


def _covariance(first: LocatedPixel, second: LocatedPixel, shares_pose: bool) -> Floats | None:
    """Returns the 3 × 3 ECEF covariance of the step between the points; None if not known."""
    if not (first.seen_by.is_error_bounded and second.seen_by.is_error_bounded):
        return None
    terms = []
    for point in (first, second):
        if errors := point.errors(with_pose=not shares_pose):
            axes = geodesy.enu_at(point.ecef)
            terms.append(axes @ errors.covariance @ axes.T)
    if shares_pose and (pose := first.seen_by.covariance) is not None:
        # A position error moves both points alike, and cancels. An attitude error turns the step.
        lever = cross_matrix(second.ecef - first.ecef)
        terms.append(lever @ pose[3:, 3:] @ lever.T)
    return np.asarray(np.sum(terms, axis=0)) if terms else None
