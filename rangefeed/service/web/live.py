"""The page's WebSocket.

The browser asks, and gets one reply with whatever is new. It asks again when it has drawn that, so
at most one reply is ever on its way to a viewer, however slow.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

from aiohttp import WSCloseCode, WSMsgType, hdrs, web

from rangefeed.service.metrics import Deliveries
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import figures, wire
from rangefeed.service.web.recent_events import History
from rangefeed.service.web.watch import Watch

MAX_VIEWERS = 16
STALLED_AFTER_S = 30.0
_STATUS_INTERVAL_S, _MIN_REPLY_INTERVAL_S = 1.0, 0.05
_MAX_ASK_BYTES = 64


def _is_same_origin(request: web.Request) -> bool:
    """Any site may open a WebSocket to us, but its browser says which, and sets no other header."""
    if (origin := request.headers.get(hdrs.ORIGIN)) is None:
        return True
    forwarded = request.headers.get(hdrs.X_FORWARDED_HOST, "").partition(",")[0].strip()
    ours = {request.host.lower(), forwarded.lower()} - {""}
    return origin.lower().partition("://")[2] in ours


class Live:
    def __init__(
        self, sources: Mapping[str, SourceRunner], publisher: Publisher, deliveries: Deliveries
    ) -> None:
        self._sources, self._publisher, self._deliveries = sources, publisher, deliveries
        self._watches: dict[str, Watch] = {}
        self._decoder = ThreadPoolExecutor(1, "key-frames")  # one core at most, for all viewers
        self._histories = {name: History() for name in sources}
        for name, history in self._histories.items():
            sources[name].observers.append(history.observe)

    async def handle(self, request: web.Request) -> web.WebSocketResponse:
        if not _is_same_origin(request):
            raise web.HTTPForbidden(text="this WebSocket is only for the daemon's own page\n")
        socket = web.WebSocketResponse(compress=False, max_msg_size=_MAX_ASK_BYTES, timeout=1)
        await socket.prepare(request)
        if sum(len(watch.viewers) for watch in self._watches.values()) >= MAX_VIEWERS:
            await socket.close(code=WSCloseCode.TRY_AGAIN_LATER)
            return socket
        source = self._sources.get(request.query.get("source", ""))
        try:
            with self._viewing(source or next(iter(self._sources.values()))) as viewing:
                await self._serve(socket, *viewing)
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()  # closing would wait for the viewer to read
        return socket

    @contextlib.contextmanager
    def _viewing(self, source: SourceRunner) -> Iterator[tuple[SourceRunner, Watch, asyncio.Event]]:
        if source.name not in self._watches:
            video = self._sources[source.settings.video_source or source.name]
            self._watches[source.name] = Watch(source, video, self._decoder)
        watch, news = self._watches[source.name], asyncio.Event()
        watch.viewers.add(news)
        try:
            yield source, watch, news
        finally:
            watch.viewers.remove(news)
            if not watch.viewers:
                self._watches.pop(source.name).close()

    async def _serve(
        self, socket: web.WebSocketResponse, source: SourceRunner, watch: Watch, news: asyncio.Event
    ) -> None:
        status_due = 0.0
        sent: tuple[bytes | None, ...] = (None, None)
        while True:
            async with asyncio.timeout(STALLED_AFTER_S):
                if (await socket.receive()).type is not WSMsgType.TEXT:
                    return
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), status_due - time.monotonic())
                news.clear()
                parts = [wire.part("overlay_problem", {"text": watch.overlay_problem})]
                if time.monotonic() >= status_due:
                    status_due = time.monotonic() + _STATUS_INTERVAL_S
                    parts.insert(0, self._status(source, watch))
                latest = (watch.frame, watch.overlay)
                parts += [
                    new for new, old in zip(latest, sent, strict=True) if new is not old and new
                ]
                sent = latest
                await socket.send_bytes(b"".join(parts))
            await asyncio.sleep(_MIN_REPLY_INTERVAL_S)

    def _status(self, source: SourceRunner, watch: Watch) -> bytes:
        fields = {
            "clock_s": time.monotonic(),
            "broker": figures.broker(self._publisher),
            "sources": [
                figures.overview(each, self._deliveries) for each in self._sources.values()
            ],
            "chosen": figures.detail(source, self._histories[source.name], watch),
        }
        return wire.part("status", fields)
