"""The locate API: from a pixel of a recent frame to the place on the ground that it shows.

A request goes through four steps, and any of them but the first may end it with a `LocateError`:

1. If it names a time that the range stream has not reached, wait up to a second for that frame.
2. Choose the cached frame nearest to that time, or the newest if no time is named.
3. Find the range pixel. A pixel of boresighted video is mapped by a homography. For a
   collaborative sensor with its own aperture, the whole frame is projected into that sensor.
4. Go along the pixel's ray by its range, with the best pose that has come by now.

A mark on the page names its frame by id, and shares steps 3 and 4 through `locate_in_frame`.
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

from rangefeed.geometry.projective import TransformError
from rangefeed.geometry.range_camera import LocatedPixel
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline.align.alignment import Aligned, align_by_projection
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame, GroundView
from rangefeed.pipeline.frames.range_frame import RangeFrame, locate_pixel, location_of, range_pixel
from rangefeed.pipeline.pose import NoPose
from rangefeed.products import geo_fields
from rangefeed.service.status import state_of
from rangefeed.service.web import api_models
from rangefeed.service.web.api_models import LocateRequest, LocateResponse, PixelQuery
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue
from rangefeed.service.web.history import SourceHistories, SourceHistory

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
WORKER = ThreadPoolExecutor(1, "web")  # so the heavy work of all clients gets one core at most
_WAIT_S, _POLL_S = 1.0, 0.01
_MAX_PROJECTED_PIXELS = 2**21  # projecting takes about 100 bytes a pixel
_mgrs = cache(MGRS)

Query = TypeVar("Query", bound=BaseModel)


class LocateError(Exception):
    """The reason why a request gets no place. `fields` become those of its `ErrorResponse`."""

    def __init__(self, error: api_models.ErrorCode, message: str, **fields: Any) -> None:
        self.error, self.fields = error, {"error": error, "message": message, **fields}

    def response(self, name: str = "", history: SourceHistory | None = None) -> web.Response:
        """Returns the HTTP response, with the source's marking unless a frame gave its own."""
        marking = history.source.pipeline.sensors.marking() if history else None
        defaults: dict[str, Any] = {"source": name, "security": marking, "warnings": []}
        body = api_models.ErrorResponse(**defaults | self.fields)
        status, _ = api_models.ERRORS[self.error]
        return web.json_response(text=body.model_dump_json(), status=status, headers=HEADERS)


def parse_query(model: type[Query], query: Mapping[str, str]) -> Query:
    """Validates a URL's query parameters, or raises `bad_request` with every problem named."""
    try:
        return model.model_validate(dict(query))
    except ValidationError as error:
        problems = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        raise LocateError("bad_request", f"{problems}.") from None


async def handle_openapi(_: web.Request) -> web.Response:
    return web.json_response(api_models.openapi_document(), headers=HEADERS)


async def handle_locate(histories: SourceHistories, request: web.Request) -> web.Response:
    """Serves `GET /api/sources/{source}/locate`."""
    name = request.match_info["source"]
    history = histories.by_name.get(name)
    try:
        if history is None:
            raise LocateError("no_source", api_models.ERRORS["no_source"][1])
        query = parse_query(LocateRequest, request.query)
        await _wait_for_frame(history, query)
        body, _ = await locate_in_frame(_choose_frame(history, query), query)
    except LocateError as error:
        return error.response(name, history)
    return web.json_response(text=body.model_dump_json(), headers=HEADERS)


def _matching_queues(history: SourceHistory, query: LocateRequest) -> list[CacheQueue]:
    """Returns the non-empty queues of the range streams that the query allows, in rank order."""
    wanted = (query.pid, query.service, query.substream)
    queues = [
        history.streams[key].queue
        for key in history.ranked_streams()
        if all(asked in (None, actual) for asked, actual in zip(wanted, key, strict=True))
    ]
    return [queue for queue in queues if queue.frames]


async def _wait_for_frame(history: SourceHistory, query: LocateRequest) -> None:
    """Waits briefly until the range stream reaches the query's time, if the source is sending.

    A client, such as an object detector, may ask about a video frame before its range frame has
    come, since the range frame is larger.
    """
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
    """Returns the frame nearest to the query's time, from the first stream with one near enough.

    Near enough is within `video_tolerance_s`. Without a time, it is the first stream's newest.
    """
    if not history.streams:
        raise LocateError("no_frame", "No range frame has come from this source.")
    if not (queues := _matching_queues(history, query)):
        text = "No frame is held: no stream matches, or held_bytes is too low."
        raise LocateError("no_frame", text)
    queues[0].mark_used()
    if (time_us := query.time_us) is None:
        return queues[0].frames[-1]
    tolerance_s = history.source.settings.video_tolerance_s
    for queue in queues:
        # Newest first, since a recording that loops sends frames with the same time again.
        best = min(reversed(queue.frames), key=lambda each: abs(each.frame.image.time_us - time_us))
        is_near = abs(best.frame.image.time_us - time_us) <= round(tolerance_s * 1e6)
        if is_near and not queue.has_evicted_nearer(best, time_us):
            return best
    times = [cached.frame.image.time_us for queue in queues for cached in queue.frames]
    span = (min(times), max(times))
    if time_us < span[0]:
        early = f"{(span[0] - time_us) / 1e6:.3f} s before the oldest frame held"
        raise LocateError("not_held", f"That time is no longer held: it is {early}.", held_us=span)
    gap_s = min(abs(each - time_us) for each in times) / 1e6
    text = f"The nearest range frame is {gap_s:.3f} s away; video_tolerance_s is {tolerance_s:g}."
    raise LocateError("no_frame", text, held_us=span)


