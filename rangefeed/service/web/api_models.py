"""What `locate` is asked and answers. Fields may be added; none is renamed, removed or retyped.

The OpenAPI document, from the models that the routes use.
"""

from collections import defaultdict
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from rangefeed.products.messages import Model, PoseUsed, VideoUsed, Warnings

ErrorCode = Literal[
    "bad_request", "no_source", "no_frame", "not_held", "no_pose", "no_video", "outside", "hole"
]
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
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    row: Coordinate
    """From the top. The first pixel's centre is at 0.5."""
    column: Coordinate
    """From the left."""
    image: Literal["range", "video"] = "range"
    """Which image the pixel is in."""
    time_us: int | None = Field(default=None, ge=0, lt=2**64)
    """Microseconds since 1970. The nearest frame within `video_tolerance_s` is used; without a
    time, the latest."""


class LocateRequest(PixelQuery):
    pid: int | None = None
    """Chooses among several range streams, as do `service` and `substream`."""
    service: int | None = None
    """Tells apart range streams that share a PID."""
    substream: str | None = None
    """The ST 0601 segment or amend set that holds the range stream."""


class FrameUsed(Model):
    """The range frame that was looked into."""

    time_us: int
    offset_us: int | None
    """Its time less the time asked for; null if none was."""
    age_s: float
    """Since it reached the daemon."""
    pid: int | None
    service: int
    substream: str
    video: VideoUsed | None
    pose: PoseUsed | None


class _Response(Model):
    source: str
    security: str | None
    """The source's ST 0102 marking, if it has sent one."""
    warnings: Warnings


class LocateResponse(_Response):
    """The place seen at a pixel. Angles are degrees and lengths metres."""

    model_config = ConfigDict(title="Place")

    latitude: float
    longitude: float
    height: float
    """Above the WGS84 ellipsoid."""
    height_msl: float
    """Above the EGM96 geoid."""
    mgrs: str
    """The square of one metre that holds it."""
    ce90: float | None
    """Null if no error is known. A lower bound while there are `unknown_errors`."""
    le90: float | None
    unknown_errors: list[str]
    """The sources of error for which the stream gives no sigma."""
    drift: float | None
    """How far the camera's motion between the frame's time and the time asked for moves this
    pixel's place. It is not part of `ce90`. Null if there is no pose for that time."""
    range: float
    range_pixel: tuple[int, int]
    """The row and column of the range image that gave the range."""
    frame: FrameUsed


class ErrorResponse(_Response):
    """Why there is no place."""

    model_config = ConfigDict(title="Refusal")

    error: ErrorCode
    message: str
    """For people."""
    frame: FrameUsed | None = None
    held_us: tuple[int, int] | None = None
    """The times of the oldest and the newest frame held, if the time was the trouble."""


LOCATE_PATH, OPENAPI_PATH = "/api/sources/{source}/locate", "/api/openapi.json"
_SCHEMAS = "#/components/schemas/"

Json = dict[str, Any]


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _json(description: str, model: str | None = None) -> Json:
    schema = {"$ref": _SCHEMAS + model} if model else {"type": "object"}
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _text(description: str) -> Json:
    return {"description": description, "content": {"text/plain": {"schema": {"type": "string"}}}}


def _get(name: str, summary: str, responses: Json, is_open: bool = False, **more: Any) -> Json:
    if is_open:
        more["security"] = []
    else:
        responses |= {"401": _text("The daemon has a token, and it was not sent.")}
    responses = dict(sorted(responses.items()))
    return {"get": {"operationId": name, "summary": summary, **more, "responses": responses}}


def _locate() -> Json:
    question = LocateRequest.model_json_schema(schema_generator=_Untitled)
    parameters = [{"name": "source", "in": "path", "required": True, "schema": {"type": "string"}}]
    for name, schema in question["properties"].items():
        about = {"description": schema.pop("description"), "required": name in question["required"]}
        # A parameter is left out, and never null.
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
    _, models = models_json_schema(
        [(LocateResponse, "serialization"), (ErrorResponse, "serialization")],
        ref_template=_SCHEMAS + "{model}",
        schema_generator=_Untitled,
    )
    readiness = {"200": _text("It is ready."), "503": _text("Why it is not.")}
    return {
        "openapi": "3.1.0",
        "info": {"title": "rangefeed", "version": "1"},
        "servers": [{"url": "http://127.0.0.1:8102"}, {"url": "..", "description": "As served."}],
        "security": [{}, {"token": []}],
        "paths": {
            LOCATE_PATH: _locate(),
            OPENAPI_PATH: _get("describe", "This document.", {"200": _json("OpenAPI 3.1.")}),
            "/metrics": _get("metrics", "Prometheus metrics.", {"200": _text("Every metric.")}),
            "/healthz": _get("health", "Whether it runs.", {"200": _text("It does.")}, True),
            "/readyz": _get("readiness", "Whether it can publish.", readiness, True),
        },
        "components": {
            "schemas": dict(sorted((each["title"], each) for each in models["$defs"].values())),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
