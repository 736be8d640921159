"""Recent frames, within one budget of bytes. A frame is never copied, so holding it is cheap.

A live frame never waits for its pose. So it gets a better one, if any came, when it is used.
"""

import itertools
import secrets
import time
from collections import deque
from dataclasses import dataclass

from rangefeed.pipeline.align import collaborative
from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.pose import NoPose
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions
from rangefeed.service.source_runner import SourceRunner

_OVERHEAD_BYTES = 8192  # a frame's pose, camera and match
_WANTED_S, _WANTED_SHARES = 60.0, 8


@dataclass(slots=True, eq=False)
class CachedFrame:
    id: int
    source: SourceRunner
    frame: Frame
    size: int
    queues: int = 0
    is_final: bool = False  # the source's poses are no longer of this frame's run
    sensor: tuple[int, CollaborativeSensor] | None = (
        None  # a collaborative one, as it was at a picture's time
    )


class FrameCache:
    def __init__(self, max_bytes: int) -> None:
        self.bytes = 0
        self._max_bytes = max_bytes
        self._frames: dict[int, CachedFrame] = {}
        self._queues: set[CacheQueue] = set()
        self._ids = itertools.count(secrets.randbits(48))  # a page may outlive the daemon

    def wrap(self, source: SourceRunner, frame: Frame) -> CachedFrame:
        arrays = (frame.image.range, frame.image.sigma)
        size = _OVERHEAD_BYTES + sum(array.nbytes for array in arrays if array is not None)
        return CachedFrame(next(self._ids), source, frame, size)

    def get(self, frame_id: int | None) -> CachedFrame | None:
        return None if frame_id is None else self._frames.get(frame_id)

    def put(self, queue: "CacheQueue", cached: CachedFrame) -> None:
        """Puts it last. This shelf makes room if it is over its share, else the furthest over."""
        if cached.size > self._max_bytes:
            return
        if not cached.queues:
            self._frames[cached.id] = cached
            self.bytes += cached.size
        cached.queues += 1
        queue.frames.append(cached)
        queue.bytes += cached.size
        self._queues.add(queue)
        if queue.max_frames and len(queue.frames) > queue.max_frames:
            self.evict_oldest(queue)
        while self.bytes > self._max_bytes:
            is_over = queue.frames and queue.excess() * len(self._queues) >= self.bytes
            self.evict_oldest(queue if is_over else max(self._queues, key=CacheQueue.excess))

    def evict_oldest(self, queue: "CacheQueue") -> None:
        cached = queue.frames.popleft()
        queue.bytes -= cached.size
        queue.evicted_us = cached.frame.image.time_us
        cached.queues -= 1
        if not cached.queues:
            del self._frames[cached.id]
            self.bytes -= cached.size
        if not queue.frames:
            self._queues.remove(queue)

    def clear(self, queue: "CacheQueue") -> None:
        while queue.frames:
            self.evict_oldest(queue)


class CacheQueue:
    """The frames held for one purpose. One that is on several shelves is counted once."""

    def __init__(self, max_frames: int | None = None) -> None:
        self.frames: deque[CachedFrame] = deque()
        self.bytes = 0
        self.max_frames = max_frames
        self.evicted_us: int | None = None  # the time of the last frame to go
        self.mark_used()

    def mark_used(self) -> None:
        """Someone uses these frames, so for a while the shelf has a larger share."""
        self._wanted_at, self._shares = time.monotonic(), _WANTED_SHARES

    def expire_use(self, after_s: float = _WANTED_S) -> None:
        if time.monotonic() - self._wanted_at >= after_s:
            self._shares = 1

    def has_evicted_nearer(self, cached: CachedFrame, time_us: int) -> bool:
        """Then `cached` is only the neighbour of the frame that belongs with this time."""
        kept = abs(cached.frame.image.time_us - time_us)
        return self.evicted_us is not None and abs(self.evicted_us - time_us) < kept

    def excess(self) -> float:
        """A shelf's only frame goes after every other."""
        return self.bytes / self._shares if len(self.frames) > 1 else -1 / self.bytes


def refine(cached: CachedFrame) -> Frame:
    if not cached.is_final:
        cached.frame = cached.source.pipeline.locator.refine(cached.frame)
    return cached.frame


def collaborative_sensor(cached: CachedFrame, time_us: int) -> CollaborativeSensor | NoPose:
    """As it was when it took the picture of this time. The last one found outlives the poses."""
    if cached.sensor and cached.sensor[0] == time_us:
        return cached.sensor[1]
    source, frame = cached.source, cached.frame
    poses = source.pipeline.sensors.poses(frame.content.stream, frame.content.program)
    sensor = collaborative.sensor_for(frame, source.settings, poses, source.rsm, time_us)
    if isinstance(sensor, CollaborativeSensor) and isinstance(
        source.settings.collaborative, FrameCameraOptions
    ):
        cached.sensor = (time_us, sensor)
    return sensor
