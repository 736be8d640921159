"""The pose that a source's current values describe, for each standard."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rangefeed.codecs import st0601, st1107
from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.rotation import cross_matrix, from_angles
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.pose.calibration import read_calibration
from rangefeed.pipeline.pose.camera_pose import Datum, FieldOfView, NoPose, Optics, Pose, Standard
from rangefeed.pipeline.pose.error_model import Errors, Terms, combine, euler_axes
from rangefeed.pipeline.pose.report_on_change import (
    IS_UNCHECKED,
    PITCH,
    ROLL,
    SENSOR_HEIGHT,
    HeldValues,
)
from rangefeed.pipeline.quality import QualityWarning, WarningCode

Needs = Sequence[Sequence[str]]  # quantities, each by the names of its forms
_POSITION: Needs = (("sensor_latitude",), ("sensor_longitude",), SENSOR_HEIGHT)
_ATTITUDE: Needs = (("platform_heading",), PITCH, ROLL)
_GIMBAL: Needs = (("sensor_azimuth",), ("sensor_elevation",))
_LOOK: Needs = (("angle_to_north",), ("obliquity",))
_ECEF: Needs = (("ecef_x",), ("ecef_y",), ("ecef_z",))
_ABSOLUTE: Needs = (("azimuth",), ("pitch",), ("roll",))

_TAGS: dict[Standard, Mapping[str, int]] = {
    Standard.ST0601: st0601.TAGS,
    Standard.ST1107: st1107.TAGS,
    Standard.EG0104: {},
}
_ST0601_TERMS: Terms = (
    *(("latitude", (13,)), ("longitude", (14,)), ("height", (15, 75, 104))),
    *(("platform_heading", (5,)), ("platform_pitch", (6, 90)), ("platform_roll", (7, 91))),
    *(("sensor_azimuth", (18,)), ("sensor_elevation", (19,)), ("sensor_roll", (20,))),
)
_ST1107_TERMS: Terms = tuple(
    (st1107.FIELDS[tag].name, (tag,)) for tag in (1, 2, 3, 7, 8, 9, 13, 14, 15, 18, 17, 16)
)
_ST0601_ERRORS = tuple(name for name, _ in _ST0601_TERMS)
_ST1107_ERRORS = ("ecef_x", "ecef_y", "ecef_z", "azimuth", "pitch", "roll")
_MAX_FOV = 179.5
_MIN_RADIUS = 6.3e6  # far below any ground: a receiver with no fix sends the Earth's centre
_NO_FIX = NoPose(
    "the position is 0, 0, which a receiver sends while it has no fix",
    (QualityWarning(WarningCode.NO_FIX, "latitude and longitude are both 0"),),
)
_NO_ROLL = "the sensor's roll was not sent, and is taken as zero"


class PoseAssumptions(NamedTuple):
    sigmas_in_metres: bool = False  # those of ST 0601's latitude and longitude
    level_flight: bool = False  # a pitch or roll that is never sent is zero


NO_ASSUMPTIONS = PoseAssumptions()


def read_pose(
    standard: Standard, assumptions: PoseAssumptions, time_us: int, state: HeldValues
) -> Pose | NoPose:
    if standard is Standard.ST1107:
        pose = _st1107_pose(time_us, state)
    elif is_null_island(state.number("sensor_latitude"), state.number("sensor_longitude")):
        return _NO_FIX
    elif standard is Standard.ST0601:
        pose = _st0601_pose(time_us, state, assumptions)
    else:
        pose = _eg0104_pose(time_us, state)
    if isinstance(pose, Pose) and IS_UNCHECKED in state.values:
        warning = QualityWarning(
            WarningCode.CHECKSUM_IGNORED, f"an {standard} set fails its checksum"
        )
        return pose._replace(warnings=(*pose.warnings, warning))
    return pose


def is_null_island(latitude: float | None, longitude: float | None) -> bool:
    """What producers send for a place that they do not know."""
    return latitude == 0 and longitude == 0


def st1107_position(state: HeldValues) -> Floats | NoPose:
    found = _require(Standard.ST1107, state, *_ECEF)
    if isinstance(found, NoPose):
        return found
    if math.hypot(*found) < _MIN_RADIUS:
        detail = "the ST 1107 position is deep inside the Earth"
        return NoPose(detail, (QualityWarning(WarningCode.NO_FIX, detail),))
    if found[1] == found[2] == 0:
        return _NO_FIX
    return np.array(found)


def read_optics(standard: Standard, state: HeldValues) -> Optics:
    if standard is Standard.ST1107:
        return read_calibration(state)
    found = _require(standard, state, ("horizontal_fov",))
    if isinstance(found, NoPose):
        return found
    horizontal, vertical = found[0], state.number("vertical_fov") or None
    if not all(1e-6 < angle < _MAX_FOV for angle in (horizontal, vertical or horizontal)):
        return NoPose(f"the {standard} field of view is not between 0° and {_MAX_FOV}°")
    return FieldOfView(horizontal, vertical)


def _require(standard: Standard, state: HeldValues, *needs: Sequence[str]) -> list[float] | NoPose:
    numbers = [state.number(*forms) for forms in needs]
    lacking = []
    for forms, number in zip(needs, numbers, strict=True):
        if number is None:
            tags = " or ".join(str(_TAGS[standard][n]) for n in forms[::-1] if n in _TAGS[standard])
            label = "sensor height" if forms == SENSOR_HEIGHT else forms[-1].replace("_", " ")
            lacking.append(f"{label} (tag {tags})" if tags else label)
    if lacking:
        return NoPose(f"{standard} lacks {', '.join(lacking)}")
    return [number for number in numbers if number is not None]


def _locate(
    state: HeldValues, latitude: float, longitude: float, height: float
) -> tuple[Floats, Datum]:
    if state.number(*SENSOR_HEIGHT[:-1]) is not None:
        return geodesy.to_ecef(latitude, longitude, height), Datum.ELLIPSOID
    height += geoid.undulation(latitude, longitude)
    return geodesy.to_ecef(latitude, longitude, height), Datum.GEOID


def _with_errors(
    pose: Pose,
    state: HeldValues,
    needed: Sequence[str],
    terms: Terms,
    effects: Callable[[], Floats],
) -> Pose:
    packs = [pack for _, pack in state.covariances]
    covariance, known, unbounded = combine(terms, effects(), packs) if packs else Errors()
    unknown = tuple(name for name in needed if name not in known)
    if unbounded:
        warning = QualityWarning(
            WarningCode.ERROR_UNBOUNDED, f"the sigma of {unbounded[0]} is above its maximum"
        )
        pose = pose._replace(warnings=(*pose.warnings, warning))
    return pose._replace(covariance=covariance, known_errors=known, unknown_errors=unknown)


def _st0601_pose(time_us: int, state: HeldValues, assumptions: PoseAssumptions) -> Pose | NoPose:
    unsent = [forms[-1] for forms in (PITCH, ROLL) if state.last_sent_us(forms) is None]
    if unsent and assumptions.level_flight:
        level = dict.fromkeys(unsent, 0)
        state = HeldValues({**state.values, **level}, {**state.sent_us, **level}, state.covariances)
    # Many turrets have no roll axis and never send the tag. One that cleared it is in doubt.
    has_roll = "sensor_roll" in state.values
    needs = (*_POSITION, *_ATTITUDE, *_GIMBAL, *[("sensor_roll",)] * has_roll)
    found = _require(Standard.ST0601, state, *needs)
    if isinstance(found, NoPose):
        hint = "; assume_level_flight takes pitch and roll as zero"
        return NoPose(found.reason + hint) if unsent and not assumptions.level_flight else found
    latitude, longitude, height, heading, pitch, roll, azimuth, elevation = found[:8]
    position, datum = _locate(state, latitude, longitude, height)
    ned = geodesy.ned_to_ecef(latitude, longitude)
    body = ned @ from_angles(heading, pitch, roll)
    camera = body @ from_angles(azimuth, elevation, found[8] if has_roll else 0.0)

    def effects() -> Floats:
        in_metres = assumptions.sigmas_in_metres
        north_m, east_m = (1, 1) if in_metres else geodesy.metres_per_degree(latitude, height)
        rows = np.zeros((len(_ST0601_TERMS), 6))
        rows[:3, :3] = (ned * (north_m, east_m, -1)).T
        rows[3:, 3:] = np.radians(
            euler_axes(ned, heading, body) + euler_axes(body, azimuth, camera)
        )
        return rows

    optics, notes = read_optics(Standard.ST0601, state), () if has_roll else (_NO_ROLL,)
    pose = Pose(time_us, Standard.ST0601, position, camera, body, optics, datum, notes=notes)
    if unsent:
        detail = f"{' and '.join(unsent).replace('_', ' ')}: never sent, and taken as zero"
        pose = pose._replace(warnings=(QualityWarning(WarningCode.ASSUMED_LEVEL, detail),))
    return _with_errors(pose, state, _ST0601_ERRORS, _ST0601_TERMS, effects)


def _eg0104_pose(time_us: int, state: HeldValues) -> Pose | NoPose:
    found = _require(Standard.EG0104, state, *_POSITION, *_LOOK)
    if isinstance(found, NoPose):
        return found
    latitude, longitude, height, azimuth, obliquity = found
    # Producers send either the elevation or 180° less it. Looking down, the two cannot be confused.
    elevation = obliquity if obliquity <= 0 else 180 - obliquity
    if not -90 <= elevation <= 0:
        return NoPose(f"an EG 0104 obliquity of {obliquity:g}° is ambiguous")
    position, datum = _locate(state, latitude, longitude, height)
    ned, roll = geodesy.ned_to_ecef(latitude, longitude), state.number("image_roll")
    attitude = _require(Standard.EG0104, state, *_ATTITUDE)
    return Pose(
        time_us,
        Standard.EG0104,
        position,
        ned @ from_angles(azimuth, elevation, roll or 0.0),
        None if isinstance(attitude, NoPose) else ned @ from_angles(*attitude),
        read_optics(Standard.EG0104, state),
        datum,
        unknown_errors=_ST0601_ERRORS,
        notes=(_NO_ROLL,) if roll is None else (),
    )


def _st1107_pose(time_us: int, state: HeldValues) -> Pose | NoPose:
    found = _require(Standard.ST1107, state, *_ECEF, *_ABSOLUTE)
    if isinstance(found, NoPose):
        return found
    reference_point = st1107_position(state)
    if isinstance(reference_point, NoPose):
        return reference_point
    ned = geodesy.ned_to_ecef(*geodesy.to_geodetic(reference_point)[:2])
    reference = ned @ from_angles(*found[3:])
    boresight = state.or_zeros("boresight_angle", "zyx")
    camera = reference @ from_angles(*boresight)
    lever = reference @ state.or_zeros("boresight_offset", "xyz")

    def effects() -> Floats:
        rows = np.zeros((len(_ST1107_TERMS), 6))
        rows[:3, :3], rows[6:9, :3] = np.eye(3), reference.T
        # These sigmas are in half-circles.
        rows[3:6, 3:] = math.pi * np.array(euler_axes(ned, found[3], reference))
        rows[9:, 3:] = math.pi * np.array(euler_axes(reference, boresight[0], camera))
        rows[3:6, :3] = rows[3:6, 3:] @ cross_matrix(lever)  # turning swings the camera round
        return rows

    position, optics = reference_point + lever, read_calibration(state)
    pose = Pose(time_us, Standard.ST1107, position, camera, None, optics, Datum.ELLIPSOID)
    return _with_errors(pose, state, _ST1107_ERRORS, _ST1107_TERMS, effects)
