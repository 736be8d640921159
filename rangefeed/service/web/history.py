"""What is kept of each source whether or not anyone is looking, for the API and the page to read.

A `SourceHistory` observes one source's pipeline. It only keeps references, and encodes nothing:

    Kept                                    Until
    each range stream's frames              they are 15 s behind its newest or 2 minutes old,
                                            there are over 1024, or the frame cache needs the room
    each range stream's newest frame        a newer one comes, or the frame cache needs the room
    each sensor's last 600 positions,       it is silent for 10 minutes, unless it is the only one
    at most one a second
    the last fault and warning of a kind    the next of that kind comes
    the last single-point range             the next one comes

Frames that come out of order are cached too, but the page never steps back to one.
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

_HISTORY_S = 15.0  # counted back from a stream's last frame; the pipeline keeps poses as long
_MAX_AGE_S = 120.0  # counted back from now, for a stream that has stopped
_MAX_FRAMES, _MAX_STREAMS, _MAX_TRACKS = 1024, 32, 16
_TRACK_POINTS, _TRACK_STEP_S = 600, 1.0
_MAX_DETAIL_CHARS = 300
_EXPIRY_INTERVAL_S = 1.0


class LastOccurrence:
    """The detail text of a fault or a quality warning, and when it occurred (monotonic)."""

    def __init__(self, detail: str) -> None:
        self.detail, self.at = detail[:_MAX_DETAIL_CHARS], time.monotonic()


@dataclass(slots=True)
class FlightTrack:
    """One sensor's latest platform metadata, and its recent positions as (longitude, latitude)."""

    platform: Platform
    points: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_TRACK_POINTS))
    updated_at: float = -math.inf  # monotonic
    last_point_at: float = -math.inf

    def add(self, platform: Platform) -> None:
        self.platform, self.updated_at = platform, time.monotonic()
        if platform.position and self.updated_at - self.last_point_at >= _TRACK_STEP_S:
            self.last_point_at = self.updated_at
            self.points.append((platform.position.longitude, platform.position.latitude))


class LateFrameFilter:
    """Tells a range stream's late frames from those that follow a discontinuity.

    Both are stamped earlier than the newest frame. The page must not step back to a late frame,
    but it must follow a sender that has restarted.
    """

    def __init__(self) -> None:
        self._time_us, self._arrived = 0, 0.0  # of the newest frame
        self._expects_discontinuity = False

    def expect_discontinuity(self) -> None:
        """Lets the next step back count as a discontinuity, however small it is.

        The `clock_jump` fault comes early: frames from before the jump may still follow it.
        """
        self._expects_discontinuity = True

    def advances(self, frame: Frame) -> bool:
        """Whether this frame is now the stream's newest. If so, the next is judged against it."""
        step_us = frame.image.time_us - self._time_us
        if step_us < 0:
            # An incomplete frame is released only after a wait, so it may be far behind. It is
            # merely late if its last section arrived no later than the newest frame's.
            has_waited = frame.image.missing_sections and frame.content.arrived <= self._arrived
            if has_waited or not (self._expects_discontinuity or went_back(step_us)):
                return False
            self._expects_discontinuity = False
        self._time_us, self._arrived = frame.image.time_us, frame.content.arrived
        return True


class StreamHistory:
    """The cached frames of one range stream. A late frame is put before the newest, not after."""

    def __init__(self) -> None:
        self.queue = CacheQueue(_MAX_FRAMES)
        self.queue.expire_use(after_s=0)  # nobody has asked for these frames yet
        self.order = LateFrameFilter()
        self.last_arrival = -math.inf  # monotonic