async def locate_in_frame(
    cached: CachedFrame, query: PixelQuery
) -> tuple[LocateResponse, LocatedPixel]:
    """Locates a pixel. Returns the response, and the located pixel from which to measure."""
    frame, source = cached.refine(), cached.source
    image = frame.image
    about: dict[str, Any] = {"security": image.security, "frame": _frame_used(frame, query.time_us)}
    try:
        if isinstance(frame.view, NoPose):
            raise LocateError("no_pose", f"The frame has no place: {frame.view.reason}.")
        if query.image == "video" and source.settings.collaborative and image.transform is None:
            # That sensor is modelled at the query's own time, so nothing is left to drift.
            pixel, drift_to_us = await _projected_pixel(cached, query), None
        else:
            pixel, drift_to_us = _boresighted_pixel(image, query), query.time_us
        if (located := locate_pixel(image, pixel)) is None:
            where = f"row {int(pixel[0])}, column {int(pixel[1])}"
            raise LocateError("hole", f"The range image has no value at {where}.")
    except LocateError as error:
        error.fields |= about | {"warnings": image.warnings}
        raise
    location = location_of(located, image.warnings)
    body = LocateResponse(
        source=source.name,
        mgrs=_mgrs().toMGRS(location.latitude, location.longitude),
        drift=_drift(cached, pixel, located, drift_to_us),
        range_pixel=(int(pixel[0]), int(pixel[1])),
        **asdict(location),
        **about,
    )
    return body, located


def _boresighted_pixel(image: RangeFrame, query: PixelQuery) -> Floats:
    """Returns the range image's point for a pixel of itself, or of video on the same aperture."""
    if query.image == "video" and image.camera and image.camera.to_video is None:
        raise LocateError("no_video", "The frame has no ST 1202 transform, and no video has come.")
    if (pixel := range_pixel(image, query.row, query.column, query.image)) is None:
        rows, columns = image.range.shape
        raise LocateError("outside", f"That is outside the range image of {rows} × {columns}.")
    return pixel


async def _projected_pixel(cached: CachedFrame, query: PixelQuery) -> Floats:
    """Returns the centre of the nearest range pixel on the ray of a collaborative image's pixel."""
    frame = cached.frame
    time_us = (frame.video or frame.image).time_us if query.time_us is None else query.time_us
    sensor = cached.collaborative_sensor(time_us)
    if isinstance(sensor, NoPose):
        raise LocateError("no_video", f"The collaborative sensor has no place: {sensor.reason}.")
    try:
        loop = asyncio.get_running_loop()
        indices, _, grid = await loop.run_in_executor(WORKER, project_indices, frame.image, sensor)
    except TransformError as error:
        text = f"The range cannot be laid on the picture: {error}."
        raise LocateError("no_video", text) from None
    cell = (np.array([query.row - sensor.first_row, query.column]) - grid.offset) / grid.scale
    is_inside = ((cell >= 0) & (cell < grid.shape)).all()
    index = float(indices[int(cell[0]), int(cell[1])]) if is_inside else math.nan
    if math.isnan(index):
        raise LocateError("outside", "The range sensor saw nothing at that pixel of the picture.")
    return np.array(divmod(index, frame.image.range.shape[1])) + 0.5


def project_indices(image: RangeFrame, sensor: CollaborativeSensor) -> Aligned:
    """Finds which range pixel a sensor with its own aperture sees in each cell of its image.

    This is the `aligned` product of a frame whose ranges are replaced by its pixels' flat indices.
    A cell that sees no range pixel holds NaN. It blocks, so run it in `WORKER`.
    """
    if image.range.size > _MAX_PROJECTED_PIXELS:
        raise TransformError(f"the range image has over {_MAX_PROJECTED_PIXELS} pixels")
    ground = image.ecef()
    assert ground is not None
    indices = np.arange(image.range.size, dtype=np.float32).reshape(image.range.shape)
    numbered = replace(image, range=indices, sigma=None)
    pixels = sensor.model.ground_to_image(ground)
    return align_by_projection(
        numbered, ground, pixels, sensor.model, sensor.shape, None, _MAX_PROJECTED_PIXELS
    )


def _frame_used(frame: Frame, time_us: int | None) -> api_models.FrameUsed:
    return api_models.FrameUsed(
        time_us=frame.image.time_us,
        offset_us=None if time_us is None else frame.image.time_us - time_us,
        age_s=round(time.monotonic() - frame.content.arrived, 3),
        video=geo_fields.video_used(frame.video),
        pose=geo_fields.pose_used(frame.view.pose) if isinstance(frame.view, GroundView) else None,
        **frame.content.stream._asdict(),
    )


def _drift(cached: CachedFrame, pixel: Floats, at: LocatedPixel, to_us: int | None) -> float | None:
    """Returns how many metres a pixel's place moves if the camera has its pose of time `to_us`.

    The pixel and its range stay the same. Returns None if there is no pose for that time.
    """
    content = cached.frame.content
    if to_us is None or to_us == cached.frame.image.time_us:
        return 0.0
    pose = cached.source.pipeline.sensors.poses(content.stream, content.program).at(to_us)
    camera = pose if isinstance(pose, NoPose) else pose.camera(at.seen_by.camera.interior.shape)
    if isinstance(camera, NoPose):
        return None
    moved = replace(at.seen_by, camera=camera).locate_pixel(pixel, at.range, None, at.is_depth)
    return math.dist(moved.ecef, at.ecef)
