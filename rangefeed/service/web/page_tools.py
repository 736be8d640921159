"""What the page asks for besides its live feed: to pause, an earlier frame, and a mark."""

import asyncio
import secrets
import time
from dataclasses import asdict, dataclass

from aiohttp import web
from pydantic import BaseModel, Field
from pydantic_core import to_json

from rangefeed.bounded import BoundedDict
from rangefeed.geometry import separation
from rangefeed.geometry.range_camera import LocatedPixel
from rangefeed.service.web import api, late_pose, locating, wire
from rangefeed.service.web.answers import Pixel
from rangefeed.service.web.held_frames import CachedFrame, CacheQueue
from rangefeed.service.web.histories import Histories
from rangefeed.service.web.live import MAX_VIEWERS
from rangefeed.service.web.locating import Refused
from rangefeed.service.web.sampling import sample

_PAUSE_LASTS_S = 180.0  # unless the page renews it; a hidden tab may do so only once a minute
_MAX_MARKS = 1024


class _Click(Pixel):
    frame: int
    after: str = ""  # the mark to measure from


class _Asked(BaseModel):
    frame: int | None = None
    overlay: int | None = None
    viewer: str = Field(default="", max_length=64)


@dataclass(slots=True)
class _Pause:
    shelf: CacheQueue
    renewed: float


class PageTools:
    def __init__(self, histories: Histories) -> None:
        self._histories, self._store = histories, histories.store
        self._pauses = BoundedDict[str, _Pause](MAX_VIEWERS)
        self._marks = BoundedDict[str, tuple[int, LocatedPixel]](_MAX_MARKS)  # with the frame's id
        histories.chores.append(self._end_forgotten_pauses)

    async def pause(self, request: web.Request) -> web.Response:
        """Sets the stream's frames aside, or renews that. Answers with the ids still held."""
        asked = _parse(request)
        if (pause := self._pauses.get(asked.viewer)) is None:
            if evicted := self._pauses.make_room(asked.viewer):
                self._store.clear(evicted[1].shelf)
            pause = self._pauses[asked.viewer] = _Pause(CacheQueue(), time.monotonic())
            await self._set_aside(pause.shelf, asked)
        else:
            self._pauses.move_to_end(asked.viewer)
        pause.renewed = time.monotonic()
        ids = sorted({held.id for held in pause.shelf.frames})
        return web.json_response(ids, headers=api.HEADERS)

    async def resume(self, request: web.Request) -> web.Response:
        self._end(_parse(request).viewer)
        return web.Response(status=204)

    async def frame(self, request: web.Request) -> web.Response:
        try:
            held = self._find(_parse(request).frame)
        except Refused as refusal:
            return api.refuse(refusal, "", None)
        late_pose.settled(held)
        return web.Response(body=wire.frame_part(sample(held)), headers=api.HEADERS)

    async def mark(self, request: web.Request) -> web.Response:
        try:
            click = api.parse(_Click, request.query)
            held = self._find(click.frame)
            place, sight = await locating.locate(held, click)
        except Refused as refusal:
            return api.refuse(refusal, "", None)
        mark = place.model_dump() | {"id": secrets.token_hex(8), "from_previous": None}
        if previous := self._marks.get(click.after):
            frame_id, start = previous
            mark["from_previous"] = asdict(separation.between(start, sight, frame_id == held.id))
        self._marks[mark["id"]] = (held.id, sight)
        return web.json_response(body=to_json(mark, inf_nan_mode="null"), headers=api.HEADERS)

    def _find(self, frame_id: int | None) -> CachedFrame:
        if (held := self._store.get(frame_id)) is None:
            raise Refused("not_held", "The daemon no longer holds this frame.")
        return held

    async def _set_aside(self, shelf: CacheQueue, asked: _Asked) -> None:
        shown = [held for each in (asked.overlay, asked.frame) if (held := self._store.get(each))]
        if not shown or (history := self._histories.by_name.get(shown[-1].source.name)) is None:
            return
        stream = history.streams.get(shown[-1].frame.content.stream)
        others = [held for held in stream.shelf.frames if held not in shown] if stream else []
        for held in (*others, *dict.fromkeys(shown)):  # those on show are the last to go
            self._store.put(shelf, held)
        for held in list(shelf.frames):  # while the poses of their time are still kept
            late_pose.settled(held)
            await asyncio.sleep(0)

    def _end(self, viewer: str) -> None:
        if pause := self._pauses.pop(viewer, None):
            self._store.clear(pause.shelf)

    def _end_forgotten_pauses(self) -> None:
        sources = [each.source for each in self._histories.by_name.values()] if self._pauses else []
        for viewer, pause in list(self._pauses.items()):
            is_orphaned = pause.shelf.frames and pause.shelf.frames[-1].source not in sources
            if is_orphaned or time.monotonic() - pause.renewed > _PAUSE_LASTS_S:
                self._end(viewer)


def _parse(request: web.Request) -> _Asked:
    try:
        return api.parse(_Asked, request.query)
    except Refused as refusal:
        raise web.HTTPBadRequest(text=refusal.fields["message"]) from None
