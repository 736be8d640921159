"""Makes the video panel's pictures: key frames, with their range frames where there are any."""

import asyncio
import math
import time
from collections.abc import Callable

from rangefeed.geometry.projective import TransformError
from rangefeed.pipeline.events import Event
from rangefeed.pipeline.ingest.ingested import KeyFrame, VideoFrame
from rangefeed.pipeline.pose import NoPose
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions
from rangefeed.service.logs import log
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import key_frames, late_pose, projected, wire
from rangefeed.service.web.held_frames import CacheQueue, FrameCache
from rangefeed.service.web.locating import WORKER
from rangefeed.service.web.pairing import KeyFramePair, KeyFramePairer
from rangefeed.service.web.sampling import DisplayFrame, downsample

_DECODE_REST_S = 0.4  # some video is all key frames
_OLD_OVERLAY_S = 10.0  # after this, newer video without range is worth more


class VideoPanel:
    def __init__(
        self, source: SourceRunner, video: SourceRunner, cache: FrameCache, tell: Callable[[], None]
    ) -> None:
        self.picture: bytes | None = None
        self._source, self._video, self._cache, self._tell = source, video, cache, tell
        self._queue = CacheQueue(max_frames=2)  # a click may be on the picture before this one
        self._display: DisplayFrame | None = None
        self._last_video = time.monotonic()
        self._last_pair = -math.inf
        self._pairer = KeyFramePairer(round(source.settings.video_tolerance_s * 1e6))
        self._jobs: asyncio.Queue[KeyFramePair | tuple[KeyFrame, int | None]] = asyncio.Queue(1)
        self._problem: str | None = None
        self._is_bare = False
        self._task = asyncio.create_task(self._paint_all())
        video.add_observer(self._on_video_event, wants_key_frames=True)

    def close(self) -> None:
        self._task.cancel()
        self._video.remove_observer(self._on_video_event)
        self._cache.clear(self._queue)

    @property
    def problem(self) -> str | None:
        """Why there is no picture, no recent one, or no range on it."""
        if not self._video.counts.video_frames:
            return "No video has come with this source."
        if self._problem:
            return self._problem
        if time.monotonic() - self._last_video > _OLD_OVERLAY_S:
            return "No video is coming."
        if self._display and (obstacle := self._obstacle(self._display)):
            return obstacle
        if self.picture is None:
            return "Waiting for a key frame."
        if self._is_bare and self._display:
            return "No range frame is near this key frame in time."
        return None

    def add_range_frame(self, shown: DisplayFrame) -> None:
        self._display = shown
        if not self._obstacle(shown):
            self._offer_pair(self._pairer.add_range_frame(shown))

    def _obstacle(self, shown: DisplayFrame) -> str | None:
        sensor = self._source.settings.collaborative
        if shown.image.transform is not None or isinstance(sensor, FrameCameraOptions):
            return None
        if sensor:
            return "The collaborative image is not this video. Its range is in the aligned product."
        return "The range frames carry no usable ST 1202 transform to the video."

    def _on_video_event(self, event: Event) -> None:
        if isinstance(event, VideoFrame):
            self._last_video = time.monotonic()
        elif isinstance(event, KeyFrame) and self._is_of_our_video(event):
            time_us = self._source.pipeline.video.video_time(event.frame)
            if time.monotonic() - self._last_pair > _OLD_OVERLAY_S:
                self._offer((event, time_us))
            if time_us is not None:
                self._offer_pair(self._pairer.add_key_frame(event, time_us))

    def _is_of_our_video(self, key: KeyFrame) -> bool:
        """A stream may carry several videos, and the transform is to one of them."""
        if match := self._display and self._display.video:
            return match.frame.pid == key.frame.pid
        track = self._source.pipeline.video.video(self._display.program if self._display else None)
        return track is None or track.latest.pid == key.frame.pid

    def _offer_pair(self, pair: KeyFramePair | None) -> None:
        if pair and pair.display.video and pair.display.video.frame.pid == pair.key.frame.pid:
            self._last_pair = time.monotonic()
            self._offer(pair)

    def _offer(self, job: KeyFramePair | tuple[KeyFrame, int | None]) -> None:
        if self._jobs.full():
            self._jobs.get_nowait()
        self._jobs.put_nowait(job)

    async def _paint_all(self) -> None:
        while True:
            job = await self._jobs.get()
            try:
                await self._paint(
                    job[0], job[1], job.display if isinstance(job, KeyFramePair) else None
                )
            except key_frames.PictureError as error:
                self._problem = str(error)
            except Exception:
                log.exception("internal error", extra={"fields": {"source": self._source.name}})
                self._problem = "A bug stopped the video; the daemon's log has it."
                return
            self._tell()
            await asyncio.sleep(_DECODE_REST_S)

    async def _paint(self, key: KeyFrame, time_us: int | None, shown: DisplayFrame | None) -> None:
        if cached := shown and self._cache.get(shown.id):
            self._cache.put(self._queue, cached)
        picture = await asyncio.get_running_loop().run_in_executor(
            WORKER, key_frames.key_frame_to_jpeg, key
        )
        problem, overlay = None, None
        if shown and time_us is not None:
            try:
                overlay = await self._overlay(picture, time_us, shown)
            except TransformError as error:
                problem = f"The range cannot be laid on the picture: {error}."
        marking = self._source.pipeline.sensors.marking(time_us)
        self.picture = overlay or wire.video_part(picture, time_us, marking)
        self._problem, self._is_bare = problem, overlay is None

    async def _overlay(
        self, picture: key_frames.JpegPicture, time_us: int, shown: DisplayFrame
    ) -> bytes:
        if cached := self._cache.get(shown.id):
            late_pose.refine(cached)
            shown = downsample(cached)
        if shown.image.transform is not None:
            return wire.overlay_part(picture, time_us, shown, None, shown.parent_shape)
        if cached is None or shown.no_place:
            raise TransformError(shown.no_place or "its frame is no longer held")
        if isinstance(sensor := late_pose.collaborative_sensor(cached, time_us), NoPose):
            raise TransformError(sensor.reason)
        loop = asyncio.get_running_loop()
        lookup = await loop.run_in_executor(WORKER, projected.project_indices, shown.image, sensor)
        return wire.overlay_part(picture, time_us, shown, lookup, sensor.shape)
