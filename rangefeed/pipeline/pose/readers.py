"""Reads a pose from the values in force: position, rotation, optics and covariance.

Each standard builds the camera's rotation from the local north-east-down (NED) axes in its own
way. R(a, b, c) turns by a about z, then by b about the new y, then by c about the new x.

    ST 0601   NED · R(heading, pitch, roll) · R(sensor azimuth, elevation, roll)
    EG 0104   NED · R(angle to north, elevation from the obliquity, image roll)
    ST 1107   NED · R(azimuth, pitch, roll) · R(boresight angles about z, y, x)

The first is the order of ST 0601.19 §7.2.4. Nothing here keeps state, and a value that is lacking
gives a `NoPose` that names its tag.

ST 1010 packs give covariances between tags. Each tag stands for an error term. Row i of a Jacobian
J says what one unit of term i does to the camera: a shift, then a small rotation, both in ECEF.
If C is the covariance of the terms, that of the pose is Jᵀ·C·J.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rangefeed.codecs import st0601, st1107
from rangefeed.codecs.st1010 import Covariance
from rangefeed.codecs.st1202 import Transformation, TransformationType
from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.rotation import cross_matrix, from_angles
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.pose import report_on_change
from rangefeed.pipeline.pose.camera_pose import (
    Calibration,
    Datum,
    FieldOfView,
    NoPose,
    Optics,
    Pose,
    Standard,
)
from rangefeed.pipeline.pose.report_on_change import PITCH, ROLL, SENSOR_HEIGHT, HeldValues
from rangefeed.pipeline.quality import QualityWarning, WarningCode

# The quantities that a pose needs, each as the names of its forms.
_POSITION = (("sensor_latitude",), ("sensor_longitude",), SENSOR_HEIGHT)
_ATTITUDE = (("platform_heading",), PITCH, ROLL)
_ST0601_POINTING = (("sensor_azimuth",), ("sensor_elevation",))
_EG0104_POINTING = (("angle_to_north",), ("obliquity",))
_ST1107_POSITION = (("ecef_x",), ("ecef_y",), ("ecef_z",))
_ST1107_POINTING = (("azimuth",), ("pitch",), ("roll",))

_TAGS: dict[Standard, Mapping[str, int]] = {
    Standard.ST0601: st0601.TAGS,
    Standard.ST1107: st1107.TAGS,
    Standard.EG0104: {},  # it has a 16-byte key for each item, and no tags
}

# Error terms in the order of the Jacobian's rows, each with the tags that may stand for it.
_Terms = tuple[tuple[str, tuple[int, ...]], ...]
_ST0601_TERMS: _Terms = (
    *(("latitude", (13,)), ("longitude", (14,)), ("height", (15, 75, 104))),
    *(("platform_heading", (5,)), ("platform_pitch", (6, 90)), ("platform_roll", (7, 91))),
    *(("sensor_azimuth", (18,)), ("sensor_elevation", (19,)), ("sensor_roll", (20,))),
)
# Position, pointing, boresight offsets, and the boresight angles in the order that they apply.
_ST1107_TERMS: _Terms = tuple(
    (st1107.FIELDS[tag].name, (tag,)) for tag in (1, 2, 3, 7, 8, 9, 13, 14, 15, 18, 17, 16)
)
# The terms that a pose lists as unknown if they have no sigma. The boresight's are optional.
_ST0601_ERRORS = tuple(name for name, _ in _ST0601_TERMS)
_ST1107_ERRORS = ("ecef_x", "ecef_y", "ecef_z", "azimuth", "pitch", "roll")

_MAX_FOV = 179.5  # degrees
_MAX_SHEAR = 1e-6  # pixels per pixel: what float32 coefficients leave of a zero
_MIN_RADIUS = 6.3e6  # metres, far below any ground: a receiver with no fix sends the Earth's centre
_NO_FIX = NoPose(
    "the position is 0, 0, which a receiver sends while it has no fix",
    (QualityWarning(WarningCode.NO_FIX, "latitude and longitude are both 0"),),
)
_NO_ROLL = "the sensor's roll was not sent, and is taken as zero"


class PoseAssumptions(NamedTuple):
    """What a source's options let us assume of its ST 0601 sets."""

    sigmas_in_metres: bool = False  # the sigmas of latitude and longitude, usually in degrees
    level_flight: bool = False  # a platform pitch or roll that is never sent is zero


NO_ASSUMPTIONS = PoseAssumptions()


