"""The models of the published range and status messages.

Class names, field names and docstrings all go into the JSON Schemas in `schemas/`, so they are
written for integrators. Run `make schemas` after a change. Fields may be added, but none is ever
renamed, removed or retyped.
"""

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
    """The base of every published model. It makes each field's docstring its description."""

    model_config = ConfigDict(
        arbitrary_types_allowed=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class Message(Model):
    """The fields that every message of a source has."""

    schema_: Literal[1] = Field(default=1, serialization_alias="schema")
    """The version of the message format. Fields may be added within a version."""
    source: str
    """The source's name, as in the topic."""
    id: str
    """An identifier that is unique to this message. A redelivery has the same one."""
    security: str | None
    """The source's ST 0102 security marking, or null if it has sent none."""


class VideoUsed(Model):
    """The video frame that is nearest in time to a range measurement."""

    source: str
    """The name of the source that carries the video."""
    pid: int
    """The video's transport stream PID."""
    time_us: int
    """The video frame's time, in microseconds since 1970."""
    time_from: Literal["st0604", "pts"]
    """Whether that time is the frame's own ST 0604 time stamp, or was derived from its PTS."""
    pts: int | None
    """The frame's presentation time stamp, as in the stream: 33 bits at 90 kHz."""
    offset_us: int
    """The video frame's time less the range measurement's, in microseconds."""
    rows: int | None
    """The video's height in pixels, or null if it is not known."""
    columns: int | None
    """The video's width in pixels, or null if it is not known."""


class PoseUsed(Model):
    """The camera pose that placed a product on the ground, and how it was found."""

    used: Literal["base", "amended"]
    """Whether it is the pose as first reported, or as an ST 0601 amend set corrected it."""
    amend_index: int | None
    """Which of its packet's amend sets was used, from 0; null for the base pose."""
    algorithm: str | None
    """The algorithm of that amend set's ST 1601 geo-registration, if it has one."""
    standard: Literal["ST 0601", "ST 1107", "EG 0104"]
    """The standard in which the pose was sent."""
    method: Literal["exact", "interpolated", "extrapolated", "held"]
    """How the pose at the measurement's time was derived from the poses that were sent."""
    age_us: int
    """How far the pose was extrapolated or held, in microseconds."""
    notes: list[str]
    """What was assumed or fallen back on, in words meant for people."""


class Measured(Message):
    """The fields that every message about a range frame or a single point has."""

    time_us: int
    """The time of the measurement, in microseconds since 1970, as the stream states it."""
    pid: int | None
    """The range stream's transport stream PID, or null for bare KLV."""
    service: int
    """The metadata service, which tells apart range streams that share a PID. The first is 0."""
    substream: str
    """The ST 0601 segment or amend set that held it, such as "segment 1"; empty if none did."""
    kind: Literal["perspective", "depth"]
    """Whether values are along each pixel's ray (perspective) or the line of sight (depth)."""
    measured: bool | None
    """True if a range sensor measured it, false if it was computed, or null if not stated."""
    video: VideoUsed | None
    """The video frame nearest in time, or null if none was matched."""
    warnings: Warnings


class FrameMessage(Measured):
    """A summary of one range frame, without its pixels."""

    rows: int
    columns: int
    range_min: float | None
    """The least range in metres, or null if no pixel has a value."""
    range_median: float | None
    """The median range in metres, or null if no pixel has a value."""
    range_max: float | None
    """The greatest range in metres, or null if no pixel has a value."""
    valid_share: float
    """The share of the pixels that have a value, from 0 to 1."""
    complete: bool
    """Whether all of the frame's sections arrived."""
    sections: int
    """The number of sections, or strips, into which the producer cut the frame."""
    missing_sections: list[int]
    """The sections that never arrived, counted from 1. Their pixels are NaN."""
    pose: PoseUsed | None
    """The pose as known when this was sent. `cloud` and `projection` may wait for a better one."""
    no_geolocation_reason: str | None
    """Why `pose` is null, in words meant for people; null if there is a pose."""


class Lens(Model):
    """Brown's lens distortion model, for x right and y up, in units of the focal length."""

    radial: tuple[float, ...]
    """The radial coefficients k0 to k3."""
    decentering: tuple[float, ...]
    """The decentering coefficients p1 to p3."""
    affine: tuple[float, ...]
    """The affine coefficients b1 (scale) and b2 (skew)."""


class Camera(Model):
    """The camera model that places each range pixel on the ground. Pairs are (row, column)."""

    position: tuple[float, float, float]
    """The perspective centre, in WGS84 Earth-centred (ECEF) metres."""
    rotation: list[list[float]]
    """The 3 × 3 rotation from the camera's axes (forward, right, down) to Earth-centred ones."""
    shape: tuple[int, int]
    """The size of the camera's image, in pixels."""
    focal: tuple[float, float]
    """The focal length, in the camera's pixels."""
    principal: tuple[float, float]
    """The principal point, in the camera's pixels."""
    distortion: Lens | None
    """The lens distortion, or null if none was sent."""
    to_camera: list[list[float]]
    """The 3 × 3 homography from the range image's (row, column, 1) to the camera's."""
    to_video: list[list[float]] | None
    """The 3 × 3 homography to the video's pixels; null unless the two share an aperture."""
    covariance: list[list[float]] | None
    """The pose's 6 × 6 covariance, or null if none was sent.

    It is over the position in metres, then a small rotation in radians, along Earth-centred axes.
    """
    unknown_errors: list[str]
    """The pose's error terms that were not sent. They count as zero in `covariance`."""
    is_error_bounded: bool
    """False if a sigma was above its maximum, so that no accuracy can be stated."""


class RangeMessage(FrameMessage):
    """One range frame, with all its pixels."""

    range: Array
    """float32, rows × columns: the ranges in metres, with NaN for no value."""
    sigma: Array | None
    """The standard deviation of each range, in the same form; null if none was sent."""
    transform: Array | None
    """float64, 3 × 3: the homography from (row, column, 1) to the collaborative image."""
    camera: Camera | None
    """The camera as known when this was sent, or null if there was no pose."""


class PackedImage(Model):
    """A compressed image of rows × columns values. docs/reference/messages.md has the format."""

    step: float
    """The metres that one code stands for, or 0 if the codes are the bits of float32 values."""
    max_error: float
    """The most by which a value differs from the one in the `range` message, in metres."""
    by_columns: bool
    """Whether the pixels are taken column by column, and not row by row."""
    data: Annotated[bytes, WithJsonSchema({"description": "A CBOR byte string: one zlib stream"})]


class PackedMessage(FrameMessage):
    """One range frame, as in the `range` message, but with its images compressed."""

    range: PackedImage
    sigma: PackedImage | None
    """The standard deviation of each range, or null if none was sent."""
    transform: Array | None
    """float64, 3 × 3: the homography from (row, column, 1) to the collaborative image."""
    camera: Camera | None
    """The camera as known when this was sent, or null if there was no pose."""


class AlignedMessage(Measured):
    """A range frame resampled onto a window of the collaborative image, such as the video."""

    pose: PoseUsed | None
    """The pose that was used. It is null for a boresighted sensor, which needs none."""
    offset: tuple[int, int]
    """The (row, column) in the collaborative image of this window's top left corner."""
    scale: int
    """The number of collaborative pixels along each side of one element of `range`."""
    range: Array
    """float32: the ranges in metres, as the range sensor measured them, with NaN for no value."""
    sigma: Array | None
    """The standard deviation of each range, in the same form; null if none was sent."""


class Ellipse(Model):
    """The horizontal error ellipse at one sigma. Its semi-axes are in metres."""

    semi_major: float
    semi_minor: float
    azimuth: float
    """The direction of the major axis, in degrees clockwise from north."""


class PointMessage(Measured):
    """A single-point range measurement, with its place on the ground if there is a pose."""

    range: float | None
    """The range, in metres."""
    sigma: float | None
    """The standard deviation of the range, in metres."""
    row: float | None
    """The row in the collaborative image at which the range was measured."""
    column: float | None
    """The column in the collaborative image at which the range was measured."""
    pose: PoseUsed | None
    no_geolocation_reason: str | None
    """Why the point was not located, in words meant for people; null if it was."""
    latitude: float | None = None
    longitude: float | None = None
    height: float | None = None
    """The height above the WGS84 ellipsoid, in metres."""
    height_msl: float | None = None
    """The height above the EGM96 geoid (mean sea level), in metres."""
    ce90: float | None = None
    """The horizontal error at 90%, in metres. It is a lower bound if any term is unknown."""
    le90: float | None = None
    """The vertical error at 90%, in metres. It is a lower bound if any term is unknown."""
    ellipse: Ellipse | None = None
    covariance: list[list[float]] | None = None
    """The point's 3 × 3 covariance over east, north and up, in square metres."""
    known_errors: list[str] = []
    """The error terms that the stream sent, and that the errors above include."""
    unknown_errors: list[str] = []
    """The error terms that the stream did not send. They count as zero."""


class StatusMessage(Message):
    """The state and recent rates of one source. The broker retains it."""

    state: Literal["receiving", "stale", "offline"]
    """Whether data is arriving, has stopped (stale), or the source is offline."""
    instance: str
    """The daemon that listens to the source. If it is offline, this message is out of date."""
    frames_per_s: float
    bits_per_s: float
    faults_per_s: float
    """The rate of faults, leaving out harmless ones such as duplicates."""
    last_frame_time_us: int | None
    """The `time_us` of the latest range frame, or null if there has been none."""
    link_down: str | None = None
    """Why the link cannot be opened or connected, or null if it is up. The daemon keeps trying."""


class ServiceStatusMessage(Model):
    """The state of one daemon. The broker retains it, and sets it offline if the daemon dies."""

    schema_: Literal[1] = Field(default=1, serialization_alias="schema")
    """The version of the message format. Fields may be added within a version."""
    source: Literal["_service"] = "_service"
    instance: str
    """The daemon's name, as in the topic."""
    state: Literal["online", "offline"]
    version: str
    """The version of rangefeed that it runs."""
    run: str
    """An identifier that differs at each start, and between two daemons of one name."""
    sources: list[str]
    """The names of the sources that it listens to."""
