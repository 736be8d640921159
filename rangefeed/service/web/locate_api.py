"""The routes under `/api/`: finds the frame that a program asks about.

From a pixel of a held frame to an answer, for programs and for the page alike.


Which range pixel a sensor with its own aperture sees at each part of its picture.
"""

import asyncio
import math
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from aiohttp import web
from mgrs import MGRS
from pydantic import BaseModel, ValidationError

from rangefeed.geometry import projective
from rangefeed.geometry.projective import TransformError
from rangefeed.geometry.range_camera import LocatedPixel
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.alignment import Aligned, align_by_projection
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame, GroundView
from rangefeed.pipeline.frames.range_frame import RangeFrame, locate_pixel, location_of, range_pixel
from rangefeed.pipeline.pose import NoPose
from rangefeed.products import geo_fields
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import state_of
from rangefeed.service.web import api_models, frame_cache
from rangefeed.service.web.api_models import (
    ERRORS,
    ErrorCode,
    ErrorResponse,
    FrameUsed,
    LocateRequest,
    LocateResponse,
    PixelQuery,
)
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue
from rangefeed.service.web.history import SourceHistories, SourceHistory

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_WAIT_S, _POLL_S = 1.0, 0.01

Parsed = TypeVar("Parsed", bound=BaseModel)


class LocateError(Exception):
    def __init__(self, error: ErrorCode, message: str, **fields: Any) -> None:
        """`fields` are others of a `Refusal`."""
        self.error, self.fields = error, {"error": error, "message": message, **fields}


async def handle_openapi(_: web.Request) -> web.Response:
    return web.json_response(api_models.openapi_document(), headers=HEADERS)


async def handle_locate(histories: SourceHistories, request: web.Request) -> web.Response:
    name = request.match_info["source"]
    history = histories.by_name.get(name)
    try:
        if history is None:
            raise LocateError("no_source", ERRORS["no_source"][1])
        query = parse_query(LocateRequest, request.query)
        await _wait_for_frame(history, query)
        place, _ = await locate_in_frame(_choose_frame(history, query), query)
    except LocateError as refusal:
        return error_response(refusal, name, history)
    return web.json_response(text=place.model_dump_json(), headers=HEADERS)


def parse_query(model: type[Parsed], query: Mapping[str, str]) -> Parsed:
    try:
        return model.model_validate(dict(query))
    except ValidationError as error:
        problems = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        raise LocateError("bad_request", f"{problems}.") from None


def error_response(refusal: LocateError, name: str, history: SourceHistory | None) -> web.Response:
    marking = history.source.pipeline.sensors.marking() if history else None
    body = ErrorResponse(**{"source": name, "security": marking, "warnings": []} | refusal.fields)
    status, _ = ERRORS[refusal.error]
    return web.json_response(text=body.model_dump_json(), status=status, headers=HEADERS)


def _matching_queues(history: SourceHistory, query: LocateRequest) -> list[CacheQueue]:
    wanted = (query.pid, query.service, query.substream)
    queues = [
        history.streams[key].queue
        for key in history.ranked_streams()
        if all(part in (None, has) for part, has in zip(wanted, key, strict=True))
    ]
    return [queue for queue in queues if queue.frames]


async def _wait_for_frame(history: SourceHistory, query: LocateRequest) -> None:
    """A detector may be done with a picture before its range frame, which is larger, has come."""
    deadline = time.monotonic() + _WAIT_S
    while query.time_us is not None and time.monotonic() < deadline:
        if not (queues := _matching_queues(history, query)):
            return
        newest = queues[0].frames[-1].frame
        reached_us = max(newest.image.time_us, newest.video.time_us if newest.video else 0)
        if query.time_us <= reached_us or state_of(history.source) != "receiving":
            return
        await asyncio.sleep(_POLL_S)


def _choose_frame(history: SourceHistory, query: LocateRequest) -> CachedFrame:
    if not (queues := _matching_queues(history, query)):
        if not history.streams:
            raise LocateError("no_frame", "No range frame has come from this source.")
        raise LocateError(
            "no_frame", "No frame is held: no stream matches, or held_bytes is too low."
        )
    queues[0].mark_used()
    if (time_us := query.time_us) is None:
        return queues[0].frames[-1]
    tolerance_s = history.source.settings.video_tolerance_s
    for queue in queues:
        # Of two frames with one time, as in a recording that loops, the later.
        cached = min(
            reversed(queue.frames), key=lambda each: abs(each.frame.image.time_us - time_us)
        )
        offset_us = cached.frame.image.time_us - time_us
        if abs(offset_us) <= round(tolerance_s * 1e6) and not queue.has_evicted_nearer(
            cached, time_us
        ):
            return cached
    times = [cached.frame.image.time_us for queue in queues for cached in queue.frames]
    span = (min(times), max(times))
    if time_us < span[0]:
        early = f"{(span[0] - time_us) / 1e6:.3f} s before the oldest frame held"
        raise LocateError("not_held", f"That time is no longer held: it is {early}.", held_us=span)
    gap_s = min(abs(each - time_us) for each in times) / 1e6
    text = f"The nearest range frame is {gap_s:.3f} s away; video_tolerance_s is {tolerance_s:g}."
    raise LocateError("no_frame", text, held_us=span)


