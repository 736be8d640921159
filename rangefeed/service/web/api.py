"""The routes under `/api/`: finds the frame that a program asks about."""

import asyncio
import time
from collections.abc import Mapping
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from rangefeed.service.status import state_of
from rangefeed.service.web import locating, openapi
from rangefeed.service.web.answers import ERRORS, ErrorResponse, LocateRequest
from rangefeed.service.web.held_frames import CachedFrame, CacheQueue
from rangefeed.service.web.histories import SourceHistories
from rangefeed.service.web.history import SourceHistory
from rangefeed.service.web.locating import LocateError

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_WAIT_S, _POLL_S = 1.0, 0.01

Parsed = TypeVar("Parsed", bound=BaseModel)


async def handle_openapi(_: web.Request) -> web.Response:
    return web.json_response(openapi.openapi_document(), headers=HEADERS)


async def handle_locate(histories: SourceHistories, request: web.Request) -> web.Response:
    name = request.match_info["source"]
    history = histories.by_name.get(name)
    try:
        if history is None:
            raise LocateError("no_source", ERRORS["no_source"][1])
        query = parse_query(LocateRequest, request.query)
        await _wait_for_frame(history, query)
        place, _ = await locating.locate_in_frame(_choose_frame(history, query), query)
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
