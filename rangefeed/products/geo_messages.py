"""The models of the published messages about the aircraft and the ground. Angles are in degrees.

As in `messages.py`, the names and docstrings go into the JSON Schemas.
"""

from typing import Literal

from rangefeed.products.messages import Array, Measured, Message, Model, PoseUsed, Warnings

Pair = tuple[float | None, float | None]
Matrix = list[list[float | None]]


class Origin(Model):
    """The origin of a cloud's east, north and up axes. Latitude and longitude are in degrees."""

    latitude: float
    longitude: float
    height: float
    """The height above the WGS84 ellipsoid, in metres."""


class CloudMessage(Measured):
    """Every pixel of a range frame as a point in space."""

    pose: PoseUsed
    origin: Origin
    points: Array
    """float32, rows × columns × 3: the points, with NaN for no value.

    Each is in metres east, north and up of `origin`.
    """


class ProjectionMessage(Measured):
    """The place of each range pixel in the image of a sensor that is not boresighted."""

    pose: PoseUsed
    sensor: Literal["frame", "line_scanner", "rsm"]
    """The kind of model that describes that sensor."""
    pixels: Array
    """float64, rows × columns × 2: each pixel's (row, column) in that image, or NaN."""


class Place(Model):
    """A position on the Earth. Latitude and longitude are in degrees, on WGS84."""

    latitude: float | None = None
    longitude: float | None = None
    height: float | None = None
    """The height above the WGS84 ellipsoid, in metres."""
    height_msl: float | None = None
    """The height above the EGM96 geoid (mean sea level), in metres."""
    sent_datum: Literal["WGS84", "EGM96"] | None = None
    """The datum of the height that was sent. The other height is converted from it."""


class Polygon(Model):
    """A GeoJSON polygon. It runs on past longitude 180, where RFC 7946 would cut it in two."""

    type: Literal["Polygon"] = "Polygon"
    coordinates: list[list[tuple[float, float]]]
    """One closed ring of (longitude, latitude) pairs, in degrees, running anticlockwise."""


class Attitude(Place):
    """The sensor's position, the aircraft's attitude and the sensor's angles, in degrees."""

    heading: float | None
    """The aircraft's heading. With `pitch` and `roll`, it gives the aircraft's attitude."""
    pitch: float | None
    roll: float | None
    sensor_azimuth: float | None
    """The sensor's azimuth. Like its elevation and roll, it is relative to the aircraft."""
    sensor_elevation: float | None
    sensor_roll: float | None
    look: tuple[float, float, float] | None
    """The camera's azimuth, elevation and roll, relative to true north and the horizon."""
    horizontal_fov: float | None
    vertical_fov: float | None


class PlatformMessage(Attitude, Message):
    """The aircraft's position and attitude, and what it looks at. What it has not sent is null."""

    time_us: int | None
    """The time of the metadata, in microseconds since 1970, as the stream states it."""
    standard: Literal["ST 0601", "ST 1107", "EG 0104"]
    """The standard in which the metadata was sent."""
    identity: dict[str, str]
    """The mission, tail number, designation, call sign and sensor names, as sent."""
    slant_range: float | None
    """The slant range as sent, in metres."""
    centre: Place | None
    """The place on the ground at the centre of the image."""
    centre_is_computed: bool
    """True if `centre` was computed from the pose, because it was not sent."""
    footprint: Polygon | None
    """The image's outline on the ground. It is null unless all four corners meet the ground."""
    footprint_is_computed: bool
    """True if `footprint` was computed from the pose, because it was not sent."""
    pid: int | None
    """The metadata's transport stream PID. With `service`, it tells apart a source's sensors."""
    service: int
    warnings: Warnings


class TiePoint(Model):
    """One correspondence of a geo-registration: an image point and what it was matched to."""

    row: float | None
    """The point's row as sent. Unlike elsewhere, rows and columns count pixels from 0."""
    column: float | None
    second_row: float | None
    """The matching point's row in the second image, if there is one."""
    second_column: float | None
    latitude: float | None
    longitude: float | None
    height: float | None
    """The ground point's height above the WGS84 ellipsoid, in metres."""
    pixel_covariance: Matrix | None
    """The image point's 2 × 2 covariance over row and column, in square pixels."""
    second_pixel_covariance: Matrix | None
    """The same covariance for the point in the second image."""
    ground_covariance: Matrix | None
    """The ground point's covariance over north, east and (if sent) height, in square metres."""
    residual_before: Pair | None
    """The ground point's (row, column) by the base pose, less where it was seen, in pixels."""
    residual_after: Pair | None
    """The same residual with the amended pose."""


class RegistrationMessage(Message):
    """The result of an ST 1601 geo-registration."""

    time_us: int | None
    """The time of the packet that held it, in microseconds since 1970, if known."""
    algorithm: str
    algorithm_version: str
    version: int | None
    """The version of ST 1601 that the set states."""
    configuration: str | None
    """The UUID that identifies the algorithm's configuration."""
    second_image: str | None
    """The name of the second image that the registration used."""
    amend_index: int | None
    """Which of its packet's amend sets held it, from 0; null if none did."""
    tie_points: list[TiePoint]
    no_residual_reason: str | None
    """Why residuals could not be computed, in words meant for people; null if they were."""
    base: Attitude | None
    """The pose as first reported, or null for a set that came alone."""
    amended: Attitude | None
    """The pose as the amend set corrected it, or null if there is none."""
    warnings: Warnings
