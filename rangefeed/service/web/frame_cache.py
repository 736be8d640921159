"""A cache of recent range frames, with one budget of bytes (`held_bytes`) for all sources.

A request names a frame some time after it was published, so frames are kept for a while. They are
never copied: caching one only keeps it alive.

Whoever needs frames owns a `CacheQueue`: each range stream, each viewer, each video panel and each
paused page. A frame may be in several queues. It counts against the budget once, and stays until
the last of them lets it go.

A queue loses its oldest frame when it is longer than its own limit. Each queue also has one share
of the budget, or eight while it is in use. When the cache is over budget, the queue that grew loses
a frame if its bytes per share reach the mean size of a queue. Otherwise the queue with the most
bytes per share does. So a fast source cannot push out a slow one, and a source that is being viewed
or queried keeps a longer history.
"""

import itertools
import secrets
import time
from collections import deque
from dataclasses import dataclass

from rangefeed.pipeline.align.collaborative import CollaborativeSensor, sensor_for
from rangefeed.pipeline.events import Frame
from rangefeed.pipeline.pose import NoPose
from rangefeed.pipeline.sensor_descriptions import FrameCameraOptions
from rangefeed.service.source_runner import SourceRunner

_OVERHEAD_BYTES = 8192  # an allowance for a frame's pose, camera and video match
_IN_USE_S, _IN_USE_SHARES = 60.0, 8


@dataclass(slots=True, eq=False)
class CachedFrame:
    """A range frame in the cache, with the id by which the page names it."""

    id: int
    source: SourceRunner
    frame: Frame
    size: int  # in bytes
    references: int = 0  # how many queues it is in
    is_final: bool = False  # the clock has gone back since, so the source's poses no longer apply
    _sensor: tuple[int, CollaborativeSensor] | None = None  # the last one found, and its time

    def refine(self) -> Frame:
        """Returns the frame, located again if a better pose has come since it was published.

        A live frame never waits for its pose, so this is called whenever a cached frame is used.
        """
        if not self.is_final:
            self.frame = self.source.pipeline.locator.refine(self.frame)
        return self.frame

    def collaborative_sensor(self, time_us: int) -> CollaborativeSensor | NoPose:
        """Returns the model of the source's collaborative sensor for its picture of `time_us`.

        A frame camera's model is remembered, since a pause may last longer than poses are kept.
        """
        if self._sensor and self._sensor[0] == time_us:
            return self._sensor[1]
        source, content = self.source, self.frame.content
        poses = source.pipeline.sensors.poses(content.stream, content.program)
        sensor = sensor_for(self.frame, source.settings, poses, source.rsm, time_us)
        is_frame_camera = isinstance(source.settings.collaborative, FrameCameraOptions)
        if is_frame_camera and isinstance(sensor, CollaborativeSensor):
            self._sensor = (time_us, sensor)
        return sensor


class CacheQueue:
    """The frames that are cached for one owner, oldest first, and its shares of the budget.

    A new queue counts as in use. Frames go in and out through `FrameCache`, which keeps the totals.
    """

    def __init__(self, max_frames: int | None = None) -> None:
        self.frames: deque[CachedFrame] = deque()
        self.bytes = 0
        self.max_frames = max_frames
        self.evicted_us: int | None = None  # the time of the frame that was evicted last
        self.mark_used()

    def mark_used(self) -> None:
        """Gives the queue the larger number of shares, until `expire_use` takes them back."""
        self._used_at, self._shares = time.monotonic(), _IN_USE_SHARES

    def expire_use(self, after_s: float = _IN_USE_S) -> None:
        """Returns the queue to one share, if it has not been used for `after_s` seconds."""
        if time.monotonic() - self._used_at >= after_s:
            self._shares = 1

    def has_evicted_nearer(self, cached: CachedFrame, time_us: int) -> bool:
        """Whether the frame evicted last was nearer to `time_us` than `cached` is.

        If so, `cached` is only a neighbour of the right frame, and must not stand in for it.
        """
        offset_us = abs(cached.frame.image.time_us - time_us)
        return self.evicted_us is not None and abs(self.evicted_us - time_us) < offset_us

    def eviction_priority(self) -> float:
        """Returns the queue's bytes per share, by which the cache chooses where to evict.

        A queue with a single frame ranks below zero, so such frames go last, the largest first.
        """
        return self.bytes / self._shares if len(self.frames) > 1 else -1 / self.bytes


class FrameCache:
    """Finds cached frames by id, and evicts from the queues to stay within `max_bytes`."""

    def __init__(self, max_bytes: int) -> None:
        self.bytes = 0
        self._max_bytes = max_bytes
        self._frames: dict[int, CachedFrame] = {}
        self._queues: set[CacheQueue] = set()  # those that are not empty
        # Ids start at random, so that a page from before a restart names no frame of this run.
        self._ids = itertools.count(secrets.randbits(48))

    def wrap(self, source: SourceRunner, frame: Frame) -> CachedFrame:
        """Gives a frame its id and its size. It is not cached until it is `put` in a queue."""
        arrays = (frame.image.range, frame.image.sigma)
        size = _OVERHEAD_BYTES + sum(array.nbytes for array in arrays if array is not None)
        return CachedFrame(next(self._ids), source, frame, size)

    def get(self, frame_id: int | None) -> CachedFrame | None:
        return None if frame_id is None else self._frames.get(frame_id)

    def put(self, queue: CacheQueue, cached: CachedFrame) -> None:
        """Appends a frame to a queue, then evicts frames until every limit is met.

        A frame that is larger than the whole budget is not cached.
        """
        if cached.size > self._max_bytes:
            return
        if not cached.references:
            self._frames[cached.id] = cached
            self.bytes += cached.size
        cached.references += 1
        queue.frames.append(cached)
        queue.bytes += cached.size
        self._queues.add(queue)
        if queue.max_frames and len(queue.frames) > queue.max_frames:
            self.evict_oldest(queue)
        while self.bytes > self._max_bytes:
            # This queue makes its own room if its bytes per share reach the mean size of a queue.
            if queue.frames and queue.eviction_priority() * len(self._queues) >= self.bytes:
                self.evict_oldest(queue)
            else:
                self.evict_oldest(max(self._queues, key=CacheQueue.eviction_priority))

    def evict_oldest(self, queue: CacheQueue) -> None:
        """Takes a queue's first frame out of it, and out of the cache if no other queue has it."""
        cached = queue.frames.popleft()
        queue.bytes -= cached.size
        queue.evicted_us = cached.frame.image.time_us
        cached.references -= 1
        if not cached.references:
            del self._frames[cached.id]
            self.bytes -= cached.size
        if not queue.frames:
            self._queues.remove(queue)

    def clear(self, queue: CacheQueue) -> None:
        while queue.frames:
            self.evict_oldest(queue)
