"""The published messages about the aircraft and the ground. Angles are in degrees."""

from typing import Literal

from rangefeed.products.messages import Array, Measured, Message, Model, PoseUsed, Warnings

Pair = tuple[float | None, float | None]
Matrix = list[list[float | None]]


class Origin(Model):
    latitude: float
    longitude: float
    height: float
    """Metres above the WGS84 ellipsoid."""


class CloudMessage(Measured):
    """Every pixel of a range frame as a point in space."""

    pose: PoseUsed
    origin: Origin
    points: Array
    """float32, rows × columns × 3: metres east, north and up of the origin; NaN for no value."""


class ProjectionMessage(Measured):
    """Where each range pixel falls in the image of a sensor that is not boresighted."""

    pose: PoseUsed
    sensor: Literal["frame", "line_scanner", "rsm"]
    pixels: Array
    """float64, rows × columns × 2: (row, column) in that image; NaN where it has none."""


class Place(Model):
    latitude: float | None = None
    longitude: float | None = None
    height: float | None = None
    """Metres above the WGS84 ellipsoid."""
    height_msl: float | None = None
    """Metres above the EGM96 geoid."""
    sent_datum: Literal["WGS84", "EGM96"] | None = None
    """Which of the two heights was sent; the other is converted from it."""


class Polygon(Model):
    """GeoJSON (RFC 7946). Across the antimeridian, longitudes run on past 180."""

    type: Literal["Polygon"] = "Polygon"
    coordinates: list[list[tuple[float, float]]]


class Attitude(Place):
    """The sensor's position, the aircraft's attitude, and the sensor's angles on the aircraft."""

    heading: float | None
    pitch: float | None
    roll: float | None
    sensor_azimuth: float | None
    sensor_elevation: float | None
    sensor_roll: float | None
    look: tuple[float, float, float] | None
    """The camera's true azimuth, elevation and roll."""
    horizontal_fov: float | None
    vertical_fov: float | None


class PlatformMessage(Attitude, Message):
    """Where the aircraft is and what it looks at. What it has not sent is null."""

    time_us: int | None
    standard: Literal["ST 0601", "ST 1107", "EG 0104"]
    identity: dict[str, str]
    """Mission, tail number, designation, call sign and sensor names, as sent."""
    slant_range: float | None
    centre: Place | None
    """The frame centre."""
    centre_is_computed: bool
    footprint: Polygon | None
    """Null unless all four corners meet the ground."""
    footprint_is_computed: bool
    pid: int | None
    """With `service`, tells apart the sensors of one source."""
    service: int
    warnings: Warnings


class TiePoint(Model):
    row: float | None
    """As sent: counted from 0."""
    column: float | None
    second_row: float | None
    second_column: float | None
    latitude: float | None
    longitude: float | None
    height: float | None
    pixel_covariance: Matrix | None
    """2 × 2 over row and column."""
    second_pixel_covariance: Matrix | None
    ground_covariance: Matrix | None
    """Square metres, over north, east and (if sent) height."""
    residual_before: Pair | None
    """(row, column): where the base pose puts the ground point, less where it was seen."""
    residual_after: Pair | None
    """The same with the amended pose."""


class RegistrationMessage(Message):
    """The result of an ST 1601 geo-registration."""

    time_us: int | None
    algorithm: str
    algorithm_version: str
    version: int | None
    configuration: str | None
    second_image: str | None
    amend_index: int | None
    """Which of its packet's amend sets holds it, from 0; null if none does."""
    tie_points: list[TiePoint]
    no_residual_reason: str | None
    base: Attitude | None
    amended: Attitude | None
    warnings: Warnings