def read_pose(
    standard: Standard, assumptions: PoseAssumptions, time_us: int, state: HeldValues
) -> Pose | NoPose:
    """Returns the pose that a standard's values describe, or the reason that they describe none."""
    if standard is Standard.ST1107:
        pose = _st1107_pose(time_us, state)
    elif is_null_island(state.number("sensor_latitude"), state.number("sensor_longitude")):
        return _NO_FIX
    elif standard is Standard.ST0601:
        pose = _st0601_pose(time_us, state, assumptions)
    else:
        pose = _eg0104_pose(time_us, state)
    if isinstance(pose, Pose) and report_on_change.IS_UNCHECKED in state.values:
        return pose.warned(WarningCode.CHECKSUM_IGNORED, f"an {standard} set fails its checksum")
    return pose


def is_null_island(latitude: float | None, longitude: float | None) -> bool:
    """Whether a position is exactly 0, 0, which producers send for one that they do not know."""
    return latitude == 0 and longitude == 0


def _require(standard: Standard, state: HeldValues, *needs: Sequence[str]) -> list[float] | NoPose:
    """Returns a value for each quantity in `needs`, or a reason that names all that are lacking."""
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


# Position and rotation


def _st0601_pose(time_us: int, state: HeldValues, assumptions: PoseAssumptions) -> Pose | NoPose:
    """Reads ST 0601, whose sensor angles are relative to the platform (ST 0601.19 §7.2.3)."""
    unsent = [forms[-1] for forms in (PITCH, ROLL) if state.last_sent_us(forms) is None]
    if unsent and assumptions.level_flight:
        level = dict.fromkeys(unsent, 0)
        state = HeldValues({**state.values, **level}, {**state.sent_us, **level}, state.covariances)
    # Many turrets have no roll axis and never send the item, so that is read as zero. A roll that
    # was sent and then cleared is unknown, and there is no pose.
    has_roll = "sensor_roll" in state.values
    needs = (*_POSITION, *_ATTITUDE, *_ST0601_POINTING, *[("sensor_roll",)] * has_roll)
    found = _require(Standard.ST0601, state, *needs)
    if isinstance(found, NoPose):
        hint = "; assume_level_flight takes pitch and roll as zero"
        return NoPose(found.reason + hint) if unsent and not assumptions.level_flight else found
    latitude, longitude, height, heading, pitch, roll, azimuth, elevation = found[:8]
    position, datum = _to_ecef(state, latitude, longitude, height)
    ned = geodesy.ned_to_ecef(latitude, longitude)
    body = ned @ from_angles(heading, pitch, roll)
    camera = body @ from_angles(azimuth, elevation, found[8] if has_roll else 0.0)

    def jacobian() -> Floats:
        in_metres = assumptions.sigmas_in_metres
        north_m, east_m = (1, 1) if in_metres else geodesy.metres_per_degree(latitude, height)
        rows = np.zeros((len(_ST0601_TERMS), 6))
        rows[:3, :3] = (ned * (north_m, east_m, -1)).T
        axes = _euler_axes(ned, heading, body) + _euler_axes(body, azimuth, camera)
        rows[3:, 3:] = np.radians(axes)  # these sigmas are in degrees
        return rows

    optics, notes = _read_field_of_view(Standard.ST0601, state), () if has_roll else (_NO_ROLL,)
    pose = Pose(time_us, Standard.ST0601, position, camera, body, optics, datum, notes=notes)
    if unsent:
        detail = f"{' and '.join(unsent).replace('_', ' ')}: never sent, and taken as zero"
        pose = pose.warned(WarningCode.ASSUMED_LEVEL, detail)
    return _with_covariance(pose, state, _ST0601_ERRORS, _ST0601_TERMS, jacobian)


def _eg0104_pose(time_us: int, state: HeldValues) -> Pose | NoPose:
    """Reads EG 0104, whose sensor angles are absolute, so the platform's attitude is optional."""
    found = _require(Standard.EG0104, state, *_POSITION, *_EG0104_POINTING)
    if isinstance(found, NoPose):
        return found
    latitude, longitude, height, azimuth, obliquity = found
    # Producers send either the elevation or 180° minus it. Only for a sensor that looks down can
    # the two be told apart.
    elevation = obliquity if obliquity <= 0 else 180 - obliquity
    if not -90 <= elevation <= 0:
        return NoPose(f"an EG 0104 obliquity of {obliquity:g}° is ambiguous")
    position, datum = _to_ecef(state, latitude, longitude, height)
    ned, roll = geodesy.ned_to_ecef(latitude, longitude), state.number("image_roll")
    attitude = _require(Standard.EG0104, state, *_ATTITUDE)
    return Pose(
        time_us,
        Standard.EG0104,
        position,
        ned @ from_angles(azimuth, elevation, roll or 0.0),
        None if isinstance(attitude, NoPose) else ned @ from_angles(*attitude),
        _read_field_of_view(Standard.EG0104, state),
        datum,
        unknown_errors=_ST0601_ERRORS,
        notes=(_NO_ROLL,) if roll is None else (),
    )


