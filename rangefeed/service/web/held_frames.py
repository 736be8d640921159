"""Recent frames, within one budget of bytes. A frame is never copied, so holding it is cheap."""

import itertools
import secrets
import time
from collections import deque
from dataclasses import dataclass

from rangefeed.pipeline.align.collaborative import CollaborativeSensor
from rangefeed.pipeline.events import Frame
from rangefeed.service.source_runner import SourceRunner

_OVERHEAD_BYTES = 8192  # a frame's pose, camera and match
_WANTED_S, _WANTED_SHARES = 60.0, 8


@dataclass(slots=True, eq=False)
class CachedFrame:
    id: int
    source: SourceRunner
    frame: Frame
    size: int
    shelves: int = 0
    is_final: bool = False  # the source's poses are no longer of this frame's run
    sensor: tuple[int, CollaborativeSensor] | None = (
        None  # a collaborative one, as it was at a picture's time
    )


class FrameCache:
    def __init__(self, max_bytes: int) -> None:
        self.bytes = 0
        self._max_bytes = max_bytes
        self._frames: dict[int, CachedFrame] = {}
        self._shelves: set[CacheQueue] = set()
        self._ids = itertools.count(secrets.randbits(48))  # a page may outlive the daemon

    def wrap(self, source: SourceRunner, frame: Frame) -> CachedFrame:
        arrays = (frame.image.range, frame.image.sigma)
        size = _OVERHEAD_BYTES + sum(array.nbytes for array in arrays if array is not None)
        return CachedFrame(next(self._ids), source, frame, size)

    def get(self, frame_id: int | None) -> CachedFrame | None:
        return None if frame_id is None else self._frames.get(frame_id)

    def put(self, shelf: "CacheQueue", held: CachedFrame) -> None:
        """Puts it last. This shelf makes room if it is over its share, else the furthest over."""
        if held.size > self._max_bytes:
            return
        if not held.shelves:
            self._frames[held.id] = held
            self.bytes += held.size
        held.shelves += 1
        shelf.frames.append(held)
        shelf.bytes += held.size
        self._shelves.add(shelf)
        if shelf.max_frames and len(shelf.frames) > shelf.max_frames:
            self.drop_first(shelf)
        while self.bytes > self._max_bytes:
            is_over = shelf.frames and shelf.excess() * len(self._shelves) >= self.bytes
            self.drop_first(shelf if is_over else max(self._shelves, key=CacheQueue.excess))

    def drop_first(self, shelf: "CacheQueue") -> None:
        held = shelf.frames.popleft()
        shelf.bytes -= held.size
        shelf.dropped_us = held.frame.image.time_us
        held.shelves -= 1
        if not held.shelves:
            del self._frames[held.id]
            self.bytes -= held.size
        if not shelf.frames:
            self._shelves.remove(shelf)

    def clear(self, shelf: "CacheQueue") -> None:
        while shelf.frames:
            self.drop_first(shelf)


class CacheQueue:
    """The frames held for one purpose. One that is on several shelves is counted once."""

    def __init__(self, max_frames: int | None = None) -> None:
        self.frames: deque[CachedFrame] = deque()
        self.bytes = 0
        self.max_frames = max_frames
        self.dropped_us: int | None = None  # the time of the last frame to go
        self.want()

    def want(self) -> None:
        """Someone uses these frames, so for a while the shelf has a larger share."""
        self._wanted_at, self._shares = time.monotonic(), _WANTED_SHARES

    def neglect(self, after_s: float = _WANTED_S) -> None:
        if time.monotonic() - self._wanted_at >= after_s:
            self._shares = 1

    def has_lost_nearer(self, held: CachedFrame, time_us: int) -> bool:
        """Then `held` is only the neighbour of the frame that belongs with this time."""
        kept = abs(held.frame.image.time_us - time_us)
        return self.dropped_us is not None and abs(self.dropped_us - time_us) < kept

    def excess(self) -> float:
        """A shelf's only frame goes after every other."""
        return self.bytes / self._shares if len(self.frames) > 1 else -1 / self.bytes
