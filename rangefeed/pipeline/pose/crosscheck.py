"""Checks a pose against what the producer says that it sees.

Besides its position and angles, a producer may send where they lead on the ground: the frame
centre, the corners (ST 0601.19 §7.3) and the slant range. No range is located with those. If our
rays miss them, either the pose or our reading of it is wrong, and the pose gets a warning.
"""

import math

import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.pose.camera_pose import FieldOfView, NoPose, Pose, SlantRange
from rangefeed.pipeline.pose.platform import sent_centre, sent_corners, sent_slant_range
from rangefeed.pipeline.pose.report_on_change import CENTRE, HeldValues
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

# A producer works out its centre from the same angles, so the two differ only by rounding and by
# the lag between its items. Half a degree is under 1% of the range.
_CENTRE_TOLERANCE_DEG, _CENTRE_TOLERANCE_M = 0.5, 5.0
# Corners come without heights and may lie on terrain, so they get this share of the image's half
# diagonal on top of that.
_CORNER_TOLERANCE = 0.3
_LEAST_DEPRESSION = math.sin(math.radians(5))  # nearer the horizon, producers clamp a corner
# A share of the range, plus metres. The slant range may be a laser's, to a roof, while the centre
# is on a map's bare ground.
_RANGE_TOLERANCE, _RANGE_TOLERANCE_M = 0.1, 50.0
_FRESH_US = 250_000  # a turret has barely moved in this time


def check_centre(pose: Pose, state: HeldValues) -> QualityWarnings:
    """Warns if the line of sight misses the frame centre, or the slant range disagrees with it."""
    if (centre := sent_centre(state)) is None:
        return ()
    target = geodesy.to_ecef(centre.latitude, centre.longitude, centre.hae or 0.0) - pose.position
    ray = pose.rotation[:, 0]
    distance = float(np.linalg.norm(target))
    if centre.hae is None:  # without a height, only the horizontal miss can be judged
        up = geodesy.enu_to_ecef(centre.latitude, centre.longitude)[:, 2]
        target, ray = target - (target @ up) * up, ray - (ray @ up) * up
    warnings = []
    miss = _miss(target, ray)
    if miss > _CENTRE_TOLERANCE_M + math.radians(_CENTRE_TOLERANCE_DEG) * distance:
        detail = f"the line of sight misses the frame centre by {miss:.0f} m"
        warnings.append(QualityWarning(WarningCode.CENTRE_MISMATCH, detail))
    slant = state.number("slant_range")
    is_comparable = centre.hae is not None and state.sent_us.get("slant_range") == pose.time_us
    if slant and is_comparable and not ranges_agree(slant, distance):
        detail = f"the slant range is {slant:.0f} m, and the frame centre {distance:.0f} m away"
        warnings.append(QualityWarning(WarningCode.SLANT_RANGE_MISMATCH, detail))
    return tuple(warnings)


def check_corners(pose: Pose, state: HeldValues) -> QualityWarnings:
    """Warns if a corner's ray misses the corner that was sent, taken at the centre's height."""
    centre = sent_centre(state)
    corners = sent_corners(state, centre)
    # Four equal corners, as offsets of zero give, describe no footprint.
    if not (corners and centre and centre.hae is not None and len(set(corners)) > 1):
        return ()
    # With both fields of view, the corners' rays do not depend on the image's size.
    has_both_angles = isinstance(pose.optics, FieldOfView) and pose.optics.vertical
    if not has_both_angles or isinstance(camera := pose.camera((1, 1)), NoPose):
        return ()
    rays = camera.image_to_ray(camera.interior.corners)[1]
    half_diagonal = math.dist(rays[0], pose.rotation[:, 0])
    tolerance = math.radians(_CENTRE_TOLERANCE_DEG) + _CORNER_TOLERANCE * half_diagonal
    down = geodesy.ned_to_ecef(centre.latitude, centre.longitude)[:, 2]
    for number, (corner, ray) in enumerate(zip(corners, rays, strict=True), start=1):
        if corner and ray @ down > _LEAST_DEPRESSION:
            target = geodesy.to_ecef(*corner, centre.hae) - pose.position
            if (miss := _miss(target, ray)) > _CENTRE_TOLERANCE_M + tolerance * math.hypot(*target):
                detail = f"the ray of corner {number} misses the one sent by {miss:.0f} m"
                return (QualityWarning(WarningCode.CORNER_MISMATCH, detail),)
    return ()


def stated_range(pose: Pose, state: HeldValues) -> SlantRange | None:
    """Returns the range that a measurement should find, if the producer has lately given one.

    That is its slant range, or else the distance to its frame centre.
    """

    def is_fresh(*names: str) -> bool:
        return pose.time_us - (state.last_sent_us(names) or 0) <= _FRESH_US

    if (slant := sent_slant_range(state)) and is_fresh("slant_range"):
        return slant
    centre = sent_centre(state) if is_fresh(*CENTRE) else None
    if centre is None or centre.hae is None:
        return None
    ecef = geodesy.to_ecef(centre.latitude, centre.longitude, centre.hae)
    return SlantRange(math.dist(ecef, pose.position))


def ranges_agree(first: float, second: float) -> bool:
    """Whether two ranges, in metres, may be of the same part of the scene."""
    return abs(first - second) <= _RANGE_TOLERANCE_M + _RANGE_TOLERANCE * min(first, second)


def _miss(target: Floats, ray: Floats) -> float:
    """Returns the distance from a point to the half line that leaves the origin along `ray`."""
    along = max(0.0, float(target @ ray)) / (float(ray @ ray) or 1.0)
    return math.dist(target, along * ray)
