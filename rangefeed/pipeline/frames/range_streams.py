"""A source's range streams, each with its own frames in the making."""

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
_MAX_HELD_PACKETS = 4  # unfinished frames together hold this many packets of the largest size


@dataclass(slots=True)
class _RangeStream:
    assembler: Assembler
    points: DuplicateDetector = field(default_factory=DuplicateDetector)
    point_after_break: bool = False
    frame_after_break: bool = False
    losses: int = 0


class RangeStreams:
    def __init__(self, options: Options, limits: Limits, is_recording: bool) -> None:
        self.versions: Counter[int | None] = Counter()
        self._options = options
        self._limits = limits
        self._streams = BoundedDict[StreamId, _RangeStream](_MAX_STREAMS)
        self._order = FrameSorter() if is_recording else None

    @property
    def has_open_frames(self) -> bool:
        return any(stream.assembler.open_times for stream in self._streams.values())

    def note_break(self, stream_id: StreamId) -> None:
        """The packet after a break may be of another set, so the news is kept until it matters."""
        for other, stream in self._streams.items():
            if (other.pid, other.service) == (stream_id.pid, stream_id.service):
                stream.point_after_break = stream.frame_after_break = True

    def add(self, range_set: st1002.RangeSet, packet: KlvPacket, now: float) -> Iterator[FrameStep]:
        return self._in_order(self._add(range_set, packet, now), now)

    def expire(self, now: float) -> Iterator[FrameStep]:
        for stream in self._streams.values():
            yield from self._in_order(stream.assembler.expire(now), now)

    def finish(self, now: float) -> Iterator[FrameStep]:
        for stream in self._streams.values():
            yield from self._in_order(stream.assembler.finish(now), now)
        if self._order:
            yield from self._order.flush()

    def _add(
        self, range_set: st1002.RangeSet, packet: KlvPacket, now: float
    ) -> Iterator[FrameStep]:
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
            fingerprints = {range_set.point}
            if (
                stream.points.classify(range_set.time_us, fingerprints, now, after_break)
                is Verdict.DUPLICATE
            ):
                yield Fault(Reason.DUPLICATE, f"the point at {range_set.time_us} came twice")
            else:
                stream.points.record(range_set.time_us, fingerprints, now)
                about = (range_set.time_us, range_set.kind, range_set.from_sensor)
                yield PointMeasurement(stream_id, packet.program, *about, now, 0, range_set.point)
        if range_set.sections:
            after_break, stream.frame_after_break = stream.frame_after_break, False
            after_loss, stream.losses = packet.losses != stream.losses, packet.losses
            frames = stream.assembler.add(range_set, len(packet.data), now, after_break, after_loss)
            for item in frames:
                if _is_clock_jump(item):  # frames can show a short loop, which points cannot
                    stream.points.reset()
                yield item
            yield from self._bound_memory(now)

    def _in_order(self, items: Iterator[FrameStep], now: float) -> Iterator[FrameStep]:
        if (order := self._order) is None:
            yield from items
            return
        yield from _sort_into(order, items)
        if (first := order.overflowing) and (stream := self._streams.get(first.stream)):
            older = stream.assembler.close_before(first.time_us, now)
            yield from _sort_into(order, older)
        yield from order.release(self._awaits_older)

    def _awaits_older(self, frame: Measurement) -> bool:
        time_us = frame.time_us
        return any(
            open_us < time_us and (stream_id == frame.stream or time_us - open_us < MAX_GAP_US)
            for stream_id, stream in self._streams.items()
            for open_us in stream.assembler.open_times
        )

    def _new_stream(self, stream_id: StreamId) -> _RangeStream:
        return _RangeStream(Assembler(stream_id, self._options, self._limits, self._order is None))

    def _bound_memory(self, now: float) -> Iterator[FrameStep]:
        held = {stream.assembler: stream.assembler.held_bytes for stream in self._streams.values()}
        if sum(held.values()) > _MAX_HELD_PACKETS * self._limits.packet_bytes:
            yield from max(held, key=held.__getitem__).finish(now)


def _is_clock_jump(item: FrameStep) -> bool:
    return isinstance(item, Fault) and item.reason is Reason.CLOCK_JUMP


def _sort_into(order: FrameSorter, items: Iterator[FrameStep]) -> Iterator[FrameStep]:
    for item in items:
        if isinstance(item, Measurement):
            yield from order.add(item)
            continue
        if _is_clock_jump(item):
            yield from order.flush()
        yield item