class SourceHistory:
    """Records one source's events, and passes each stream's newest frame on to `listeners`."""

    def __init__(self, source: SourceRunner, cache: FrameCache) -> None:
        self.source, self._cache = source, cache
        self.is_closed = False
        self.faults: dict[Reason, LastOccurrence] = {}
        self.warnings: dict[WarningCode, LastOccurrence] = {}
        self.tracks = BoundedDict[StreamId, FlightTrack](_MAX_TRACKS, evicts_newest=True)
        self.streams: dict[StreamId, StreamHistory] = {}
        self.point: Point | None = None
        self.listeners: list[Callable[[CachedFrame], None]] = []
        source.add_observer(self._observe)

    def close(self) -> None:
        """Stops observing the source, and takes its streams' frames out of the cache."""
        self.is_closed = True
        self.source.remove_observer(self._observe)
        while self.streams:
            self._cache.clear(self.streams.popitem()[1].queue)

    def ranked_streams(self) -> list[StreamId]:
        """Returns the range streams in the order first seen, with stopped ones at the end."""
        streams = self.streams
        newest = max((stream.last_arrival for stream in streams.values()), default=0)
        return sorted(streams, key=lambda key: newest - streams[key].last_arrival > _HISTORY_S)

    def expire(self) -> None:
        """Drops old frames and silent tracks, but never a stream's last frame or the only track."""
        now = time.monotonic()
        for stream in self.streams.values():
            stream.queue.expire_use()
            frames = stream.queue.frames
            cutoff = max(stream.last_arrival - _HISTORY_S, now - _MAX_AGE_S)
            while len(frames) > 1 and frames[0].frame.content.arrived < cutoff:
                self._cache.evict_oldest(stream.queue)
        for key, track in list(self.tracks.items()):
            if now - track.updated_at > _TRACK_POINTS * _TRACK_STEP_S and len(self.tracks) > 1:
                del self.tracks[key]

    def _observe(self, event: Event) -> None:
        if isinstance(event, (Frame, LocatedFrame, Point, Platform)):
            for warning in event.warnings:
                self.warnings[warning.code] = LastOccurrence(warning.detail)
        if isinstance(event, Frame):
            self._add_frame(event)
        elif isinstance(event, Point):
            self.point = event
        elif isinstance(event, Platform):
            self.tracks.get_or_add(event.stream, lambda: FlightTrack(event)).add(event)
        elif isinstance(event, Fault):
            self.faults[event.reason] = LastOccurrence(event.detail)
            if event.reason is Reason.CLOCK_JUMP:
                for stream in self.streams.values():
                    stream.order.expect_discontinuity()

    def _add_frame(self, frame: Frame) -> None:
        """Caches a frame. Listeners hear of it unless it is late, which puts it second to last."""
        stream = self.streams.get(frame.content.stream) or self._add_stream(frame.content.stream)
        stream.last_arrival = frame.content.arrived
        cached, frames = self._cache.wrap(self.source, frame), stream.queue.frames
        is_newest = stream.order.advances(frame)
        if is_newest and frames and frame.image.time_us < frames[-1].frame.image.time_us:
            # The clock went back. Poses from now on would match these frames' times by chance.
            for earlier in frames:
                earlier.is_final = True
        self._cache.put(stream.queue, cached)
        if is_newest:
            for listener in self.listeners:
                listener(cached)
        elif len(frames) > 1 and frames[-1] is cached:
            frames.insert(len(frames) - 2, frames.pop())  # a late frame goes before the newest

    def _add_stream(self, key: StreamId) -> StreamHistory:
        """Starts a stream's history. If there are too many, the longest silent makes room."""
        if len(self.streams) >= _MAX_STREAMS:
            stalest = min(self.streams, key=lambda each: self.streams[each].last_arrival)
            self._cache.clear(self.streams.pop(stalest).queue)
        self.streams[key] = StreamHistory()
        return self.streams[key]


class SourceHistories:
    """Keeps a history for each source that the daemon has now, and owns the cache they share."""

    def __init__(self, sources: Mapping[str, SourceRunner], held_bytes: int) -> None:
        self.cache = FrameCache(held_bytes)
        self.by_name: dict[str, SourceHistory] = {}
        self.periodic_tasks: list[Callable[[], None]] = []  # each is called every second
        self._sources = sources  # a reload changes it in place
        self.sync_sources()

    def sync_sources(self) -> None:
        """Closes the histories of removed and replaced sources, and opens those of new ones."""
        for name, history in self.by_name.items():
            if self._sources.get(name) is not history.source:
                history.close()
        kept = {name: each for name, each in self.by_name.items() if not each.is_closed}
        self.by_name = {
            name: kept.get(name) or SourceHistory(source, self.cache)
            for name, source in self._sources.items()
        }

    async def run_in_background(self, _app: object) -> AsyncIterator[None]:
        """Runs expiry and `periodic_tasks` while the server runs, as an aiohttp cleanup context."""
        task = asyncio.create_task(self._run_periodically())
        yield
        task.cancel()

    async def _run_periodically(self) -> None:
        while True:
            await asyncio.sleep(_EXPIRY_INTERVAL_S)
            for history in self.by_name.values():
                history.expire()
            for task in self.periodic_tasks:
                task()
