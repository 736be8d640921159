"""Follows one range stream for as long as someone looks at it. Its viewers share the work."""

import asyncio

from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import late_pose, wire
from rangefeed.service.web.figures import stream_name
from rangefeed.service.web.held_frames import CachedFrame, FrameCache
from rangefeed.service.web.history import SourceHistory
from rangefeed.service.web.painter import VideoPanel
from rangefeed.service.web.sampling import DisplayFrame, downsample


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
            view := late_pose.refine(cached).view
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
