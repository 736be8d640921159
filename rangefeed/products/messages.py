"""The published messages. Fields may be added; none is ever renamed, removed or retyped."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

Array = Annotated[
    np.ndarray[Any, Any],
    WithJsonSchema({"description": "CBOR tag 40 around [shape, typed array] (RFC 8746)"}),
]


Warnings = Annotated[
    list[str],
    Field(description="The codes of any reasons to doubt a location or a match to the video."),
]


class Model(BaseModel):
    model_config = ConfigDict(
        arbitrary_types_allowed=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class Message(Model):
    schema_: Literal[1] = Field(default=1, serialization_alias="schema")
    source: str
    id: str
    """Unique to this message. A redelivery has the same id."""
    security: str | None
    """The source's ST 0102 marking, if it has sent one."""


class VideoUsed(Model):
    """The video frame nearest in time."""

    source: str
    pid: int
    time_us: int
    time_from: Literal["st0604", "pts"]
    pts: int | None
    """As in the stream: 90 kHz, 33 bits."""
    offset_us: int
    """The video frame's time less the range's."""
    rows: int | None
    columns: int | None


class PoseUsed(Model):
    """Which pose placed a product on the ground."""

    used: Literal["base", "amended"]
    amend_index: int | None
    algorithm: str | None
    """Of the amend set's ST 1601 registration."""
    standard: Literal["ST 0601", "ST 1107", "EG 0104"]
    method: Literal["exact", "interpolated", "extrapolated", "held"]
    age_us: int
    """How far it was extrapolated or held."""
    notes: list[str]


class Measured(Message):
    time_us: int
    """Microseconds since 1970, as the stream states them."""
    pid: int | None
    """The range stream's transport stream PID; null for bare KLV."""
    service: int
    """Tells apart range streams that share a PID; 0 for the first."""
    substream: str
    """The ST 0601 segment or amend set that holds it, such as "segment 1"; empty for none."""
    kind: Literal["perspective", "depth"]
    measured: bool | None
    """True if a range sensor measured it, false if it was computed; null if that is not sent."""
    video: VideoUsed | None
    warnings: Warnings


class FrameMessage(Measured):
    """A summary of one range frame."""

    rows: int
    columns: int
    range_min: float | None
    """Metres; null when no pixel has a value."""
    range_median: float | None
    range_max: float | None
    valid_share: float
    """The share of pixels with a value, 0 to 1."""
    complete: bool
    sections: int
    missing_sections: list[int]
    """Strips that never came and are NaN, counted from 1."""
    pose: PoseUsed | None
    """As known when the frame left. `cloud` and `projection` may wait for a better one."""
    no_geolocation_reason: str | None


class Lens(Model):
    """Brown's model, for x right and y up in units of the focal length."""

    radial: tuple[float, ...]
    decentering: tuple[float, ...]
    affine: tuple[float, ...]


class Camera(Model):
    """What places each pixel on the ground. Every pair is (row, column), in the camera's pixels."""

    position: tuple[float, float, float]
    """Of the perspective centre: WGS84 Earth-centred metres."""
    rotation: list[list[float]]
    """3 × 3, from the camera's axes (forward, right, down) to Earth-centred ones."""
    shape: tuple[int, int]
    focal: tuple[float, float]
    principal: tuple[float, float]
    distortion: Lens | None
    to_camera: list[list[float]]
    """3 × 3, from the range image's (row, column, 1) to the camera's."""
    to_video: list[list[float]] | None
    """The same to the video's; null unless the two share an aperture."""
    covariance: list[list[float]] | None
    """6 × 6: the position in metres, then a small turn in radians, along Earth-centred axes."""
    unknown_errors: list[str]
    is_error_bounded: bool


class RangeMessage(FrameMessage):
    """One range frame."""

    range: Array
    """float32, rows × columns, metres; NaN for no value."""
    sigma: Array | None
    """The standard deviation of each range, in the same form."""
    transform: Array | None
    """float64, 3 × 3: this image's (row, column, 1) to the collaborative image's."""
    camera: Camera | None
    """As known when the frame left; null without a pose."""


class PackedImage(Model):
    """rows × columns values, compressed. docs/reference/messages.md has the format."""

    step: float
    """Metres for one code; 0 where the codes are float32 bits."""
    max_error: float
    """No value is further than this, in metres, from the one in `range`."""
    by_columns: bool
    data: Annotated[bytes, WithJsonSchema({"description": "A CBOR byte string: one zlib stream"})]


class PackedMessage(FrameMessage):
    """All of `range`, compressed."""

    range: PackedImage
    sigma: PackedImage | None
    transform: Array | None
    """float64, 3 × 3: this image's (row, column, 1) to the collaborative image's."""
    camera: Camera | None


class AlignedMessage(Measured):
    """A range frame on the collaborative image's grid."""

    pose: PoseUsed | None
    """Null for a boresighted sensor, which needs none."""
    offset: tuple[int, int]
    """The (row, column) in the collaborative image of this window's top left corner."""
    scale: int
    """Collaborative pixels along each side of one element."""
    range: Array
    """float32, metres as the range sensor measured them; NaN for no value."""
    sigma: Array | None


class Ellipse(Model):
    """The horizontal error at one sigma, in metres."""

    semi_major: float
    semi_minor: float
    azimuth: float
    """Of the major axis, in degrees clockwise from north."""


class PointMessage(Measured):
    """A single-point measurement."""

    range: float | None
    """Metres."""
    sigma: float | None
    row: float | None
    """In the collaborative image."""
    column: float | None
    pose: PoseUsed | None
    no_geolocation_reason: str | None
    latitude: float | None = None
    longitude: float | None = None
    height: float | None = None
    """Metres above the WGS84 ellipsoid."""
    height_msl: float | None = None
    """Metres above the EGM96 geoid."""
    ce90: float | None = None
    """Metres. A lower bound while any error term is unknown."""
    le90: float | None = None
    ellipse: Ellipse | None = None
    covariance: list[list[float]] | None = None
    """3 × 3 over east, north and up, in square metres."""
    known_errors: list[str] = []
    unknown_errors: list[str] = []


class StatusMessage(Message):
    """The state of one source. Retained."""

    state: Literal["receiving", "stale", "offline"]
    instance: str
    """The daemon that listens to it. If that one is offline, this message is out of date."""
    frames_per_s: float
    bits_per_s: float
    faults_per_s: float
    last_frame_time_us: int | None
    link_down: str | None = None
    """Why the link cannot be opened or connected, while that is so. It is tried again."""


class ServiceStatusMessage(Model):
    """The state of one daemon. Retained; the broker sets it to offline if the daemon dies."""

    schema_: Literal[1] = Field(default=1, serialization_alias="schema")
    source: Literal["_service"] = "_service"
    instance: str
    state: Literal["online", "offline"]
    version: str
    run: str
    """Differs at each start, and between two daemons of one name."""
    sources: list[str]
