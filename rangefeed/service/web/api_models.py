"""The locate API's requests and responses, and the OpenAPI document that is built from them.

These models are public: a field may be added, but none is renamed, removed or retyped. The
docstrings of the models and of their fields are published as the document's descriptions, and a
model's `title` is its name there. tools/make_schemas.py writes the document to schemas/.
"""

from collections import defaultdict
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from rangefeed.products.messages import Model, PoseUsed, VideoUsed, Warnings

LOCATE_PATH, OPENAPI_PATH = "/api/sources/{source}/locate", "/api/openapi.json"
_SCHEMAS = "#/components/schemas/"

Json = dict[str, Any]
ErrorCode = Literal[
    "bad_request", "no_source", "no_frame", "not_held", "no_pose", "no_video", "outside", "hole"
]
# The HTTP status and the meaning of each error.
ERRORS: dict[ErrorCode, tuple[int, str]] = {
    "bad_request": (400, "A parameter is missing, unknown or malformed."),
    "no_source": (404, "The daemon has no source of that name."),
    "no_frame": (404, "No range frame has come, or none near that time."),
    "not_held": (410, "The time is before the oldest frame that is still held."),
    "no_pose": (422, "The frame has no usable pose."),
    "no_video": (422, "Nothing ties this frame to the video's pixels."),
    "outside": (422, "The range image does not cover that pixel."),
    "hole": (422, "The range image has no value there."),
}
Coordinate = Annotated[float, Field(ge=-1e15, le=1e15)]


class PixelQuery(BaseModel):
    """A pixel to locate, as both the API and a mark on the page name it."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    row: Coordinate
    """The pixel's row, counted from the top. The first pixel's centre is at 0.5."""
    column: Coordinate
    """The pixel's column, counted from the left."""
    image: Literal["range", "video"] = "range"
    """Which image the pixel is in."""
    time_us: int | None = Field(default=None, ge=0, lt=2**64)
    """The time of the pixel's image, in microseconds since 1970. The nearest range frame within
    `video_tolerance_s` is used. Without a time, the latest is used."""


class LocateRequest(PixelQuery):
    """The query parameters of `locate`: a pixel, and optionally which range stream to use."""

    pid: int | None = None
    """The PID of the range stream to use, if the source has several."""
    service: int | None = None
    """The range stream's metadata service, if several share a PID. They are numbered as they
    appear."""
    substream: str | None = None
    """The ST 0601 segment or amend set that holds the range stream."""


class FrameUsed(Model):
    """The range frame in which the pixel was looked up."""

    time_us: int
    """The frame's time, in microseconds since 1970."""
    offset_us: int | None
    """The frame's time minus the request's `time_us`. Null if the request named no time."""
    age_s: float
    """Seconds since the frame reached the daemon."""
    pid: int | None
    service: int
    substream: str
    video: VideoUsed | None
    pose: PoseUsed | None


class _LocateResult(Model):
    """The fields that every response of `locate` has, with a place or without."""

    source: str
    security: str | None
    """The source's ST 0102 security marking, if it has sent one."""
    warnings: Warnings


class LocateResponse(_LocateResult):
    """The place on the ground that a pixel shows. Angles are in degrees, and lengths in metres."""

    model_config = ConfigDict(title="Place")

    latitude: float
    longitude: float
    height: float
    """The height above the WGS84 ellipsoid."""
    height_msl: float
    """The height above mean sea level, which is the EGM96 geoid."""
    mgrs: str
    """The MGRS reference of the one-metre square that contains the place."""
    ce90: float | None
    """The horizontal radius that holds 90% of errors (circular error). Null if no error is known,
    and only a lower bound while there are `unknown_errors`."""
    le90: float | None
    """The vertical distance that holds 90% of errors (linear error), with the limits of `ce90`."""
    unknown_errors: list[str]
    """The sources of error for which the stream gives no sigma."""
    drift: float | None
    """How far this pixel's place moves with the camera between the frame's time and the request's
    `time_us`. It is not part of `ce90`. Null if there is no pose for the request's time."""
    range: float
    range_pixel: tuple[int, int]
    """The row and column of the range image that gave the range."""
    frame: FrameUsed


