"""The page's live feed: a WebSocket at `/ui/live?source=NAME&stream=NAME`.

The browser pulls. It sends any short text, and gets one binary reply (see `wire`) as soon as there
is a new frame or picture, or else when the status is due, once a second. It asks again only when
it has drawn that reply. So at most one reply is on its way to a viewer, nothing queues for a slow
one, and it simply skips frames. A viewer that stalls for 30 s is dropped.

Viewers that ask for the same source and stream name share a `ViewerSession`, so that a frame is
downsampled and encoded once for all of them. The session opens with its first viewer and closes
with its last, so nothing is encoded or decoded for the page while nobody looks.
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
from rangefeed.service.web import wire
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue, FrameCache
from rangefeed.service.web.history import SourceHistories, SourceHistory
from rangefeed.service.web.video_panel import VideoPanel

MAX_VIEWERS = 16
STALLED_AFTER_S = 30.0
_STATUS_INTERVAL_S, _MIN_REPLY_INTERVAL_S = 1.0, 0.05
_MAX_REQUEST_BYTES = 64
_FRAMES_PER_VIEWER = 3  # the last ones sent stay cached, since a click takes a moment to get here


class ViewerSession:
    """Keeps the latest frame and video picture of one range stream ready for all of its viewers.

    It follows the stream called `stream_name`, or the source's first if none has that name.
    `video` is the source that carries the video, which may be another one.
    """

    def __init__(
        self, history: SourceHistory, stream_name: str, video: SourceRunner, cache: FrameCache
    ) -> None:
        self.viewers: set[asyncio.Event] = set()  # each is set when there is something new to send
        self.history, self.video = history, video
        self.video_panel = VideoPanel(history.source, video, cache, self._wake_viewers)
        self._stream_name, self._cache = stream_name, cache
        self._display: wire.DisplayFrame | None = None
        self._view: object = None  # the frame's `view` when `_display` was made of it
        self._encoded: bytes | None = None
        history.listeners.append(self._on_frame)
        if self.stream is not None and (frames := history.streams[self.stream].queue.frames):
            self._on_frame(frames[-1])

    def close(self) -> None:
        self.video_panel.close()
        self.history.listeners.remove(self._on_frame)

    @property
    def stream(self) -> StreamId | None:
        """The range stream that is on show, or None if the source has sent no range frame."""
        ranked = self.history.ranked_streams()
        return min(ranked, key=lambda key: wire.stream_name(key) != self._stream_name, default=None)

    @property
    def cached(self) -> CachedFrame | None:
        """The frame on show at its full size, or None if the cache does not have it."""
        return self._cache.get(self._display.id) if self._display else None

    def frame_part(self) -> bytes | None:
        """Returns the frame on show, encoded.

        It is the same object until there is a new frame, or a better pose for this one.
        """
        if (cached := self.cached) and (view := cached.refine().view) != self._view:
            self._display, self._view, self._encoded = wire.downsample(cached), view, None
        if self._encoded is None and self._display:
            self._encoded = wire.frame_part(self._display)
        return self._encoded

    def _on_frame(self, cached: CachedFrame) -> None:
        frame = cached.frame
        if frame.content.stream == self.stream:
            self.history.streams[frame.content.stream].queue.mark_used()
            self._display, self._view, self._encoded = wire.downsample(cached), frame.view, None
            self.video_panel.add_range_frame(self._display)
            self._wake_viewers()

    def _wake_viewers(self) -> None:
        for wakeup in self.viewers:
            wakeup.set()


class LiveFeed:
    """Admits viewers to the WebSocket, joins each to its session, and runs its reply loop."""

    def __init__(
        self, histories: SourceHistories, publisher: Publisher, deliveries: Deliveries
    ) -> None:
        self._histories, self._publisher, self._deliveries = histories, publisher, deliveries
        self._sessions: dict[tuple[SourceHistory, str, SourceRunner], ViewerSession] = {}
        self._viewer_count = 0

    async def handle(self, request: web.Request) -> web.WebSocketResponse:
        """Serves one viewer until it leaves or stalls."""
        if not _is_same_origin(request):
            raise web.HTTPForbidden(text="this WebSocket is only for the daemon's own page\n")
        socket = web.WebSocketResponse(compress=False, max_msg_size=_MAX_REQUEST_BYTES, timeout=1)
        await socket.prepare(request)
        if self._viewer_count >= MAX_VIEWERS:
            await socket.close(code=WSCloseCode.TRY_AGAIN_LATER)
            return socket
        self._viewer_count += 1
        name, stream = request.query.get("source", ""), request.query.get("stream", "")
        try:
            # A reload may add, remove or replace the source. The viewer follows its name.
            is_open = True
            while is_open:
                name = name or next(iter(self._histories.by_name), "")
                wakeup = asyncio.Event()
                with self._join_session(name, stream, wakeup) as session:
                    is_open = await self._send_replies(socket, name, session, wakeup)
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()  # a closing handshake would wait for the viewer to read
        finally:
            self._viewer_count -= 1
        return socket

    def _resolve(self, name: str) -> tuple[SourceHistory, SourceRunner] | None:
        """Returns the history of the named source, or of the first, and the source of its video."""
        histories = self._histories.by_name
        if (history := histories.get(name or next(iter(histories), ""))) is None:
            return None
        return history, histories.get(history.source.settings.video_source or "", history).source

    @contextlib.contextmanager
    def _join_session(
        self, name: str, stream: str, wakeup: asyncio.Event
    ) -> Iterator[ViewerSession | None]:
        """Keeps a viewer in its session while the context lasts. Yields None for no such source."""
        if (resolved := self._resolve(name)) is None:
            yield None
            return
        key = (resolved[0], stream, resolved[1])
        if key not in self._sessions:
            self._sessions[key] = ViewerSession(*key, self._histories.cache)
        session = self._sessions[key]
        session.viewers.add(wakeup)
        try:
            yield session
        finally:
            session.viewers.remove(wakeup)
            if not session.viewers:
                self._sessions.pop(key).close()

    async def _send_replies(
        self,
        socket: web.WebSocketResponse,
        name: str,
        session: ViewerSession | None,
        wakeup: asyncio.Event,
    ) -> bool:
        """Replies to each of a viewer's requests with whatever it has not been sent yet.

        Returns False when the viewer leaves, and True when it needs another session because its
        source, or the source of its video, has changed. Raises TimeoutError if it stalls.
        """
        status_due, cache = 0.0, self._histories.cache
        sent: tuple[bytes | None, ...] = (None, None)  # the frame and the picture
        sent_frames = CacheQueue(_FRAMES_PER_VIEWER)
        try:
            while self._resolve(name) == (session and (session.history, session.video)):
                async with asyncio.timeout(STALLED_AFTER_S):
                    if (await socket.receive()).type is not WSMsgType.TEXT:
                        return False
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(wakeup.wait(), status_due - time.monotonic())
                    wakeup.clear()
                    parts = []
                    if time.monotonic() >= status_due:
                        status_due = time.monotonic() + _STATUS_INTERVAL_S
                        parts.append(self._status_part(name, session))
                    if session:
                        panel = session.video_panel
                        latest = (session.frame_part(), panel.picture_part)
                        pairs = zip(latest, sent, strict=True)
                        parts += [new for new, old in pairs if new and new is not old]
                        parts.append(wire.part("video_problem", {"text": panel.problem}))
                        if latest[0] is not sent[0] and session.cached:
                            cache.put(sent_frames, session.cached)
                        sent = latest
                    await socket.send_bytes(b"".join(parts))
                await asyncio.sleep(_MIN_REPLY_INTERVAL_S)
        finally:
            cache.clear(sent_frames)
        return True

    def _status_part(self, name: str, session: ViewerSession | None) -> bytes:
        publisher, histories = self._publisher, self._histories.by_name.values()
        url, chosen = str(publisher.login.url), None
        if session and not session.history.is_closed:
            chosen = wire.source_detail(session.history, session.stream)
        fields = {
            "clock_s": time.monotonic(),
            "broker": {"url": url, "connected": publisher.connected, "problem": publisher.problem},
            "sources": [wire.source_overview(each.source, self._deliveries) for each in histories],
            "name": name,
            "chosen": chosen,
        }
        return wire.part("status", fields)


def _is_same_origin(request: web.Request) -> bool:
    """Whether a handshake comes from the daemon's own page, or from no browser at all.

    A browser lets any site open a WebSocket to us, but names that site in `Origin`, which the
    server should check (RFC 6455, section 10.2). A site's script cannot set the handshake's
    headers, so `X-Forwarded-Host` can be trusted to come from a proxy.
    """
    if (origin := request.headers.get(hdrs.ORIGIN)) is None:
        return True
    forwarded = request.headers.get(hdrs.X_FORWARDED_HOST, "").partition(",")[0].strip()
    our_hosts = {request.host.lower(), forwarded.lower()} - {""}
    return origin.lower().partition("://")[2] in our_hosts
