"""The page's HTTP requests beside its live feed: pausing, stepping through frames, and marking.

    POST /ui/pause?viewer&frame&overlay       Starts or renews a pause. Returns its frames' ids.
    POST /ui/resume?viewer                    Ends the pause.
    GET  /ui/frame?frame                      Returns a cached frame, as a `frame` part of `wire`.
    POST /ui/mark?frame&row&column&after...   Locates a pixel, and measures from an earlier mark.

A pause puts the stream's cached frames in a queue of its own, so that they do not expire while the
operator steps through them. They still count against the cache's budget. A pause ends when the
page resumes, stops renewing it or loses its source, or when too many other pages have paused.
"""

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
from rangefeed.service.web import wire
from rangefeed.service.web.api_models import PixelQuery
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue
from rangefeed.service.web.history import SourceHistories
from rangefeed.service.web.live import MAX_VIEWERS
from rangefeed.service.web.locate_api import HEADERS, LocateError, locate_in_frame, parse_query

_PAUSE_TIMEOUT_S = 180.0  # long, since a hidden tab may renew its pause only once a minute
_MAX_MARKS = 1024


class _MarkQuery(PixelQuery):
    """A clicked pixel."""

    frame: int  # the id of its cached frame
    after: str = ""  # the id of the mark to measure from


class _PlaybackQuery(BaseModel):
    """The parameters of a request to pause, to resume, or for a frame."""

    frame: int | None = None  # the id of the frame in the range panel
    overlay: int | None = None  # the id of the frame that is laid over the video
    viewer: str = Field(default="", max_length=64)  # the page's random name for its pause


@dataclass(slots=True)
class _Pause:
    """The frames that are retained for one paused page."""

    queue: CacheQueue
    renewed_at: float  # monotonic


class PageRequests:
    """Handles the four requests, and keeps the pauses and the recent marks of all pages."""

    def __init__(self, histories: SourceHistories) -> None:
        self._histories, self._cache = histories, histories.cache
        self._pauses = BoundedDict[str, _Pause](MAX_VIEWERS)
        self._marks = BoundedDict[str, tuple[int, LocatedPixel]](_MAX_MARKS)  # with the frame's id
        histories.periodic_tasks.append(self._expire_pauses)

    async def pause(self, request: web.Request) -> web.Response:
        """Starts or renews a pause, and responds with the ids of its frames that are cached."""
        query = _playback_query(request)
        if (pause := self._pauses.get(query.viewer)) is None:
            if evicted := self._pauses.make_room(query.viewer):
                self._cache.clear(evicted[1].queue)
            pause = self._pauses[query.viewer] = _Pause(CacheQueue(), time.monotonic())
            await self._retain_frames(pause.queue, query)
        else:
            self._pauses.move_to_end(query.viewer)
        pause.renewed_at = time.monotonic()
        ids = sorted({cached.id for cached in pause.queue.frames})
        return web.json_response(ids, headers=HEADERS)

    async def resume(self, request: web.Request) -> web.Response:
        self._end_pause(_playback_query(request).viewer)
        return web.Response(status=204)

    async def frame(self, request: web.Request) -> web.Response:
        """Responds with one cached frame, in the same form as the live feed sends it."""
        try:
            cached = self._find_frame(_playback_query(request).frame)
        except LocateError as error:
            return error.response()
        cached.refine()
        return web.Response(body=wire.frame_part(wire.downsample(cached)), headers=HEADERS)

    async def mark(self, request: web.Request) -> web.Response:
        """Responds as the locate API does, plus the mark's id and its separation from `after`."""
        try:
            query = parse_query(_MarkQuery, request.query)
            cached = self._find_frame(query.frame)
            body, located = await locate_in_frame(cached, query)
        except LocateError as error:
            return error.response()
        mark = body.model_dump() | {"id": secrets.token_hex(8), "from_previous": None}
        if previous := self._marks.get(query.after):
            frame_id, start = previous
            shares_pose = frame_id == cached.id
            mark["from_previous"] = asdict(separation.between(start, located, shares_pose))
        self._marks[mark["id"]] = (cached.id, located)
        return web.json_response(body=to_json(mark, inf_nan_mode="null"), headers=HEADERS)

    def _find_frame(self, frame_id: int | None) -> CachedFrame:
        if (cached := self._cache.get(frame_id)) is None:
            raise LocateError("not_held", "The daemon no longer holds this frame.")
        return cached

    async def _retain_frames(self, queue: CacheQueue, query: _PlaybackQuery) -> None:
        """Fills a pause's queue with the frames on show and the rest of their range stream."""
        shown = [each for each in map(self._cache.get, (query.overlay, query.frame)) if each]
        if not shown or (history := self._histories.by_name.get(shown[-1].source.name)) is None:
            return
        stream = history.streams.get(shown[-1].frame.content.stream)
        others = [each for each in stream.queue.frames if each not in shown] if stream else []
        for cached in (*others, *dict.fromkeys(shown)):  # those on show are evicted last
            self._cache.put(queue, cached)
        for cached in list(queue.frames):  # now, while the pipeline still has poses of their time
            cached.refine()
            await asyncio.sleep(0)

    def _end_pause(self, viewer: str) -> None:
        if pause := self._pauses.pop(viewer, None):
            self._cache.clear(pause.queue)

    def _expire_pauses(self) -> None:
        """Ends each pause that has not been renewed in time, or whose source is gone."""
        sources = [each.source for each in self._histories.by_name.values()] if self._pauses else []
        for viewer, pause in list(self._pauses.items()):
            is_orphaned = pause.queue.frames and pause.queue.frames[-1].source not in sources
            if is_orphaned or time.monotonic() - pause.renewed_at > _PAUSE_TIMEOUT_S:
                self._end_pause(viewer)


def _playback_query(request: web.Request) -> _PlaybackQuery:
    try:
        return parse_query(_PlaybackQuery, request.query)
    except LocateError as error:
        raise web.HTTPBadRequest(text=error.fields["message"]) from None