def _st1107_pose(time_us: int, state: HeldValues) -> Pose | NoPose:
    """Reads ST 1107: a reference frame, and the boresight that leads from it to the camera."""
    found = _require(Standard.ST1107, state, *_ST1107_POSITION, *_ST1107_POINTING)
    if isinstance(found, NoPose):
        return found
    reference_point = st1107_position(state)
    if isinstance(reference_point, NoPose):
        return reference_point
    ned = geodesy.ned_to_ecef(*geodesy.to_geodetic(reference_point)[:2])
    reference = ned @ from_angles(*found[3:])
    boresight = state.or_zeros("boresight_angle", "zyx")
    camera = reference @ from_angles(*boresight)
    lever_arm = reference @ state.or_zeros("boresight_offset", "xyz")

    def jacobian() -> Floats:
        rows = np.zeros((len(_ST1107_TERMS), 6))
        rows[:3, :3], rows[6:9, :3] = np.eye(3), reference.T
        # These sigmas are in half-circles.
        rows[3:6, 3:] = math.pi * np.array(_euler_axes(ned, found[3], reference))
        rows[9:, 3:] = math.pi * np.array(_euler_axes(reference, boresight[0], camera))
        # Turning the reference frame also moves the camera, at the end of its lever arm.
        rows[3:6, :3] = rows[3:6, 3:] @ cross_matrix(lever_arm)
        return rows

    position, optics = reference_point + lever_arm, read_calibration(state)
    pose = Pose(time_us, Standard.ST1107, position, camera, None, optics, Datum.ELLIPSOID)
    return _with_covariance(pose, state, _ST1107_ERRORS, _ST1107_TERMS, jacobian)


def st1107_position(state: HeldValues) -> Floats | NoPose:
    """Returns ST 1107's ECEF position, unless it is one that a receiver without a fix sends."""
    found = _require(Standard.ST1107, state, *_ST1107_POSITION)
    if isinstance(found, NoPose):
        return found
    if math.hypot(*found) < _MIN_RADIUS:
        detail = "the ST 1107 position is deep inside the Earth"
        return NoPose(detail, (QualityWarning(WarningCode.NO_FIX, detail),))
    if found[1] == found[2] == 0:  # on the x axis, where latitude and longitude 0, 0 lie
        return _NO_FIX
    return np.array(found)


def _to_ecef(
    state: HeldValues, latitude: float, longitude: float, height: float
) -> tuple[Floats, Datum]:
    """Converts the sensor's position. The form in which `state` has the height tells its datum."""
    if state.number(*SENSOR_HEIGHT[:-1]) is not None:
        return geodesy.to_ecef(latitude, longitude, height), Datum.ELLIPSOID
    height += geoid.undulation(latitude, longitude)
    return geodesy.to_ecef(latitude, longitude, height), Datum.GEOID


# Optics


def _read_field_of_view(standard: Standard, state: HeldValues) -> Optics:
    """Reads the optics of ST 0601 or EG 0104. A vertical angle of zero counts as not sent."""
    found = _require(standard, state, ("horizontal_fov",))
    if isinstance(found, NoPose):
        return found
    horizontal, vertical = found[0], state.number("vertical_fov") or None
    if not all(1e-6 < angle < _MAX_FOV for angle in (horizontal, vertical or horizontal)):
        return NoPose(f"the {standard} field of view is not between 0° and {_MAX_FOV}°")
    return FieldOfView(horizontal, vertical)


def read_calibration(state: HeldValues) -> Calibration | NoPose:
    """Reads the optics of ST 1107: focal length, pixel pitch, principal point and distortion."""
    # A transformation whose coefficients are all zero is the identity, and is left out.
    sent = {
        kind: found
        for kind, name in report_on_change.TRANSFORMATIONS.items()
        if isinstance(found := state.values.get(name), Transformation) and any(found.coefficients)
    }
    focal, width = state.number(*report_on_change.FOCAL_LENGTH), state.number("pixel_width")
    if focal is None:
        return NoPose("ST 1107 lacks focal length (tag 21 or 47)")
    if width is None and TransformationType.PIXEL_TO_IMAGE not in sent:
        return NoPose("ST 1107 lacks pixel width (tag 36)")
    if focal <= 0:
        return NoPose("the ST 1107 focal length is zero")
    rows, columns, width = state.number("rows"), state.number("columns"), width or 1.0
    up, right = state.or_zeros("principal", "yx")
    affine = (state.number("affine_scale") or 0.0, state.number("affine_skew") or 0.0)
    radial, decentering = state.or_zeros("radial", "0123"), state.or_zeros("decentering", "123")
    distortion = Distortion(radial, decentering, affine)
    lens = Calibration(
        (int(rows), int(columns)) if rows and columns else None,
        focal,
        (state.number("pixel_height") or width, width),
        (-up, right),
        None if distortion == Distortion() else distortion,
    )
    return _transformed(lens, sent) if sent else lens


