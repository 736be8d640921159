"""Makes the pictures of the page's video panel: key frames, with range frames laid over them.

Only key frames are decoded, since each stands alone: the video between them is never touched.

Key frames come from the video's source, and downsampled range frames from the viewer session.
Either may come first, so `KeyFramePairer` keeps a few of each until two belong together. A key
frame is also shown alone, if no pair has been found for ten seconds.

One picture at a time is decoded and turned into a JPEG, in the worker thread, with a pause after
each. Only the newest job waits for its turn. The browser does the overlaying itself, from the
mapping that `wire.overlay_part` sends.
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
from rangefeed.service.web import wire
from rangefeed.service.web.frame_cache import CacheQueue, FrameCache
from rangefeed.service.web.locate_api import WORKER, project_indices
from rangefeed.service.web.wire import DisplayFrame, JpegPicture

_MAX_VIDEO_PIXELS = 4096 * 2304
_MAX_JPEG_SIDE = 960
_JPEG_QUANTISER = 3  # from 2, the finest, to 31
_MAX_RANGE_FRAMES, _MAX_KEYS, _MAX_KEY_BYTES = 4, 32, 16 * 2**20
_DECODE_PAUSE_S = 0.4  # bounds the work for video that is all key frames
_STALE_PICTURE_S = 10.0  # after this, newer video without range is worth more than the overlay

# A key frame to show, its time if that is known, and the range frame to lay over it, if any.
_Job = tuple[KeyFrame, int | None, DisplayFrame | None]


class PictureError(Exception):
    """A key frame that cannot be shown. The message is for the operator."""


def key_frame_to_jpeg(key: KeyFrame) -> JpegPicture:
    """Decodes a key frame, and shrinks it to a JPEG. It blocks, so run it in `WORKER`."""
    import av  # not at the top: FFmpeg's libraries are large, and most daemons are never looked at

    rows, columns = key.frame.shape or (0, 0)
    if rows * columns > _MAX_VIDEO_PIXELS:
        raise PictureError(f"The video, at {columns} × {rows}, is too large to decode here.")
    try:
        decoder = av.CodecContext.create(key.codec.value, "r")
        decoder.options = {"max_pixels": str(_MAX_VIDEO_PIXELS), "threads": "1"}
        assert isinstance(decoder, av.VideoCodecContext)
        frames = decoder.decode(av.Packet(key.data)) or decoder.decode(None)  # None flushes it
        if not frames:
            raise PictureError("The video's key frames do not decode by themselves.")
        frame = frames[0]
        zoom = min(1.0, _MAX_JPEG_SIDE / max(frame.height, frame.width))
        height, width = max(1, round(frame.height * zoom)), max(1, round(frame.width * zoom))
        # By way of RGB, since JPEG's YCbCr is not the same as that of HD video.
        pixels = frame.reformat(width, height, "rgb24").to_ndarray()
    except av.FFmpegError as error:
        raise PictureError("The last key frame is damaged.") from error
    encoder = av.CodecContext.create("mjpeg", "w")
    encoder.width, encoder.height, encoder.pix_fmt = width, height, "yuvj420p"
    encoder.qmin = encoder.qmax = _JPEG_QUANTISER
    encoder.time_base, encoder.thread_count = Fraction(1), 1
    packets = encoder.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")) + encoder.encode(None)
    return JpegPicture(b"".join(map(bytes, packets)), (height, width), (frame.height, frame.width))


class KeyFramePair(NamedTuple):
    """A key frame, its time, and the range frame that belongs with it."""

    key: KeyFrame
    video_time_us: int
    display: DisplayFrame


class KeyFramePairer:
    """Finds the range frame that belongs with a key frame, whichever of the two comes first.

    Both `add` methods return the newest pair that is now complete, if there is one. Its key frame
    and all older ones are then dropped.
    """

    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self._keys: deque[tuple[KeyFrame, int]] = deque(maxlen=_MAX_KEYS)  # each with its time
        self._displays: deque[DisplayFrame] = deque(maxlen=_MAX_RANGE_FRAMES)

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
        """Pairs a key frame with a range frame that the pipeline matched to it, or the nearest."""
        matched = [(d.video, d) for d in self._displays if d.video and d.video.frame is key.frame]
        if matched:
            video, display = min(matched, key=lambda match: abs(match[0].offset_us))
            return KeyFramePair(key, video.time_us, display)
        # Range that is slower than the video may never fall on a key frame. The nearest then
        # serves, but only once the range has passed this time, so that no nearer one can come.
        if not self._displays or self._displays[-1].image.time_us < time_us:
            return None
        display = min(self._displays, key=lambda each: abs(each.image.time_us - time_us))
        is_near = abs(display.image.time_us - time_us) <= self._tolerance_us
        return KeyFramePair(key, time_us, display) if is_near else None


class VideoPanel:
    """Keeps the latest picture of one viewer session encoded, or says why there is none.

    `source` sends the range and `video` the video; they are usually the same. `notify` is called
    after each attempt at a picture.
    """

    def __init__(
        self,
        source: SourceRunner,
        video: SourceRunner,
        cache: FrameCache,
        notify: Callable[[], None],
    ) -> None:
        self.picture_part: bytes | None = None  # an `overlay` or a `video` part
        self._source, self._video, self._cache, self._notify = source, video, cache, notify
        self._overlaid = CacheQueue(max_frames=2)  # a click may be on the picture before the latest
        self._display: DisplayFrame | None = None  # the newest range frame
        self._last_video_at, self._last_pair_at = time.monotonic(), -math.inf
        self._pairer = KeyFramePairer(round(source.settings.video_tolerance_s * 1e6))
        self._jobs: asyncio.Queue[_Job] = asyncio.Queue(1)
        self._error: str | None = None  # what went wrong with the last job
        self._lacks_overlay = False
        self._task = asyncio.create_task(self._run_jobs())
        video.add_observer(self._on_video_event, wants_key_frames=True)

    def close(self) -> None:
        self._task.cancel()
        self._video.remove_observer(self._on_video_event)
        self._cache.clear(self._overlaid)

    @property
    def problem(self) -> str | None:
        """The reason why there is no picture, no recent one, or no range on it, if that is so."""
        if not self._video.counts.video_frames:
            return "No video has come with this source."
        if self._error:
            return self._error
        if time.monotonic() - self._last_video_at > _STALE_PICTURE_S:
            return "No video is coming."
        if self._display and (reason := self._why_no_overlay(self._display)):
            return reason
        if self.picture_part is None:
            return "Waiting for a key frame."
        if self._lacks_overlay and self._display:
            return "No range frame is near this key frame in time."
        return None

    def add_range_frame(self, display: DisplayFrame) -> None:
        """Takes the stream's newest range frame, which may complete a pair."""
        self._display = display
        if not self._why_no_overlay(display):
            self._submit_pair(self._pairer.add_range_frame(display))

    def _why_no_overlay(self, display: DisplayFrame) -> str | None:
        """Returns why this frame cannot be mapped onto the video, or None if it can."""
        sensor = self._source.settings.collaborative
        if display.image.transform is not None or isinstance(sensor, FrameCameraOptions):
            return None
        if sensor:
            return "The collaborative image is not this video. Its range is in the aligned product."
        return "The range frames carry no usable ST 1202 transform to the video."

    def _on_video_event(self, event: Event) -> None:
        if isinstance(event, VideoFrame):
            self._last_video_at = time.monotonic()
        elif isinstance(event, KeyFrame) and self._is_of_matched_video(event):
            time_us = self._source.pipeline.video.video_time(event.frame)
            if time.monotonic() - self._last_pair_at > _STALE_PICTURE_S:
                self._submit((event, time_us, None))
            if time_us is not None:
                self._submit_pair(self._pairer.add_key_frame(event, time_us))

    def _is_of_matched_video(self, key: KeyFrame) -> bool:
        """Whether a key frame is of the video that the range is matched to, among several."""
        if match := self._display and self._display.video:
            return match.frame.pid == key.frame.pid
        track = self._source.pipeline.video.video(self._display.program if self._display else None)
        return track is None or track.latest.pid == key.frame.pid

    def _submit_pair(self, pair: KeyFramePair | None) -> None:
        if pair and pair.display.video and pair.display.video.frame.pid == pair.key.frame.pid:
            self._last_pair_at = time.monotonic()
            self._submit(pair)

    def _submit(self, job: _Job) -> None:
        """Queues a job, in place of any that is still waiting."""
        if self._jobs.full():
            self._jobs.get_nowait()
        self._jobs.put_nowait(job)

    async def _run_jobs(self) -> None:
        while True:
            try:
                await self._render(*await self._jobs.get())
            except PictureError as error:
                self._error = str(error)
            except Exception:
                log.exception("internal error", extra={"fields": {"source": self._source.name}})
                self._error = "A bug stopped the video; the daemon's log has it."
                return
            self._notify()
            await asyncio.sleep(_DECODE_PAUSE_S)

    async def _render(self, key: KeyFrame, time_us: int | None, over: DisplayFrame | None) -> None:
        """Makes `picture_part` of a key frame, with the range frame `over` it if possible."""
        if cached := over and self._cache.get(over.id):
            self._cache.put(self._overlaid, cached)
        picture = await asyncio.get_running_loop().run_in_executor(WORKER, key_frame_to_jpeg, key)
        problem, overlay = None, None
        if over and time_us is not None:
            try:
                overlay = await self._overlay(picture, time_us, over)
            except TransformError as error:
                problem = f"The range cannot be laid on the picture: {error}."
        marking = self._source.pipeline.sensors.marking(time_us)
        self.picture_part = overlay or wire.video_part(picture, time_us, marking)
        self._error, self._lacks_overlay = problem, overlay is None

    async def _overlay(self, picture: JpegPicture, time_us: int, display: DisplayFrame) -> bytes:
        """Encodes an overlay by the frame's ST 1202 homography, or else by projecting the frame."""
        if cached := self._cache.get(display.id):  # a better pose may have come by now
            cached.refine()
            display = wire.downsample(cached)
        if display.image.transform is not None:
            return wire.overlay_part(picture, time_us, display, None, display.parent_shape)
        if cached is None or display.no_place:
            raise TransformError(display.no_place or "its frame is no longer held")
        if isinstance(sensor := cached.collaborative_sensor(time_us), NoPose):
            raise TransformError(sensor.reason)
        loop = asyncio.get_running_loop()
        lookup = await loop.run_in_executor(WORKER, project_indices, display.image, sensor)
        return wire.overlay_part(picture, time_us, display, lookup, sensor.shape)
