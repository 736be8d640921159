"""Our line of sight against what the producer says that it sees."""

import math

import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.pose.camera_pose import FieldOfView, NoPose, Pose, SlantRange
from rangefeed.pipeline.pose.platform import sent_centre, sent_corners
from rangefeed.pipeline.pose.report_on_change import CENTRE, HeldValues
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode

# A producer works out its centre from the same angles, so the two differ by rounding and by the
# lag between its fields. Half a degree is under 1% of the range.
_CENTRE_TOLERANCE_DEG, _CENTRE_TOLERANCE_M = 0.5, 5.0
# Corners come without heights, and may lie on terrain: a share of the image's half diagonal.
_CORNER_TOLERANCE = 0.3
_LEAST_DEPRESSION = math.sin(math.radians(5))  # nearer the horizon, producers clamp a corner
# The slant range may be a laser's, to a roof, while the centre is on a map's bare ground.
_RANGE_TOLERANCE, _RANGE_TOLERANCE_M = 0.1, 50.0
_FRESH_US = 250_000  # a turret has barely moved in this time


def check_centre(pose: Pose, state: HeldValues) -> QualityWarnings:
    if (centre := sent_centre(state)) is None:
        return ()
    target = geodesy.to_ecef(centre.latitude, centre.longitude, centre.hae or 0.0) - pose.position
    ray = pose.rotation[:, 0]
    distance = float(np.linalg.norm(target))
    if centre.hae is None:  # seen from above, the ray must pass over it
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
    centre = sent_centre(state)
    corners = sent_corners(state, centre)
    if not (corners and centre and centre.hae is not None and len(set(corners)) > 1):
        return ()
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
    """The range that a measurement should find."""

    def is_fresh(*names: str) -> bool:
        return pose.time_us - (state.last_sent_us(names) or 0) <= _FRESH_US

    if (slant := state.number("slant_range")) and slant > 0 and is_fresh("slant_range"):
        return SlantRange(slant, state.number("range_row"), state.number("range_column"))
    centre = sent_centre(state) if is_fresh(*CENTRE) else None
    if centre is None or centre.hae is None:
        return None
    ecef = geodesy.to_ecef(centre.latitude, centre.longitude, centre.hae)
    return SlantRange(math.dist(ecef, pose.position))


def ranges_agree(first: float, second: float) -> bool:
    return abs(first - second) <= _RANGE_TOLERANCE_M + _RANGE_TOLERANCE * min(first, second)


def _miss(target: Floats, ray: Floats) -> float:
    """How far a half line from the origin passes from a point."""
    along = max(0.0, float(target @ ray)) / (float(ray @ ray) or 1.0)
    return math.dist(target, along * ray)
