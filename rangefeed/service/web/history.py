"""Keeps the page from stepping back to a late frame, yet lets it follow a sender's restart.

What is kept of a source while nobody looks: recent frames, faults and warnings, and tracks.


A history for each source that the daemon has at the moment.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, field

from rangefeed.bounded import BoundedDict
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.pipeline.discontinuity import went_back
from rangefeed.pipeline.events import Event, Frame, LocatedFrame, Point
from rangefeed.pipeline.ingest.ingested import StreamId
from rangefeed.pipeline.pose import Platform
from rangefeed.pipeline.quality import WarningCode
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web.frame_cache import CachedFrame, CacheQueue, FrameCache


class Progress:
    """Of one range stream."""

    def __init__(self) -> None:
        self._time_us, self._arrived = 0, 0.0
        self._has_jumped = False

    def note_clock_jump(self) -> None:
        """The fault comes first; frames from before the jump may still follow it."""
        self._has_jumped = True

    def advances(self, frame: Frame) -> bool:
        """Whether to show this frame. If so, later ones are judged against it."""
        behind_us = self._time_us - frame.image.time_us
        if behind_us > 0:
            # A frame that waited for its sections got its last before the one on show did.
            has_waited = frame.image.missing_sections and frame.content.arrived <= self._arrived
            if has_waited or not (self._has_jumped or went_back(-behind_us)):
                return False
            self._has_jumped = False
        self._time_us, self._arrived = frame.image.time_us, frame.content.arrived
        return True


HELD_S = 15.0  # before a stream's last frame; poses are kept as long
_SILENT_HELD_S = 120.0
_MAX_FRAMES, _MAX_STREAMS, _MAX_TRACKS = 1024, 32, 16
_TRACK_POINTS, _TRACK_STEP_S = 600, 1.0
_MAX_DETAIL = 300


@dataclass(frozen=True, slots=True)
class LastOccurrence:
    detail: str
    at: float  # monotonic


@dataclass(slots=True)
class FlightTrack:
    platform: Platform
    points: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_TRACK_POINTS))
    heard: float = -math.inf
    last_point: float = -math.inf

    def add(self, platform: Platform) -> None:
        self.platform, self.heard = platform, time.monotonic()
        if platform.position and self.heard - self.last_point >= _TRACK_STEP_S:
            self.last_point = self.heard
            self.points.append((platform.position.longitude, platform.position.latitude))


@dataclass(slots=True)
class RangeStream:
    queue: CacheQueue = field(default_factory=lambda: CacheQueue(_MAX_FRAMES))
    progress: Progress = field(default_factory=Progress)
    heard: float = -math.inf


class SourceHistory:
    def __init__(self, source: SourceRunner, cache: FrameCache) -> None:
        self.source = source
        self.is_closed = False
        self.faults: dict[Reason, LastOccurrence] = {}  # the last of each reason
        self.warnings: dict[WarningCode, LastOccurrence] = {}
        self.tracks = BoundedDict[StreamId, FlightTrack](_MAX_TRACKS, evicts_newest=True)
        self.streams: dict[StreamId, RangeStream] = {}
        self.point: Point | None = None
        self.listeners: list[
            Callable[[CachedFrame], None]
        ] = []  # told of each stream's newest frame
        self._cache = cache
        source.add_observer(self._observe)

    def close(self) -> None:
        self.is_closed = True
        self.source.remove_observer(self._observe)
        while self.streams:
            self._cache.clear(self.streams.popitem()[1].queue)

    def ranked_streams(self) -> list[StreamId]:
        """In the order they were met, but any that has stopped comes after those that run on."""
        newest = max((stream.heard for stream in self.streams.values()), default=0)
        return sorted(self.streams, key=lambda key: newest - self.streams[key].heard > HELD_S)

    def expire(self) -> None:
        """A stream's last frame stays, however old."""
        now = time.monotonic()
        for stream in self.streams.values():
            stream.queue.expire_use()
            frames, oldest = stream.queue.frames, max(stream.heard - HELD_S, now - _SILENT_HELD_S)
            while len(frames) > 1 and frames[0].frame.content.arrived < oldest:
                self._cache.evict_oldest(stream.queue)
        for key, track in list(self.tracks.items()):
            if now - track.heard > _TRACK_POINTS * _TRACK_STEP_S and len(self.tracks) > 1:
                del self.tracks[key]

    def _observe(self, event: Event) -> None:
        if isinstance(event, (Frame, LocatedFrame, Point, Platform)):
            for warning in event.warnings:
                self.warnings[warning.code] = LastOccurrence(
                    warning.detail[:_MAX_DETAIL], time.monotonic()
                )
        if isinstance(event, Frame):
            self._add_frame(event)
        elif isinstance(event, Point):
            self.point = event
        elif isinstance(event, Platform):
            self.tracks.get_or_add(event.stream, lambda: FlightTrack(event)).add(event)
        elif isinstance(event, Fault):
            self.faults[event.reason] = LastOccurrence(event.detail[:_MAX_DETAIL], time.monotonic())
            for stream in self.streams.values() if event.reason is Reason.CLOCK_JUMP else ():
                stream.progress.note_clock_jump()

    def _add_frame(self, frame: Frame) -> None:
        stream = self.streams.get(frame.content.stream) or self._new_stream(frame.content.stream)
        stream.heard = frame.content.arrived
        cached, frames = self._cache.wrap(self.source, frame), stream.queue.frames
        last = frames[-1] if frames else None
        is_newest = stream.progress.advances(frame)
        if is_newest and last and frame.image.time_us < last.frame.image.time_us:
            for earlier in frames:
                earlier.is_final = True
        self._cache.put(stream.queue, cached)
        if is_newest:
            for listener in self.listeners:
                listener(cached)
        elif len(frames) > 1 and frames[-1] is cached:
            frames.insert(len(frames) - 2, frames.pop())

    def _new_stream(self, key: StreamId) -> RangeStream:
        if len(self.streams) >= _MAX_STREAMS:
            stalest = min(self.streams, key=lambda each: self.streams[each].heard)
            self._cache.clear(self.streams.pop(stalest).queue)
        self.streams[key] = stream = RangeStream()
        stream.queue.expire_use(after_s=0)
        return stream


_TEND_INTERVAL_S = 1.0


class SourceHistories:
    def __init__(self, sources: Mapping[str, SourceRunner], held_bytes: int) -> None:
        self.cache = FrameCache(held_bytes)
        self.by_name: dict[str, SourceHistory] = {}
        self.periodic_tasks: list[Callable[[], None]] = []  # each is done every second
        self._sources = sources
        self.sync_sources()

    def sync_sources(self) -> None:
        """Call it whenever the sources have changed."""
        for name, history in self.by_name.items():
            if self._sources.get(name) is not history.source:
                history.close()
        kept = {name: each for name, each in self.by_name.items() if not each.is_closed}
        self.by_name = {
            name: kept.get(name) or SourceHistory(source, self.cache)
            for name, source in self._sources.items()
        }

    async def run_in_background(self, _: object) -> AsyncIterator[None]:
        """For aiohttp's `cleanup_ctx`."""
        task = asyncio.create_task(self._run_periodically())
        yield
        task.cancel()

    async def _run_periodically(self) -> None:
        while True:
            await asyncio.sleep(_TEND_INTERVAL_S)
            for history in self.by_name.values():
                history.expire()
            for periodic_task in self.periodic_tasks:
                periodic_task()
