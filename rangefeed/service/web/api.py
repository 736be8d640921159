"""The routes under `/api/`: finds the frame that a program asks about."""

import asyncio
import time
from collections.abc import Mapping
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from rangefeed.service.status import state_of
from rangefeed.service.web import locating, openapi
from rangefeed.service.web.answers import STATUSES, LocateRequest, Refusal
from rangefeed.service.web.held_frames import CachedFrame, CacheQueue
from rangefeed.service.web.histories import Histories
from rangefeed.service.web.history import SourceHistory
from rangefeed.service.web.locating import Refused

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_WAIT_S, _POLL_S = 1.0, 0.01

Parsed = TypeVar("Parsed", bound=BaseModel)


async def describe(_: web.Request) -> web.Response:
    return web.json_response(openapi.document(), headers=HEADERS)


async def locate(histories: Histories, request: web.Request) -> web.Response:
    name = request.match_info["source"]
    history = histories.by_name.get(name)
    try:
        if history is None:
            raise Refused("no_source", STATUSES["no_source"][1])
        asked = parse(LocateRequest, request.query)
        await _wait_for_frame(history, asked)
        place, _ = await locating.locate(_choose(history, asked), asked)
    except Refused as refusal:
        return refuse(refusal, name, history)
    return web.json_response(text=place.model_dump_json(), headers=HEADERS)


def parse(model: type[Parsed], query: Mapping[str, str]) -> Parsed:
    try:
        return model.model_validate(dict(query))
    except ValidationError as error:
        problems = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        raise Refused("bad_request", f"{problems}.") from None


def refuse(refusal: Refused, name: str, history: SourceHistory | None) -> web.Response:
    marking = history.source.pipeline.sensors.marking() if history else None
    body = Refusal(**{"source": name, "security": marking, "warnings": []} | refusal.fields)
    status, _ = STATUSES[refusal.error]
    return web.json_response(text=body.model_dump_json(), status=status, headers=HEADERS)


def _shelves(history: SourceHistory, asked: LocateRequest) -> list[CacheQueue]:
    wanted = (asked.pid, asked.service, asked.substream)
    shelves = [
        history.streams[key].shelf
        for key in history.ranked_streams()
        if all(part in (None, has) for part, has in zip(wanted, key, strict=True))
    ]
    return [shelf for shelf in shelves if shelf.frames]


async def _wait_for_frame(history: SourceHistory, asked: LocateRequest) -> None:
    """A detector may be done with a picture before its range frame, which is larger, has come."""
    deadline = time.monotonic() + _WAIT_S
    while asked.time_us is not None and time.monotonic() < deadline:
        if not (shelves := _shelves(history, asked)):
            return
        newest = shelves[0].frames[-1].frame
        reached_us = max(newest.image.time_us, newest.video.time_us if newest.video else 0)
        if asked.time_us <= reached_us or state_of(history.source) != "receiving":
            return
        await asyncio.sleep(_POLL_S)


def _choose(history: SourceHistory, asked: LocateRequest) -> CachedFrame:
    if not (shelves := _shelves(history, asked)):
        if not history.streams:
            raise Refused("no_frame", "No range frame has come from this source.")
        raise Refused("no_frame", "No frame is held: no stream matches, or held_bytes is too low.")
    shelves[0].want()
    if (time_us := asked.time_us) is None:
        return shelves[0].frames[-1]
    tolerance_s = history.source.settings.video_tolerance_s
    for shelf in shelves:
        # Of two frames with one time, as in a recording that loops, the later.
        held = min(reversed(shelf.frames), key=lambda each: abs(each.frame.image.time_us - time_us))
        offset_us = held.frame.image.time_us - time_us
        if abs(offset_us) <= round(tolerance_s * 1e6) and not shelf.has_lost_nearer(held, time_us):
            return held
    times = [held.frame.image.time_us for shelf in shelves for held in shelf.frames]
    span = (min(times), max(times))
    if time_us < span[0]:
        early = f"{(span[0] - time_us) / 1e6:.3f} s before the oldest frame held"
        raise Refused("not_held", f"That time is no longer held: it is {early}.", held_us=span)
    gap_s = min(abs(each - time_us) for each in times) / 1e6
    text = f"The nearest range frame is {gap_s:.3f} s away; video_tolerance_s is {tolerance_s:g}."
    raise Refused("no_frame", text, held_us=span)
