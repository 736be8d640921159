"""What a source's current values say of the aircraft and its view, complete pose or not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.footprint import Corner, footprint, intersect_level
from rangefeed.geometry.rotation import to_angles
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.pipeline.pose.camera_pose import (
    Datum,
    FieldOfView,
    NoPose,
    Pose,
    Shape,
    SlantRange,
    Standard,
)
from rangefeed.pipeline.pose.readers import is_null_island, read_optics, st1107_position
from rangefeed.pipeline.pose.report_on_change import (
    CENTRE_HEIGHT,
    FOOTPRINT,
    PITCH,
    ROLL,
    SENSOR_HEIGHT,
    HeldValues,
)
from rangefeed.pipeline.quality import QualityWarnings

_IDENTITY = (
    "mission_id",
    "tail_number",
    "platform_designation",
    "call_sign",
    "sensor_name",
    "stream_designator",
    "core_identifier",
)


class Position(NamedTuple):
    latitude: float
    longitude: float
    hae: float | None  # metres above the WGS84 ellipsoid
    msl: float | None  # metres above the EGM96 geoid
    datum: Datum | None  # of the height that the other was converted from


class SceneHints(NamedTuple):
    """What the caller knows of the view, for a footprint that the source does not send."""

    shape: Shape | None = None
    ground_hae: float | None = None


class Angles(NamedTuple):
    """In degrees."""

    heading: float | None
    pitch: float | None
    roll: float | None
    sensor_azimuth: float | None  # these three are relative to the platform
    sensor_elevation: float | None
    sensor_roll: float | None
    look: tuple[float, float, float] | None  # the camera's true azimuth, elevation and roll
    horizontal_fov: float | None
    vertical_fov: float | None


class GroundCoverage(NamedTuple):
    centre: Position | None
    centre_is_computed: bool
    footprint: tuple[Corner, ...] | None  # clockwise from the image's top left
    footprint_is_computed: bool


@dataclass(eq=False)
class Platform:
    """Each part is worked out when it is asked for. Whatever the source has not sent is None."""

    standard: Standard
    time_us: int | None
    state: HeldValues
    pose: Pose | NoPose
    scene: SceneHints
    warnings: QualityWarnings = ()
    stream: StreamId = field(default_factory=StreamId)

    @property
    def identity(self) -> Mapping[str, str]:
        values = self.state.values
        return {name: str(values[name]) for name in _IDENTITY if values.get(name)}

    @cached_property
    def position(self) -> Position | None:
        if self.standard is not Standard.ST1107:
            return _place(self.state, "sensor", SENSOR_HEIGHT)
        ecef = st1107_position(self.state)
        return None if isinstance(ecef, NoPose) else _place_of(ecef)

    @property
    def angles(self) -> Angles:
        number, look = self.state.number, None
        if isinstance(self.pose, Pose) and self.position:
            ned = geodesy.ned_to_ecef(self.position.latitude, self.position.longitude)
            look = to_angles(ned.T @ self.pose.rotation)
        body = number("platform_heading"), number(*PITCH), number(*ROLL)
        gimbal = number("sensor_azimuth"), number("sensor_elevation"), number("sensor_roll")
        return Angles(
            *body, *gimbal, look, *_field_of_view(self.standard, self.state, self.scene.shape)
        )

    @property
    def slant_range(self) -> float | None:
        return self.state.number("slant_range")

    @cached_property
    def seen(self) -> GroundCoverage:
        pose, scene = self.pose, self.scene
        centre = stated_centre = sent_centre(self.state)
        corners = stated_corners = sent_corners(self.state, stated_centre)
        if isinstance(pose, Pose) and self.position and not (centre and corners):
            found = _seen_centre(pose, self.state, scene)
            centre = centre or found
            heights = (
                centre.hae if centre else None,
                found.hae if found else None,
                scene.ground_hae,
            )
            height = next((known for known in heights if known is not None), None)
            if not corners and height is not None:
                corners = _seen_corners(pose, scene.shape, height)
        return GroundCoverage(
            centre, centre is not stated_centre, corners, corners is not stated_corners
        )


def _wrapped(longitude: float) -> float:
    return math.remainder(longitude, 360)


def _place(state: HeldValues, prefix: str, heights: tuple[str, ...]) -> Position | None:
    latitude, longitude = state.number(f"{prefix}_latitude"), state.number(f"{prefix}_longitude")
    if latitude is None or longitude is None or is_null_island(latitude, longitude):
        return None
    longitude = _wrapped(longitude)
    if (hae := state.number(*heights[:-1])) is not None:
        msl = hae - geoid.undulation(latitude, longitude)
        return Position(latitude, longitude, hae, msl, Datum.ELLIPSOID)
    if (height := state.number(heights[-1])) is not None:
        hae = height + geoid.undulation(latitude, longitude)
        return Position(latitude, longitude, hae, height, Datum.GEOID)
    return Position(latitude, longitude, None, None, None)


def _place_of(ecef: Floats) -> Position | None:
    latitude, longitude, hae = geodesy.to_geodetic(ecef).tolist()
    if not math.isfinite(latitude + longitude + hae):
        return None
    msl = hae - geoid.undulation(latitude, longitude)
    return Position(latitude, longitude, hae, msl, Datum.ELLIPSOID)


def sent_centre(state: HeldValues) -> Position | None:
    return _place(state, "centre", CENTRE_HEIGHT)


def sent_corners(state: HeldValues, centre: Position | None) -> tuple[Corner, ...] | None:
    if state.values.keys().isdisjoint(FOOTPRINT):
        return None

    def corner(number: int) -> Corner:
        names = (f"corner_{number}_latitude", f"corner_{number}_longitude")
        latitude, longitude = map(state.number, names)
        if latitude is not None and longitude is not None:
            return None if is_null_island(latitude, longitude) else (latitude, _wrapped(longitude))
        north, east = (state.number(f"{name}_offset") for name in names)
        if north is None or east is None or not centre or abs(centre.latitude + north) > 90:
            return None
        return centre.latitude + north, _wrapped(centre.longitude + east)

    corners = tuple(map(corner, range(1, 5)))
    return corners if any(corners) else None


def _seen_centre(pose: Pose, state: HeldValues, scene: SceneHints) -> Position | None:
    line_of_sight, ground_hae = pose.rotation[:, 0], scene.ground_hae
    if (slant_range := state.number("slant_range") or 0) > 0:
        stated_range = SlantRange(
            slant_range, state.number("range_row"), state.number("range_column")
        )
        if stated_range.row is None and stated_range.column is None:
            return _place_of(pose.position + slant_range * line_of_sight)
        # ST 1107 measured it at another pixel, so it gives only the ground's height.
        if not isinstance(camera := pose.camera(scene.shape), NoPose):
            ray = camera.image_to_ray(np.array(stated_range.pixel(camera)))[1]
            seen = _place_of(pose.position + slant_range * ray)
            ground_hae = seen.hae if seen else ground_hae
    if ground_hae is None:
        return None
    return _place_of(intersect_level(pose.position, line_of_sight, ground_hae))


def _seen_corners(pose: Pose, shape: Shape | None, height: float) -> tuple[Corner, ...] | None:
    has_both_angles = isinstance(pose.optics, FieldOfView) and pose.optics.vertical
    camera = pose.camera((1, 1) if has_both_angles else shape)
    if isinstance(camera, NoPose):
        return None
    corners = footprint(camera, height)
    return corners if any(corners) else None


def _field_of_view(
    standard: Standard, state: HeldValues, shape: Shape | None
) -> tuple[float | None, float | None]:
    if standard is not Standard.ST1107:
        return state.number("horizontal_fov"), state.number("vertical_fov")
    optics = read_optics(standard, state)
    if isinstance(optics, FieldOfView | NoPose) or not (shape := optics.shape or shape):
        return None, None
    vertical, horizontal = (
        2 * math.degrees(math.atan2(abs(count * size) / 2, optics.focal))
        for count, size in zip(shape, optics.pixel, strict=True)
    )
    return horizontal, vertical
