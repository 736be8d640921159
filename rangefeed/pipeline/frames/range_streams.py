"""The entry to this stage: routes a source's ST 1002 sets to the state of their range stream.

A source may carry several range streams, each known by its `StreamId`: a PID, a metadata service on
it, and the ST 0601 segment or amend set in which the ranges are nested, if any. Each has its own
`Assembler` for sections. A single point needs no assembly, and goes straight out unless it is a
duplicate. For a recording, all that comes out then passes through one `FrameSorter`.

Two bounds hold for the source as a whole. A new stream beyond the limit evicts the least recently
used. If the open frames hold too many bytes, those of the stream that holds the most are closed.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from rangefeed.bounded import BoundedDict
from rangefeed.codecs import st1002
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import Limits
from rangefeed.pipeline.discontinuity import MAX_GAP_US
from rangefeed.pipeline.frames.assembler import Assembler
from rangefeed.pipeline.frames.duplicates import DuplicateDetector, Verdict
from rangefeed.pipeline.frames.frame_order import FrameSorter
from rangefeed.pipeline.frames.measurement import FrameStep, Measurement, PointMeasurement
from rangefeed.pipeline.ingest.ingested import KlvPacket, StreamId
from rangefeed.pipeline.options import Options

_MAX_STREAMS = 32
_MAX_HELD_PACKETS = 4  # the bound on all open frames' bytes, in packets of the largest size


@dataclass(slots=True)
class _RangeStream:
    """The state of one range stream."""

    assembler: Assembler
    points: DuplicateDetector = field(default_factory=DuplicateDetector)
    # Whether a gap or a silence has come since the last point, and since the last section.
    point_after_break: bool = False
    frame_after_break: bool = False
    losses: int = 0  # the stream's count of losses at its latest set with sections


class RangeStreams:
    """Turns one source's decoded sets into frames, single points and faults.

    Its methods are lazy, so consume each iterator in full.
    """

    def __init__(self, options: Options, limits: Limits, is_recording: bool) -> None:
        self.versions: Counter[int | None] = Counter()  # sets by version; None if it is unknown
        self._options = options
        self._limits = limits
        self._streams = BoundedDict[StreamId, _RangeStream](_MAX_STREAMS)
        self._sorter = FrameSorter() if is_recording else None

    @property
    def has_open_frames(self) -> bool:
        return any(stream.assembler.open_times for stream in self._streams.values())

    def note_break(self, stream_id: StreamId) -> None:
        """Notes a gap or a silence on a PID and service, for each of the range streams on it.

        The packet that follows a break may be any set, so each stream keeps a flag for its next.
        """
        for other, stream in self._streams.items():
            if (other.pid, other.service) == (stream_id.pid, stream_id.service):
                stream.point_after_break = stream.frame_after_break = True

    def add(self, range_set: st1002.RangeSet, packet: KlvPacket, now: float) -> Iterator[FrameStep]:
        """Takes a set and the packet that held it, and yields whatever is now ready."""
        return self._in_order(self._add(range_set, packet, now), now)

    def expire(self, now: float) -> Iterator[FrameStep]:
        """Closes the frames that have timed out."""
        for stream in self._streams.values():
            yield from self._in_order(stream.assembler.expire(now), now)

    def finish(self, now: float) -> Iterator[FrameStep]:
        """Closes every open frame, and yields all that is held."""
        for stream in self._streams.values():
            yield from self._in_order(stream.assembler.finish(now), now)
        if self._sorter:
            yield from self._sorter.flush()

    def _add(
        self, range_set: st1002.RangeSet, packet: KlvPacket, now: float
    ) -> Iterator[FrameStep]:
        """Gives a set's point and its sections to the stream that it belongs to."""
        self.versions[range_set.version if range_set.version in st1002.VERSIONS else None] += 1
        yield from range_set.faults
        stream_id = packet.stream
        if evicted := self._streams.make_room(stream_id):
            yield from evicted[1].assembler.finish(now)
        stream = self._streams.get_or_add(stream_id, lambda: self._new_stream(stream_id))
        self._streams.move_to_end(stream_id)
        stream.assembler.program = packet.program

        if range_set.point:
            after_break, stream.point_after_break = stream.point_after_break, False
            time_us, fingerprints = range_set.time_us, {range_set.point}
            if stream.points.classify(time_us, fingerprints, now, after_break) is Verdict.DUPLICATE:
                yield Fault(Reason.DUPLICATE, f"the point at {time_us} came twice")
            else:
                stream.points.record(time_us, fingerprints, now)
                about = (time_us, range_set.kind, range_set.from_sensor)
                yield PointMeasurement(stream_id, packet.program, *about, now, 0, range_set.point)
        if range_set.sections:
            after_break, stream.frame_after_break = stream.frame_after_break, False
            after_loss, stream.losses = packet.losses != stream.losses, packet.losses
            frames = stream.assembler.add(range_set, len(packet.data), now, after_break, after_loss)
            for item in frames:
                if _is_clock_jump(item):  # points cannot detect a short loop by themselves
                    stream.points.reset()
                yield item
            yield from self._bound_memory(now)

    def _in_order(self, items: Iterator[FrameStep], now: float) -> Iterator[FrameStep]:
        """Passes on a live source's items as they are, and a recording's through the sorter."""
        if (sorter := self._sorter) is None:
            yield from items
            return
        yield from _sort_into(sorter, items)
        # A frame that must leave for lack of room takes the older open frames out before it.
        if (first := sorter.overflowing) and (stream := self._streams.get(first.stream)):
            older = stream.assembler.close_before(first.time_us, now)
            yield from _sort_into(sorter, older)
        yield from sorter.release(self._awaits_older)

    def _awaits_older(self, frame: Measurement) -> bool:
        """Whether an older frame is still open: in the same stream, or near in time in another."""
        time_us = frame.time_us
        return any(
            open_us < time_us and (stream_id == frame.stream or time_us - open_us < MAX_GAP_US)
            for stream_id, stream in self._streams.items()
            for open_us in stream.assembler.open_times
        )

    def _new_stream(self, stream_id: StreamId) -> _RangeStream:
        return _RangeStream(Assembler(stream_id, self._options, self._limits, self._sorter is None))

    def _bound_memory(self, now: float) -> Iterator[FrameStep]:
        held = {stream.assembler: stream.assembler.held_bytes for stream in self._streams.values()}
        if sum(held.values()) > _MAX_HELD_PACKETS * self._limits.packet_bytes:
            yield from max(held, key=held.__getitem__).finish(now)


def _is_clock_jump(item: FrameStep) -> bool:
    return isinstance(item, Fault) and item.reason is Reason.CLOCK_JUMP


def _sort_into(sorter: FrameSorter, items: Iterator[FrameStep]) -> Iterator[FrameStep]:
    """Queues the measurements and passes on the rest. A discontinuity empties the queue first."""
    for item in items:
        if isinstance(item, Measurement):
            yield from sorter.add(item)
            continue
        if _is_clock_jump(item):
            yield from sorter.flush()
        yield item