WORKER = ThreadPoolExecutor(1, "web")  # one core at most, for all viewers and callers
_grid = cache(MGRS)


async def locate_in_frame(
    cached: CachedFrame, query: PixelQuery
) -> tuple[LocateResponse, LocatedPixel]:
    frame, source = frame_cache.refine(cached), cached.source
    image = frame.image
    about: dict[str, Any] = {"security": image.security, "frame": _frame_used(frame, query.time_us)}
    try:
        if isinstance(frame.view, NoPose):
            raise LocateError("no_pose", f"The frame has no place: {frame.view.reason}.")
        if query.image == "video" and source.settings.collaborative and image.transform is None:
            pixel, moved_to = await _projected_pixel(cached, query), None
        else:
            pixel, moved_to = _own_pixel(frame, query), query.time_us
        if (sight := locate_pixel(image, pixel)) is None:
            where = f"row {int(pixel[0])}, column {int(pixel[1])}"
            raise LocateError("hole", f"The range image has no value at {where}.")
    except LocateError as refusal:
        refusal.fields |= about | {"warnings": image.warnings}
        raise
    found = location_of(sight, image.warnings)
    place = LocateResponse(
        source=source.name,
        mgrs=_grid().toMGRS(found.latitude, found.longitude),
        drift=_drift(source, frame, pixel, sight, moved_to),
        range_pixel=(int(pixel[0]), int(pixel[1])),
        **asdict(found),
        **about,
    )
    return place, sight


def _own_pixel(frame: Frame, query: PixelQuery) -> Floats:
    image = frame.image
    if query.image == "video" and image.camera and image.camera.to_video is None:
        raise LocateError("no_video", "The frame has no ST 1202 transform, and no video has come.")
    if (pixel := range_pixel(image, query.row, query.column, query.image)) is None:
        rows, columns = image.range.shape
        raise LocateError("outside", f"That is outside the range image of {rows} × {columns}.")
    return pixel


async def _projected_pixel(cached: CachedFrame, query: PixelQuery) -> Floats:
    frame = cached.frame
    time_us = (frame.video or frame.image).time_us if query.time_us is None else query.time_us
    sensor = frame_cache.collaborative_sensor(cached, time_us)
    if isinstance(sensor, NoPose):
        raise LocateError("no_video", f"The collaborative sensor has no place: {sensor.reason}.")
    try:
        pixel = await asyncio.get_running_loop().run_in_executor(
            WORKER, _range_pixel_on_ray, frame.image, sensor, query.row, query.column
        )
    except TransformError as error:
        raise LocateError(
            "no_video", f"The range cannot be laid on the picture: {error}."
        ) from None
    if pixel is None:
        raise LocateError("outside", "The range sensor saw nothing at that pixel of the picture.")
    return pixel


def _frame_used(frame: Frame, time_us: int | None) -> FrameUsed:
    return FrameUsed(
        time_us=frame.image.time_us,
        offset_us=None if time_us is None else frame.image.time_us - time_us,
        age_s=round(time.monotonic() - frame.content.arrived, 3),
        video=geo_fields.video_used(frame.video),
        pose=geo_fields.pose_used(frame.view.pose) if isinstance(frame.view, GroundView) else None,
        **frame.content.stream._asdict(),
    )


def _drift(
    source: SourceRunner, frame: Frame, pixel: Floats, sight: LocatedPixel, time_us: int | None
) -> float | None:
    if time_us is None or time_us == frame.image.time_us:
        return 0.0
    pose = source.pipeline.sensors.poses(frame.content.stream, frame.content.program).at(time_us)
    camera = pose if isinstance(pose, NoPose) else pose.camera(sight.seen_by.camera.interior.shape)
    if isinstance(camera, NoPose):
        return None
    moved = replace(sight.seen_by, camera=camera).sight(pixel, sight.range, None, sight.is_depth)
    return math.dist(moved.ecef, sight.ecef)


_MAX_PROJECTED_PIXELS = 2**21  # projecting takes about 100 bytes a pixel


def project_indices(image: RangeFrame, sensor: CollaborativeSensor) -> Aligned:
    """The `aligned` product, of each range pixel's flat index in place of its range. It blocks."""
    if image.range.size > _MAX_PROJECTED_PIXELS:
        raise projective.TransformError(f"the range image has over {_MAX_PROJECTED_PIXELS} pixels")
    ground = image.ecef()
    assert ground is not None
    indices = np.arange(image.range.size, dtype=np.float32).reshape(image.range.shape)
    numbered = replace(image, range=indices, sigma=None)
    pixels = sensor.model.ground_to_image(ground)
    return align_by_projection(
        numbered, ground, pixels, sensor.model, sensor.shape, None, _MAX_PROJECTED_PIXELS
    )


def _range_pixel_on_ray(
    image: RangeFrame, sensor: CollaborativeSensor, row: float, column: float
) -> Floats | None:
    """The centre of the nearest range pixel on that ray; None if the range sensor saw none."""
    found = project_indices(image, sensor)
    cell = (np.array([row - sensor.first_row, column]) - found.grid.offset) / found.grid.scale
    if not ((cell >= 0) & (cell < found.grid.shape)).all():
        return None
    index = float(found.range[int(cell[0]), int(cell[1])])
    return None if np.isnan(index) else np.array(divmod(index, image.range.shape[1])) + 0.5
