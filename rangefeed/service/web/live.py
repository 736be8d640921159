"""Follows one range stream for as long as someone looks at it. Its viewers share the work.

The page's WebSocket.

The browser asks, and gets one reply with whatever is new. It asks again when it has drawn that, so
at most one reply is ever on its way to a viewer, however slow.

"""

import asyncio
import contextlib
import time
from collections.abc import Iterator

from aiohttp import WSCloseCode, WSMsgType, hdrs, web

from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.service.deliveries import Deliveries
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import frame_cache, wire
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue, FrameCache
from rangefeed.service.web.history import SourceHistories, SourceHistory
from rangefeed.service.web.video_panel import VideoPanel
from rangefeed.service.web.wire import DisplayFrame, downsample, stream_name


class ViewerSession:
    """Only the latest of everything is kept, which is how a slow viewer skips frames."""

    def __init__(
        self, history: SourceHistory, wanted: str, video: SourceRunner, cache: FrameCache
    ) -> None:
        """Unless a stream has the name `wanted`, it follows the source's first."""
        self.viewers: set[asyncio.Event] = set()  # each is set when there is news
        self.history, self.video = history, video
        self.video_panel = VideoPanel(history.source, video, cache, self._wake_viewers)
        self._wanted, self._cache = wanted, cache
        self._display: DisplayFrame | None = None
        self._encoded: bytes | None = None
        self._encoded_view: object = None
        history.listeners.append(self._on_frame)
        if self.stream is not None and (frames := history.streams[self.stream].queue.frames):
            self._on_frame(frames[-1])

    def close(self) -> None:
        self.video_panel.close()
        self.history.listeners.remove(self._on_frame)

    @property
    def stream(self) -> StreamId | None:
        ranked = self.history.ranked_streams()
        return min(ranked, key=lambda key: stream_name(key) != self._wanted, default=None)

    @property
    def cached(self) -> CachedFrame | None:
        """The whole of the frame on show."""
        return self._cache.get(self._display.id) if self._display else None

    def frame(self) -> bytes | None:
        """The same object until there is a new frame, or a better pose for this one."""
        if (cached := self.cached) and (
            view := frame_cache.refine(cached).view
        ) != self._encoded_view:
            self._display, self._encoded, self._encoded_view = downsample(cached), None, view
        if self._encoded is None and self._display:
            self._encoded = wire.frame_part(self._display)
        return self._encoded

    def _on_frame(self, cached: CachedFrame) -> None:
        if cached.frame.content.stream == self.stream:
            self.history.streams[cached.frame.content.stream].queue.mark_used()
            self._display, self._encoded, self._encoded_view = (
                downsample(cached),
                None,
                cached.frame.view,
            )
            self.video_panel.add_range_frame(self._display)
            self._wake_viewers()

    def _wake_viewers(self) -> None:
        for news in self.viewers:
            news.set()


MAX_VIEWERS = 16
STALLED_AFTER_S = 30.0
_STATUS_INTERVAL_S, _MIN_REPLY_INTERVAL_S = 1.0, 0.05
_MAX_ASK_BYTES = 64
_FRAMES_ON_SHOW = 3  # a click takes a moment to get here


def _is_same_origin(request: web.Request) -> bool:
    """Any site may open a WebSocket to us, but its browser says which, and sets no other header."""
    if (origin := request.headers.get(hdrs.ORIGIN)) is None:
        return True
    forwarded = request.headers.get(hdrs.X_FORWARDED_HOST, "").partition(",")[0].strip()
    ours = {request.host.lower(), forwarded.lower()} - {""}
    return origin.lower().partition("://")[2] in ours


