"""Follows one range stream for as long as someone looks at it. Its viewers share the work."""

import asyncio

from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import late_pose, wire
from rangefeed.service.web.figures import stream_name
from rangefeed.service.web.held_frames import CachedFrame, FrameCache
from rangefeed.service.web.history import SourceHistory
from rangefeed.service.web.painter import Painter
from rangefeed.service.web.sampling import DisplayFrame, sample


class ViewerSession:
    """Only the latest of everything is kept, which is how a slow viewer skips frames."""

    def __init__(
        self, history: SourceHistory, wanted: str, video: SourceRunner, store: FrameCache
    ) -> None:
        """Unless a stream has the name `wanted`, it follows the source's first."""
        self.viewers: set[asyncio.Event] = set()  # each is set when there is news
        self.history, self.video = history, video
        self.painter = Painter(history.source, video, store, self._wake_viewers)
        self._wanted, self._store = wanted, store
        self._sample: DisplayFrame | None = None
        self._encoded: bytes | None = None
        self._encoded_view: object = None
        history.listeners.append(self._on_frame)
        if self.stream is not None and (frames := history.streams[self.stream].shelf.frames):
            self._on_frame(frames[-1])

    def close(self) -> None:
        self.painter.close()
        self.history.listeners.remove(self._on_frame)

    @property
    def stream(self) -> StreamId | None:
        ranked = self.history.ranked_streams()
        return min(ranked, key=lambda key: stream_name(key) != self._wanted, default=None)

    @property
    def held(self) -> CachedFrame | None:
        """The whole of the frame on show."""
        return self._store.get(self._sample.id) if self._sample else None

    def frame(self) -> bytes | None:
        """The same object until there is a new frame, or a better pose for this one."""
        if (held := self.held) and (view := late_pose.settled(held).view) != self._encoded_view:
            self._sample, self._encoded, self._encoded_view = sample(held), None, view
        if self._encoded is None and self._sample:
            self._encoded = wire.frame_part(self._sample)
        return self._encoded

    def _on_frame(self, held: CachedFrame) -> None:
        if held.frame.content.stream == self.stream:
            self.history.streams[held.frame.content.stream].shelf.want()
            self._sample, self._encoded, self._encoded_view = sample(held), None, held.frame.view
            self.painter.add_sample(self._sample)
            self._wake_viewers()

    def _wake_viewers(self) -> None:
        for news in self.viewers:
            news.set()