class ErrorResponse(_LocateResult):
    """The reason why no place can be given for a pixel."""

    model_config = ConfigDict(title="Refusal")

    error: ErrorCode
    message: str
    """The reason in words, for people to read. Programs should use `error`."""
    frame: FrameUsed | None = None
    held_us: tuple[int, int] | None = None
    """The times of the oldest and the newest frame held, if none was near the request's time."""


class _WithoutTitles(GenerateJsonSchema):
    """Leaves out the title that pydantic would make of each field's name."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _json(description: str, model: str | None = None) -> Json:
    """Describes a JSON response, whose schema is the component called `model`, if any."""
    schema = {"$ref": _SCHEMAS + model} if model else {"type": "object"}
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _text(description: str) -> Json:
    """Describes a response in plain text."""
    return {"description": description, "content": {"text/plain": {"schema": {"type": "string"}}}}


def _get(name: str, summary: str, responses: Json, is_open: bool = False, **more: Any) -> Json:
    """Describes a path that has one GET operation. An open one needs no token."""
    if is_open:
        more["security"] = []
    else:
        responses |= {"401": _text("The daemon has a token, and it was not sent.")}
    responses = dict(sorted(responses.items()))
    return {"get": {"operationId": name, "summary": summary, **more, "responses": responses}}


def _locate_path() -> Json:
    """Describes `locate`, with a query parameter for each field of its request."""
    request = LocateRequest.model_json_schema(schema_generator=_WithoutTitles)
    parameters = [{"name": "source", "in": "path", "required": True, "schema": {"type": "string"}}]
    for name, schema in request["properties"].items():
        about = {"description": schema.pop("description"), "required": name in request["required"]}
        # An optional parameter is left out and is never null, so only its first type is kept.
        parameters.append(
            {"name": name, "in": "query", **about, "schema": schema.get("anyOf", [schema])[0]}
        )
    reasons = defaultdict(list)
    for error, (status, meaning) in ERRORS.items():
        reasons[str(status)].append(f"`{error}`: {meaning}")
    responses = {status: _json(" ".join(lines), "Refusal") for status, lines in reasons.items()}
    responses["200"] = _json("The place.", "Place")
    summary = "The place seen at a pixel of a recent frame."
    return _get("locate", summary, responses, parameters=parameters)


@cache
def openapi_document() -> Json:
    """Returns the OpenAPI 3.1 document of every public route."""
    _, models = models_json_schema(
        [(LocateResponse, "serialization"), (ErrorResponse, "serialization")],
        ref_template=_SCHEMAS + "{model}",
        schema_generator=_WithoutTitles,
    )
    # Pydantic lists the models by class name. The document lists them by title.
    schemas = {schema["title"]: schema for schema in models["$defs"].values()}
    readiness = {"200": _text("It is ready."), "503": _text("Why it is not.")}
    return {
        "openapi": "3.1.0",
        "info": {"title": "rangefeed", "version": "1"},
        "servers": [{"url": "http://127.0.0.1:8102"}, {"url": "..", "description": "As served."}],
        "security": [{}, {"token": []}],
        "paths": {
            LOCATE_PATH: _locate_path(),
            OPENAPI_PATH: _get("describe", "This document.", {"200": _json("OpenAPI 3.1.")}),
            "/metrics": _get("metrics", "Prometheus metrics.", {"200": _text("Every metric.")}),
            "/healthz": _get("health", "Whether it runs.", {"200": _text("It does.")}, True),
            "/readyz": _get("readiness", "Whether it can publish.", readiness, True),
        },
        "components": {
            "schemas": dict(sorted(schemas.items())),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
