"""Routes one source's bytes through the stages. The daemon, `decode` and `read` all run this.

    bytes -> SourceReader -+- ST 1002 sets -> RangeStreams -> VideoMatcher -> Locator -> events
                           +- video frames -> VideoTimeline -------^            ^
                           +- pose sets ----> Sensors --------------------------+

`SourceReader` removes RTP and MPEG-TS, and discards a KLV packet whose checksum is wrong, unless an
option accepts it. A packet's key decides where it goes. `RangeStreams` gathers ST 1002 sections
until a frame is whole or times out. The frame then waits in `VideoMatcher` until the video has
reached its time, and `Locator` places it on the ground with the pose of that time. `VideoTimeline`
and `Sensors` keep the recent video frames and poses, for those two to look up.

Every wait is bounded. A waiting frame is checked again after each packet and at each `tick`, and
`finish` releases all that still wait. A problem in the stream never raises: it comes out among the
events, as a `Fault`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rangefeed.codecs import klv, st0601, st1002, video
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits
from rangefeed.codecs.splitter import key_of
from rangefeed.pipeline.align.locator import Locator
from rangefeed.pipeline.align.video_matching import Matched, TimePair, VideoMatcher, VideoTimeline
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.events import Event, RegistrationEvent
from rangefeed.pipeline.frames.lost_frames import LostFrameCounter
from rangefeed.pipeline.frames.measurement import FrameStep, Measurement
from rangefeed.pipeline.frames.range_streams import RangeStreams
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.ingested import (
    DiscardedSet,
    Ingested,
    KlvPacket,
    StreamId,
    VideoFrame,
)
from rangefeed.pipeline.ingest.reader import SourceReader
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pose.sensors import Sensors

_MAX_COUNTED_KEYS = 256  # pairs of stream and key; the rest are counted together

Step = Event | DeferredTask[Any]


class Pipeline:
    """Holds all the state of one source, and turns its input into events.

    Each method that takes input returns a lazy iterator, so that the caller can pause between
    events. Consume one in full before the next call. Besides events, an iterator may give a
    `DeferredTask`, which a caller without threads simply skips.

    `now` is in seconds on any monotonic clock. A recording has no clock, so it leaves `now` at
    zero, and its waits are bounded in stream time instead. With `locates_frames`, each frame comes
    out a second time, as a `LocatedFrame`, once the pose after it has arrived or is overdue.
    """

    def __init__(
        self,
        source: str = "",
        options: Options | None = None,
        limits: Limits = DEFAULT_LIMITS,
        locates_frames: bool = False,
        is_recording: bool = False,
    ) -> None:
        self.source = source
        self.options = options or Options()
        self.limits = limits
        self.sensors = Sensors(self.options, limits, is_recording)
        self.video = VideoTimeline(source, self.options)
        self.packets: Counter[tuple[StreamId, bytes]] = Counter()  # valid ones, by key
        self.lost_frames = LostFrameCounter(self.options.frame_timeout_s)
        self._locates_frames = locates_frames
        self._is_recording = is_recording
        self._latest_time_us: int | None = None
        self._start()

    def reset(self) -> None:
        """Drops all unfinished packets and frames.

        Poses and video times are kept, as are the counts of packets, lost frames and RTP losses.
        """
        old = self.reader
        self._start()
        self.reader.rtp.jitter_buffer.loss = old.rtp.jitter_buffer.loss
        self.keep_key_frames(old.transport.keep_key_frames)

    def keep_key_frames(self, wanted: bool) -> None:
        """Turns `KeyFrame` events on or off. Each costs a copy of the coded picture."""
        self.reader.transport.keep_key_frames = wanted

    def _start(self) -> None:
        options, limits = self.options, self.limits
        self.reader = SourceReader(options, limits.packet_bytes)
        self.ranges = RangeStreams(options, limits, self._is_recording)
        self._matcher = VideoMatcher(
            options, self.video, self._video_is_declared, self._is_recording
        )
        self.locator = Locator(
            self.source, options, self.sensors, self._locates_frames, self._is_recording
        )

    def follow(self, companion: "Pipeline") -> None:
        """Takes video from another source, and its pose too if this one sends none."""
        self.video.companion, self.sensors.companion = companion.video, companion.sensors

    @property
    def is_waiting(self) -> bool:
        """Whether a frame or a point is waiting for video or for a pose."""
        return self._matcher.is_waiting or self.locator.is_waiting

    @property
    def has_deadline(self) -> bool:
        """Whether anything is waiting on a timeout, so that a late `tick` would delay it."""
        return self.is_waiting or self.reader.rtp.active or self.ranges.has_open_frames

    def feed_datagrams(self, datagrams: Sequence[bytes], now: float = 0.0) -> Iterator[Step]:
        """Takes a batch of datagrams, in the order in which they arrived."""
        return self._route(self.reader.feed_datagrams(datagrams, now), now)

    def feed_bytes(self, chunk: bytes) -> Iterator[Step]:
        """Takes the next chunk of a file, which may end anywhere."""
        return self._route(self.reader.feed_bytes(chunk), 0.0)

    def tick(self, now: float) -> Iterator[Step]:
        """Releases or drops whatever has waited past its timeout."""
        yield from self._route(self.reader.tick(now), now)
        self.lost_frames.expire(now)
        yield from self._match(self.ranges.expire(now), now)
        yield from self._release(now)

    def finish(self, now: float = 0.0) -> Iterator[Step]:
        """Ends the stream, and releases all that is still waiting."""
        yield from self._route(self.reader.finish(), now)
        self.lost_frames.expire()
        yield from self._match(self.ranges.finish(now), now)
        yield from self._release(now, everything=True)

    def _video_is_declared(self) -> bool:
        """Whether a program map table lists a video stream, which may not have begun yet."""
        programs = self.reader.transport.tables.programs.values()
        return any(s.stream_type in video.STREAM_TYPES for p in programs for s in p.streams)

    def _route(self, items: Iterable[Ingested], now: float) -> Iterator[Step]:
        """Sends each item to its stage, and then retries the frames that are waiting."""
        for item in items:
            if isinstance(item, KlvPacket):
                yield from self._read_packet(item, now)
            else:
                if isinstance(item, VideoFrame):
                    self.video.add_video(item, now)
                elif isinstance(item, DiscardedSet):
                    self.lost_frames.add_discarded(item, now)
                yield item
            if self.is_waiting:
                yield from self._release(now)

    def _read_packet(self, packet: KlvPacket, now: float) -> Iterator[Step]:
        """Counts a KLV packet, and decodes it according to its key."""
        key, value = key_of(packet.data), klv.packet_value(packet.data)
        counted = (packet.stream, key)
        if counted not in self.packets and len(self.packets) >= _MAX_COUNTED_KEYS:
            counted = (StreamId(), key if key in klv_sets.NAMES else b"")
        self.packets[counted] += 1
        if packet.after_break:
            self.ranges.note_break(packet.stream)
        if key == st1002.KEY:
            yield from self._read_range(value, packet, now, None)
            return
        try:
            found = klv_sets.decode_metadata(key, value, self.limits)
        except DecodeError as error:
            yield error.fault
            return
        if found is not None:
            yield from self._read_metadata(found, packet, now)

    def _read_metadata(
        self, found: klv_sets.Metadata, packet: KlvPacket, now: float
    ) -> Iterator[Step]:
        """Records a pose or a marking, and reads the ST 1002 sets nested in it (ST 0601 tag 97)."""
        if (time_us := getattr(found, "time_us", None)) is not None:
            if self.sensors.may_restart(packet.stream, time_us):
                # The sender may have restarted. Locate what waits, before its poses are cleared.
                yield from self._release(now, everything=True)
            self._note_time(time_us, packet, is_pose=True)
        shape = self.video.video_shape(packet.program)
        update = self.sensors.add(found, packet, self._latest_time_us, shape)
        yield from update.faults
        if update.platform:
            update.platform.stream = packet.stream
            yield update.platform
        for registration in update.registrations:
            yield RegistrationEvent(registration, shape)
        for branch in update.branches:
            for nested in (
                branch.found.range_sets if isinstance(branch.found, st0601.UasSet) else ()
            ):
                holder = packet._replace(stream=packet.stream._replace(substream=branch.path))
                yield from self._read_range(nested, holder, now, time_us)

    def _read_range(
        self, value: klv.Buffer, packet: KlvPacket, now: float, parent_time_us: int | None
    ) -> Iterator[Step]:
        try:
            range_set = st1002.decode(value, self.limits, parent_time_us)
        except DecodeError as error:
            yield error.fault
            return
        self._note_time(range_set.time_us, packet, is_pose=False)
        if range_set.sections:
            self.lost_frames.add_valid(packet.stream, range_set.time_us, packet.losses, now)
        yield from self._match(self.ranges.add(range_set, packet, now), now)

    def _note_time(self, time_us: int, packet: KlvPacket, is_pose: bool) -> None:
        """Pairs a KLV time stamp with its PTS, which maps the video's clock to the KLV's."""
        self._latest_time_us = time_us
        if packet.pts is not None:
            self.video.add_time_pair(
                packet.program, TimePair(time_us, packet.pts, is_pose, packet.has_own_pts)
            )

    def _match(self, items: Iterable[FrameStep], now: float) -> Iterator[Step]:
        for item in items:
            if isinstance(item, Measurement):
                self._matcher.add(item, now)
                yield from self._release(now)
            else:
                yield item

    def _release(self, now: float, everything: bool = False) -> Iterator[Step]:
        """Passes on the measurements whose wait for video is over, and likewise for a pose."""
        for item in self._matcher.release(now, everything):
            if isinstance(item, Matched):
                yield from self.locator.add(item, now)
            else:
                yield item
        if self.locator.is_waiting:
            yield from self.locator.release(now, everything)
