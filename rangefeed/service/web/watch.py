"""Follows one source's frames for as long as someone looks at it. Its viewers share the work."""

import asyncio
import math
import time
from concurrent.futures import Executor

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.events import Event, Frame, Point
from rangefeed.pipeline.ingest.ingested import KeyFrame, StreamId, VideoFrame
from rangefeed.service.logs import log
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import STALE_AFTER_S
from rangefeed.service.web import key_frames, wire
from rangefeed.service.web.pairing import Pair, Pairing
from rangefeed.service.web.progress import Progress
from rangefeed.service.web.sampling import Sample, sample

_DECODE_REST_S = 0.4  # some video is all key frames
_OLD_OVERLAY_S = 10.0


class Watch:
    """Only the latest of everything is kept, which is how a slow viewer skips frames."""

    def __init__(self, source: SourceRunner, video: SourceRunner, decoder: Executor) -> None:
        self.viewers: set[asyncio.Event] = set()  # each is set when there is news
        self.point: Point | None = None
        self.overlay: bytes | None = None
        self._source, self._video, self._decoder = source, video, decoder
        self._sample: Sample | None = None
        self._encoded: bytes | None = None
        self._stream: StreamId | None = None
        self._last_frame = self._last_video = self._last_key = self._last_overlay = -math.inf
        self._pairing = Pairing(round(source.settings.video_tolerance_s * 1e6))
        self._progress = Progress()
        self._pairs: asyncio.Queue[Pair] = asyncio.Queue(1)
        self._picture_problem: str | None = None
        self._painter = asyncio.create_task(self._paint_overlays())
        source.observers.append(self._on_range_event)
        video.observers.append(self._on_video_event)
        self._keep_key_frames(True)

    def close(self) -> None:
        self._painter.cancel()
        self._source.observers.remove(self._on_range_event)
        self._video.observers.remove(self._on_video_event)
        self._keep_key_frames(False)

    @property
    def frame(self) -> bytes | None:
        if self._encoded is None and self._sample:
            self._encoded = wire.frame_part(self._sample)
        return self._encoded

    @property
    def overlay_problem(self) -> str | None:
        """Why there is no overlay, or no recent one."""
        if self._source.settings.collaborative:
            return (
                "This sensor is not boresighted, so no transform lays its range on the picture. "
                "The aligned product on MQTT does that through the ground."
            )
        if not self._video.tally.video_frames:
            return "No video has come with this source."
        if self._sample is None:
            return "Waiting for a range frame."
        if self._sample.image.transform is None:
            return "The range frames carry no usable ST 1202 transform to the video."
        if self._picture_problem:
            return self._picture_problem
        if self._last_frame - self._last_overlay < _OLD_OVERLAY_S:
            return None
        if self._last_frame - self._last_video > STALE_AFTER_S:
            return "No video is coming."
        if self._last_frame - self._last_key > _OLD_OVERLAY_S:
            return "Waiting for a key frame."
        return "Waiting for a key frame with a range frame near it in time."

    def _keep_key_frames(self, wanted: bool) -> None:
        if not self._source.settings.collaborative:
            self._video.pipeline.reader.transport.keep_key_frames = wanted

    def _on_range_event(self, event: Event) -> None:
        if isinstance(event, Point):
            self.point = event
        elif isinstance(event, Fault) and event.reason is Reason.CLOCK_JUMP:
            self._progress.note_clock_jump()
        elif isinstance(event, Frame):
            now = time.monotonic()
            if event.stream != self._stream and now - self._last_frame < STALE_AFTER_S:
                return  # two range streams shown in turn would flicker
            if not self._progress.advances(event):
                return
            self._stream, self._last_frame = event.stream, now
            self._sample, self._encoded = sample(event), None
            if event.image.transform is not None:
                self._offer(self._pairing.add_sample(self._sample))
            self._wake_viewers()

    def _on_video_event(self, event: Event) -> None:
        if isinstance(event, VideoFrame):
            self._last_video = time.monotonic()
            # A reset replaces the reader, and another watch of this video may have closed.
            self._keep_key_frames(True)
        elif isinstance(event, KeyFrame) and self._is_of_matched_video(event):
            self._last_key = time.monotonic()
            if (time_us := self._source.pipeline.video.video_time(event.frame)) is not None:
                self._offer(self._pairing.add_key(event, time_us))

    def _is_of_matched_video(self, key: KeyFrame) -> bool:
        """A stream may carry several videos, and the transform is to one of them."""
        match = self._sample and self._sample.video
        return not match or match.frame.pid == key.frame.pid

    def _offer(self, pair: Pair | None) -> None:
        if pair and pair.sample.video and pair.sample.video.frame.pid == pair.key.frame.pid:
            if self._pairs.full():
                self._pairs.get_nowait()
            self._pairs.put_nowait(pair)

    async def _paint_overlays(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            pair = await self._pairs.get()
            try:
                picture = await loop.run_in_executor(self._decoder, key_frames.decode, pair.key)
                self.overlay = wire.overlay_part(pair, picture)
            except key_frames.PictureError as error:
                self._picture_problem = str(error)
            except Exception:
                log.exception("internal error", extra={"fields": {"source": self._source.name}})
                self._picture_problem = "A bug stopped the overlay; the daemon's log has it."
                return
            else:
                self._picture_problem, self._last_overlay = None, time.monotonic()
            self._wake_viewers()
            await asyncio.sleep(_DECODE_REST_S)

    def _wake_viewers(self) -> None:
        for news in self.viewers:
            news.set()