def _transformed(
    lens: Calibration, sent: dict[TransformationType, Transformation]
) -> Calibration | NoPose:
    """Folds the ST 1202 transformations of tag 33 into a calibration.

    They lead from a pixel's (row, column) to millimetres on the focal plane, x right and y up.
    They apply in the order of their types: chipping, child-parent, pixel-to-image, optical.
    `Calibration` can hold only a scale and a shift, so a chain that does more is refused.
    """
    if TransformationType.UNSTATED in sent:
        return NoPose("an ST 1107 transform (tag 33) does not say what it transforms")
    steps = {kind: each.matrix for kind, each in sent.items()}
    if TransformationType.PIXEL_TO_IMAGE not in steps:  # then the image is centred on the plane
        if lens.shape is None:
            return NoPose("ST 1107 tag 33 needs the whole image's size (tags 34 and 35)")
        (height, width), (rows, columns) = lens.pixel, lens.shape
        steps[TransformationType.PIXEL_TO_IMAGE] = np.array(
            [[0, width, -width * columns / 2], [-height, 0, height * rows / 2], [0, 0, 1]]
        )
    matrix = np.eye(3)
    with np.errstate(all="ignore"):
        for kind in sorted(steps):
            matrix = steps[kind] @ matrix
    (shear_x, width, left), (height, shear_y, top), (tilt_x, tilt_y, _) = matrix.tolist()
    least = min(abs(width), abs(height))
    is_upright = max(abs(shear_x), abs(shear_y)) <= _MAX_SHEAR * least and tilt_x == tilt_y == 0
    if not (is_upright and least > 1e-9 and np.abs(matrix).max() < 1e9):
        return NoPose("ST 1107 tag 33 turns or shears the image, which is not supported")
    # Tags 34 and 35 give the whole image's size. That of a chip or a child comes from the video.
    is_part = TransformationType.CHIPPING in sent or TransformationType.CHILD_PARENT in sent
    shape = None if is_part else lens.shape
    return replace(lens, shape=shape, pixel=(-height, width), corner=(-top, left))


# Covariance


def _with_covariance(
    pose: Pose,
    state: HeldValues,
    needed: tuple[str, ...],
    terms: _Terms,
    jacobian: Callable[[], Floats],
) -> Pose:
    """Adds the covariance that the packs in force give, and lists the `needed` terms they lack."""
    if not state.covariances:
        return pose._replace(unknown_errors=needed)
    between, known, unbounded = _term_covariance(terms, tuple(p for _, p in state.covariances))
    rows, unknown = jacobian(), tuple(name for name in needed if name not in known)
    if unbounded:
        detail = f"the sigma of {unbounded[0]} is above its maximum"
        pose = pose.warned(WarningCode.ERROR_UNBOUNDED, detail)
    covariance = rows.T @ between @ rows if known else None
    return pose._replace(covariance=covariance, known_errors=known, unknown_errors=unknown)


@lru_cache(maxsize=256)  # sigmas change far less often than the pose
def _term_covariance(
    terms: _Terms, packs: tuple[Covariance, ...]
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """Returns the covariance of the terms, the names of the known, and those of the unbounded.

    A term is unbounded if its sigma is above the most that the pack can state. Each term comes
    from the first pack that has it, even if that pack says it was not measured. Terms from
    different packs are uncorrelated.
    """
    by_tag = {tag: number for number, (_, tags) in enumerate(terms) for tag in tags}
    between = np.zeros((len(terms), len(terms)))
    sigmas: dict[int, float] = {}
    for pack in packs:
        members, numbers = [], []  # indices into the pack, and into the terms
        for index, tag in enumerate(pack.tags):
            if (number := by_tag.get(tag)) is not None and number not in sigmas:
                sigmas[number] = pack.sigmas[index]
                if math.isfinite(pack.sigmas[index]):
                    members.append(index)
                    numbers.append(number)
        between[np.ix_(numbers, numbers)] = pack.matrix[np.ix_(members, members)]
    known = tuple(terms[number][0] for number in sorted(sigmas) if math.isfinite(sigmas[number]))
    unbounded = tuple(terms[number][0] for number, sigma in sigmas.items() if sigma == math.inf)
    return between, known, unbounded


def _euler_axes(parent: Floats, heading: float, child: Floats) -> list[list[float]]:
    """Returns the ECEF axes of the heading, pitch and roll that turn `parent` into `child`.

    They are the parent's z, its y once turned by the heading, and the child's x.
    """
    sine, cosine = math.sin(math.radians(heading)), math.cos(math.radians(heading))
    (a, b, c), (d, e, f), (g, h, i) = parent.tolist()
    across = [b * cosine - a * sine, e * cosine - d * sine, h * cosine - g * sine]
    return [[c, f, i], across, child[:, 0].tolist()]
