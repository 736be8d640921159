"""A coded key frame to a JPEG. This blocks, so it runs in a thread.

Finds the range frame that belongs with a key frame, whichever of the two comes first.


Makes the video panel's pictures: key frames, with their range frames where there are any.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from rangefeed.geometry.projective import TransformError
from rangefeed.pipeline.events import Event
from rangefeed.pipeline.ingest.ingested import KeyFrame, VideoFrame
from rangefeed.pipeline.pose import NoPose
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions
from rangefeed.service.logs import log
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web import frame_cache, locate_api, wire
from rangefeed.service.web.frame_cache import CacheQueue, FrameCache
from rangefeed.service.web.locate_api import WORKER
from rangefeed.service.web.wire import DisplayFrame, JpegPicture, downsample

_MAX_VIDEO_PIXELS = 4096 * 2304
_MAX_SIDE = 960
_JPEG_QUANTISER = 3  # from 2, the finest, to 31


class PictureError(Exception):
    """Its text is shown on the page."""


def key_frame_to_jpeg(key: KeyFrame) -> JpegPicture:
    import av  # FFmpeg's libraries are large, and most daemons are never looked at

    rows, columns = key.frame.shape or (0, 0)
    if rows * columns > _MAX_VIDEO_PIXELS:
        raise PictureError(f"The video, at {columns} × {rows}, is too large to decode here.")
    try:
        decoder = av.CodecContext.create(key.codec.value, "r")
        decoder.options = {"max_pixels": str(_MAX_VIDEO_PIXELS), "threads": "1"}
        assert isinstance(decoder, av.VideoCodecContext)
        frames = decoder.decode(av.Packet(key.data)) or decoder.decode(None)
        if not frames:
            raise PictureError("The video's key frames do not decode by themselves.")
        frame = frames[0]
        zoom = min(1.0, _MAX_SIDE / max(frame.height, frame.width))
        height, width = max(1, round(frame.height * zoom)), max(1, round(frame.width * zoom))
        # By way of RGB, since a JPEG's colours are not coded as those of HD video are.
        pixels = frame.reformat(width, height, "rgb24").to_ndarray()
    except av.FFmpegError as error:
        raise PictureError("The last key frame is damaged.") from error
    encoder = av.CodecContext.create("mjpeg", "w")
    encoder.width, encoder.height, encoder.pix_fmt = width, height, "yuvj420p"
    encoder.qmin = encoder.qmax = _JPEG_QUANTISER
    encoder.time_base, encoder.thread_count = Fraction(1), 1
    packets = encoder.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")) + encoder.encode(None)
    jpeg = b"".join(map(bytes, packets))
    return JpegPicture(jpeg, (height, width), (frame.height, frame.width))


_MAX_SAMPLES, _MAX_KEYS, _MAX_KEY_BYTES = 4, 32, 16 * 2**20


class KeyFramePair(NamedTuple):
    key: KeyFrame
    video_time_us: int
    display: DisplayFrame


class KeyFramePairer:
    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self._keys: deque[tuple[KeyFrame, int]] = deque(maxlen=_MAX_KEYS)
        self._displays: deque[DisplayFrame] = deque(maxlen=_MAX_SAMPLES)

    def add_key_frame(self, key: KeyFrame, time_us: int) -> KeyFramePair | None:
        self._keys.append((key, time_us))
        while sum(len(kept.data) for kept, _ in self._keys) > _MAX_KEY_BYTES:
            self._keys.popleft()
        return self._take_newest_pair()

    def add_range_frame(self, display: DisplayFrame) -> KeyFramePair | None:
        self._displays.append(display)
        return self._take_newest_pair()

    def _take_newest_pair(self) -> KeyFramePair | None:
        for index in reversed(range(len(self._keys))):
            if pair := self._pair(*self._keys[index]):
                for _ in range(index + 1):
                    self._keys.popleft()
                return pair
        return None

    def _pair(self, key: KeyFrame, time_us: int) -> KeyFramePair | None:
        matched = [(s.video, s) for s in self._displays if s.video and s.video.frame is key.frame]
        if matched:
            video, display = min(matched, key=lambda match: abs(match[0].offset_us))
            return KeyFramePair(key, video.time_us, display)
        # Range slower than the video may never fall on a key frame. The nearest then serves,
        # once it is certain that no nearer one is to come.
        if not self._displays or self._displays[-1].image.time_us < time_us:
            return None
        display = min(self._displays, key=lambda s: abs(s.image.time_us - time_us))
        is_near = abs(display.image.time_us - time_us) <= self._tolerance_us
        return KeyFramePair(key, time_us, display) if is_near else None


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
            except PictureError as error:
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
        picture = await asyncio.get_running_loop().run_in_executor(WORKER, key_frame_to_jpeg, key)
        problem, overlay = None, None
        if shown and time_us is not None:
            try:
                overlay = await self._overlay(picture, time_us, shown)
            except TransformError as error:
                problem = f"The range cannot be laid on the picture: {error}."
        marking = self._source.pipeline.sensors.marking(time_us)
        self.picture = overlay or wire.video_part(picture, time_us, marking)
        self._problem, self._is_bare = problem, overlay is None

    async def _overlay(self, picture: JpegPicture, time_us: int, shown: DisplayFrame) -> bytes:
        if cached := self._cache.get(shown.id):
            frame_cache.refine(cached)
            shown = downsample(cached)
        if shown.image.transform is not None:
            return wire.overlay_part(picture, time_us, shown, None, shown.parent_shape)
        if cached is None or shown.no_place:
            raise TransformError(shown.no_place or "its frame is no longer held")
        if isinstance(sensor := frame_cache.collaborative_sensor(cached, time_us), NoPose):
            raise TransformError(sensor.reason)
        loop = asyncio.get_running_loop()
        lookup = await loop.run_in_executor(WORKER, locate_api.project_indices, shown.image, sensor)
        return wire.overlay_part(picture, time_us, shown, lookup, sensor.shape)