class LiveFeed:
    def __init__(
        self, histories: SourceHistories, publisher: Publisher, deliveries: Deliveries
    ) -> None:
        self._histories, self._publisher, self._deliveries = histories, publisher, deliveries
        self._sessions: dict[tuple[SourceHistory, str, SourceRunner], ViewerSession] = {}
        self._viewers = 0

    async def handle(self, request: web.Request) -> web.WebSocketResponse:
        if not _is_same_origin(request):
            raise web.HTTPForbidden(text="this WebSocket is only for the daemon's own page\n")
        socket = web.WebSocketResponse(compress=False, max_msg_size=_MAX_ASK_BYTES, timeout=1)
        await socket.prepare(request)
        if self._viewers >= MAX_VIEWERS:
            await socket.close(code=WSCloseCode.TRY_AGAIN_LATER)
            return socket
        self._viewers += 1
        try:
            await self._serve(socket, *(request.query.get(key, "") for key in ("source", "stream")))
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()  # closing would wait for the viewer to read
        finally:
            self._viewers -= 1
        return socket

    async def _serve(self, socket: web.WebSocketResponse, name: str, stream: str) -> None:
        """A source may come, go or be replaced meanwhile, and the viewer follows its name."""
        is_open = True
        while is_open:
            name = name or next(iter(self._histories.by_name), "")
            with self._viewing(name, stream) as (session, news):
                is_open = await self._serve_session(socket, name, session, news)

    def _subjects(self, name: str) -> tuple[SourceHistory, SourceRunner] | None:
        """The source's history, and the source that has its video."""
        histories = self._histories.by_name
        if (history := histories.get(name or next(iter(histories), ""))) is None:
            return None
        return history, histories.get(history.source.settings.video_source or "", history).source

    @contextlib.contextmanager
    def _viewing(
        self, name: str, stream: str
    ) -> Iterator[tuple[ViewerSession | None, asyncio.Event]]:
        news = asyncio.Event()
        if (subjects := self._subjects(name)) is None:
            yield None, news
            return
        key = (subjects[0], stream, subjects[1])
        if key not in self._sessions:
            self._sessions[key] = ViewerSession(*key, self._histories.cache)
        session = self._sessions[key]
        session.viewers.add(news)
        try:
            yield session, news
        finally:
            session.viewers.remove(news)
            if not session.viewers:
                self._sessions.pop(key).close()

    async def _serve_session(
        self,
        socket: web.WebSocketResponse,
        name: str,
        session: ViewerSession | None,
        news: asyncio.Event,
    ) -> bool:
        """Until the viewer leaves, or the name means another source; then True."""
        status_due, cache = 0.0, self._histories.cache
        sent: tuple[bytes | None, ...] = (None, None)
        on_show = CacheQueue(_FRAMES_ON_SHOW)
        try:
            while self._subjects(name) == (session and (session.history, session.video)):
                async with asyncio.timeout(STALLED_AFTER_S):
                    if (await socket.receive()).type is not WSMsgType.TEXT:
                        return False
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(news.wait(), status_due - time.monotonic())
                    news.clear()
                    parts = []
                    if time.monotonic() >= status_due:
                        status_due = time.monotonic() + _STATUS_INTERVAL_S
                        parts.append(self._status(name, session))
                    if session:
                        latest = (session.frame(), session.video_panel.picture)
                        pairs = zip(latest, sent, strict=True)
                        parts += [new for new, old in pairs if new and new is not old]
                        parts.append(
                            wire.part("video_problem", {"text": session.video_panel.problem})
                        )
                        if latest[0] is not sent[0] and session.cached:
                            cache.put(on_show, session.cached)
                        sent = latest
                    await socket.send_bytes(b"".join(parts))
                await asyncio.sleep(_MIN_REPLY_INTERVAL_S)
        finally:
            cache.clear(on_show)
        return True

    def _status(self, name: str, session: ViewerSession | None) -> bytes:
        sources = [history.source for history in self._histories.by_name.values()]
        is_there = session and not session.history.is_closed
        fields = {
            "clock_s": time.monotonic(),
            "broker": wire._broker_status(self._publisher),
            "sources": [wire._source_overview(source, self._deliveries) for source in sources],
            "name": name,
            "chosen": wire._source_detail(session.history, session.stream)
            if session and is_there
            else None,
        }
        return wire.part("status", fields)
