"""The platform's state as one set reports it: identity, position, angles and ground coverage.

This is the content of the `platform` product. It shows the values in force as they were sent, with
no gaps filled, and whatever part of them is known, even if they do not make a whole pose. A frame
centre or a footprint that the producer does not send is computed. So are the camera's true angles,
each height on the other datum, and ST 1107's field of view.
"""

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
from rangefeed.pipeline.pose import readers, report_on_change
from rangefeed.pipeline.pose.camera_pose import (
    Datum,
    FieldOfView,
    NoPose,
    Pose,
    Shape,
    SlantRange,
    Standard,
)
from rangefeed.pipeline.pose.report_on_change import PITCH, ROLL, SENSOR_HEIGHT, HeldValues
from rangefeed.pipeline.quality import QualityWarnings

_IDENTITY = (
    *("mission_id", "tail_number", "platform_designation", "call_sign"),
    *("sensor_name", "stream_designator", "core_identifier"),
)


class Position(NamedTuple):
    """A geodetic position in degrees, with its height, if that is known, on both datums."""

    latitude: float
    longitude: float
    hae: float | None  # metres above the WGS84 ellipsoid
    msl: float | None  # metres above the EGM96 geoid
    datum: Datum | None  # of the height that the other was converted from


class SceneHints(NamedTuple):
    """What other streams have shown of the scene, for computing a footprint that is not sent."""

    shape: Shape | None = None  # the video's size
    ground_hae: float | None = None  # the ground's height in the last range frame without warnings


class Angles(NamedTuple):
    """The platform's attitude and the sensor's pointing and field of view, in degrees."""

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
    """The frame centre and the footprint, each as the producer sent it or as we computed it."""

    centre: Position | None
    centre_is_computed: bool
    footprint: tuple[Corner, ...] | None  # clockwise from the image's top left
    footprint_is_computed: bool


@dataclass(eq=False)
class Platform:
    """The aircraft and its sensor at one set's time. Whatever the source has not sent is None.

    One is made for every set, and may never be published, so each part is computed on demand.
    """

    standard: Standard
    time_us: int | None
    state: HeldValues
    pose: Pose | NoPose
    scene: SceneHints
    warnings: QualityWarnings = ()
    stream: StreamId = field(default_factory=StreamId)

    @property
    def identity(self) -> Mapping[str, str]:
        """The names and identifiers of the mission, the aircraft and the sensor."""
        values = self.state.values
        return {name: str(values[name]) for name in _IDENTITY if values.get(name)}

    @cached_property
    def position(self) -> Position | None:
        """The sensor's position, or None if it is not sent or the receiver has no fix."""
        if self.standard is not Standard.ST1107:
            return _sent_position(self.state, "sensor", SENSOR_HEIGHT)
        ecef = readers.st1107_position(self.state)
        return None if isinstance(ecef, NoPose) else _position_of(ecef)

    @property
    def angles(self) -> Angles:
        number, look = self.state.number, None
        if isinstance(self.pose, Pose) and self.position:
            ned = geodesy.ned_to_ecef(self.position.latitude, self.position.longitude)
            look = to_angles(ned.T @ self.pose.rotation)
        body = number("platform_heading"), number(*PITCH), number(*ROLL)
        gimbal = number("sensor_azimuth"), number("sensor_elevation"), number("sensor_roll")
        return Angles(*body, *gimbal, look, *self._field_of_view())

    @property
    def slant_range(self) -> float | None:
        return self.state.number("slant_range")

    @cached_property
    def coverage(self) -> GroundCoverage:
        """What the sensor sees on the ground.

        A footprint that is not sent is projected onto level ground. The ground's height is taken
        from the frame centre, or else from the end of the slant range, or else from `scene`.
        """
        pose, scene = self.pose, self.scene
        centre = stated_centre = sent_centre(self.state)
        corners = stated_corners = sent_corners(self.state, stated_centre)
        if isinstance(pose, Pose) and self.position and not (centre and corners):
            computed = _computed_centre(pose, self.state, scene)
            centre = centre or computed
            heights = (*(each.hae for each in (centre, computed) if each), scene.ground_hae)
            height = next((known for known in heights if known is not None), None)
            if not corners and height is not None:
                corners = _computed_corners(pose, scene.shape, height)
        return GroundCoverage(
            centre, centre is not stated_centre, corners, corners is not stated_corners
        )

    def _field_of_view(self) -> tuple[float | None, float | None]:
        """Returns the horizontal and vertical angles. ST 1107's follow from its calibration."""
        if self.standard is not Standard.ST1107:
            return self.state.number("horizontal_fov"), self.state.number("vertical_fov")
        lens = readers.read_calibration(self.state)
        if isinstance(lens, NoPose) or not (shape := lens.shape or self.scene.shape):
            return None, None
        vertical, horizontal = (
            2 * math.degrees(math.atan2(abs(count * size) / 2, lens.focal))
            for count, size in zip(shape, lens.pixel, strict=True)
        )
        return horizontal, vertical


