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
from rangefeed.service.web import frame_cache, locate_api, wire
from rangefeed.service.web.api_models import PixelQuery
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue
from rangefeed.service.web.history import SourceHistories
from rangefeed.service.web.live import MAX_VIEWERS
from rangefeed.service.web.locate_api import LocateError
from rangefeed.service.web.wire import downsample

_PAUSE_LASTS_S = 180.0  # unless the page renews it; a hidden tab may do so only once a minute
_MAX_MARKS = 1024


class _MarkQuery(PixelQuery):
    frame: int
    after: str = ""  # the mark to measure from


class _PlaybackQuery(BaseModel):
    frame: int | None = None
    overlay: int | None = None
    viewer: str = Field(default="", max_length=64)


@dataclass(slots=True)
class _Pause:
    queue: CacheQueue
    renewed: float


class PageRequests:
    def __init__(self, histories: SourceHistories) -> None:
        self._histories, self._cache = histories, histories.cache
        self._pauses = BoundedDict[str, _Pause](MAX_VIEWERS)
        self._marks = BoundedDict[str, tuple[int, LocatedPixel]](_MAX_MARKS)  # with the frame's id
        histories.periodic_tasks.append(self._end_forgotten_pauses)

    async def pause(self, request: web.Request) -> web.Response:
        """Sets the stream's frames aside, or renews that. Answers with the ids still held."""
        query = _parse(request)
        if (pause := self._pauses.get(query.viewer)) is None:
            if evicted := self._pauses.make_room(query.viewer):
                self._cache.clear(evicted[1].queue)
            pause = self._pauses[query.viewer] = _Pause(CacheQueue(), time.monotonic())
            await self._set_aside(pause.queue, query)
        else:
            self._pauses.move_to_end(query.viewer)
        pause.renewed = time.monotonic()
        ids = sorted({cached.id for cached in pause.queue.frames})
        return web.json_response(ids, headers=locate_api.HEADERS)

    async def resume(self, request: web.Request) -> web.Response:
        self._end(_parse(request).viewer)
        return web.Response(status=204)

    async def frame(self, request: web.Request) -> web.Response:
        try:
            cached = self._find(_parse(request).frame)
        except LocateError as refusal:
            return locate_api.error_response(refusal, "", None)
        frame_cache.refine(cached)
        return web.Response(body=wire.frame_part(downsample(cached)), headers=locate_api.HEADERS)

    async def mark(self, request: web.Request) -> web.Response:
        try:
            click = locate_api.parse_query(_MarkQuery, request.query)
            cached = self._find(click.frame)
            place, sight = await locate_api.locate_in_frame(cached, click)
        except LocateError as refusal:
            return locate_api.error_response(refusal, "", None)
        mark = place.model_dump() | {"id": secrets.token_hex(8), "from_previous": None}
        if previous := self._marks.get(click.after):
            frame_id, start = previous
            mark["from_previous"] = asdict(separation.between(start, sight, frame_id == cached.id))
        self._marks[mark["id"]] = (cached.id, sight)
        return web.json_response(
            body=to_json(mark, inf_nan_mode="null"), headers=locate_api.HEADERS
        )

    def _find(self, frame_id: int | None) -> CachedFrame:
        if (cached := self._cache.get(frame_id)) is None:
            raise LocateError("not_held", "The daemon no longer holds this frame.")
        return cached

    async def _set_aside(self, queue: CacheQueue, query: _PlaybackQuery) -> None:
        shown = [
            cached for each in (query.overlay, query.frame) if (cached := self._cache.get(each))
        ]
        if not shown or (history := self._histories.by_name.get(shown[-1].source.name)) is None:
            return
        stream = history.streams.get(shown[-1].frame.content.stream)
        others = [cached for cached in stream.queue.frames if cached not in shown] if stream else []
        for cached in (*others, *dict.fromkeys(shown)):  # those on show are the last to go
            self._cache.put(queue, cached)
        for cached in list(queue.frames):  # while the poses of their time are still kept
            frame_cache.refine(cached)
            await asyncio.sleep(0)

    def _end(self, viewer: str) -> None:
        if pause := self._pauses.pop(viewer, None):
            self._cache.clear(pause.queue)

    def _end_forgotten_pauses(self) -> None:
        sources = [each.source for each in self._histories.by_name.values()] if self._pauses else []
        for viewer, pause in list(self._pauses.items()):
            is_orphaned = pause.queue.frames and pause.queue.frames[-1].source not in sources
            if is_orphaned or time.monotonic() - pause.renewed > _PAUSE_LASTS_S:
                self._end(viewer)


def _parse(request: web.Request) -> _PlaybackQuery:
    try:
        return locate_api.parse_query(_PlaybackQuery, request.query)
    except LocateError as refusal:
        raise web.HTTPBadRequest(text=refusal.fields["message"]) from None