def sent_centre(state: HeldValues) -> Position | None:
    """Returns the frame centre that the producer sends."""
    return _sent_position(state, "centre", report_on_change.CENTRE_HEIGHT)


def sent_corners(state: HeldValues, centre: Position | None) -> tuple[Corner, ...] | None:
    """Returns the four corners that the producer sends, with None for each that it does not.

    A corner comes as an absolute position (items 82 to 89), or else as an offset from the frame
    centre (items 26 to 33). The producer leaves out one above the horizon (ST 0601.19 §7.3). With
    no corner at all, the result is None.
    """
    if state.values.keys().isdisjoint(report_on_change.FOOTPRINT):
        return None

    def corner(number: int) -> Corner:
        names = (f"corner_{number}_latitude", f"corner_{number}_longitude")
        latitude, longitude = map(state.number, names)
        if latitude is not None and longitude is not None:
            is_unknown = readers.is_null_island(latitude, longitude)
            return None if is_unknown else (latitude, _wrapped(longitude))
        north, east = (state.number(f"{name}_offset") for name in names)
        if north is None or east is None or not centre or abs(centre.latitude + north) > 90:
            return None
        return centre.latitude + north, _wrapped(centre.longitude + east)

    corners = tuple(map(corner, range(1, 5)))
    return corners if any(corners) else None


def sent_slant_range(state: HeldValues) -> SlantRange | None:
    """Returns the slant range that the producer sends, unless it is zero."""
    if (metres := state.number("slant_range") or 0) > 0:
        return SlantRange(metres, state.number("range_row"), state.number("range_column"))
    return None


def _wrapped(longitude: float) -> float:
    return math.remainder(longitude, 360)


def _sent_position(state: HeldValues, prefix: str, heights: tuple[str, ...]) -> Position | None:
    """Reads the sensor's or the centre's position. Only the last of `heights` is on the geoid."""
    latitude, longitude = state.number(f"{prefix}_latitude"), state.number(f"{prefix}_longitude")
    if latitude is None or longitude is None or readers.is_null_island(latitude, longitude):
        return None
    longitude = _wrapped(longitude)
    if (hae := state.number(*heights[:-1])) is not None:
        msl = hae - geoid.undulation(latitude, longitude)
        return Position(latitude, longitude, hae, msl, Datum.ELLIPSOID)
    if (height := state.number(heights[-1])) is not None:
        hae = height + geoid.undulation(latitude, longitude)
        return Position(latitude, longitude, hae, height, Datum.GEOID)
    return Position(latitude, longitude, None, None, None)


def _position_of(ecef: Floats) -> Position | None:
    """Converts an ECEF point, or returns None if it is not finite, as when a ray meets nothing."""
    latitude, longitude, hae = geodesy.to_geodetic(ecef).tolist()
    if not math.isfinite(latitude + longitude + hae):
        return None
    msl = hae - geoid.undulation(latitude, longitude)
    return Position(latitude, longitude, hae, msl, Datum.ELLIPSOID)


def _computed_centre(pose: Pose, state: HeldValues, scene: SceneHints) -> Position | None:
    """Follows the line of sight for the slant range, or else down to the ground's height."""
    line_of_sight, ground_hae = pose.rotation[:, 0], scene.ground_hae
    if slant := sent_slant_range(state):
        if slant.row is None and slant.column is None:
            return _position_of(pose.position + slant.range * line_of_sight)
        # ST 1107 measured it at another pixel, so it gives only the ground's height.
        if not isinstance(camera := pose.camera(scene.shape), NoPose):
            ray = camera.image_to_ray(np.array(slant.pixel(camera)))[1]
            end = _position_of(pose.position + slant.range * ray)
            ground_hae = end.hae if end else ground_hae
    if ground_hae is None:
        return None
    return _position_of(intersect_level(pose.position, line_of_sight, ground_hae))


def _computed_corners(pose: Pose, shape: Shape | None, height: float) -> tuple[Corner, ...] | None:
    """Projects the image's corners onto level ground at a height above the ellipsoid."""
    # With both fields of view, the corners' rays do not depend on the image's size.
    has_both_angles = isinstance(pose.optics, FieldOfView) and pose.optics.vertical
    camera = pose.camera((1, 1) if has_both_angles else shape)
    if isinstance(camera, NoPose):
        return None
    corners = footprint(camera, height)
    return corners if any(corners) else None
