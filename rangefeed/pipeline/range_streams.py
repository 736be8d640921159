"""A source's range streams, each with its own frames in the making."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rangefeed.codecs import st1002
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.limits import Limits
from rangefeed.pipeline.assembler import Assembled, Assembler, Step
from rangefeed.pipeline.chore import Chore
from rangefeed.pipeline.history import History, Verdict
from rangefeed.pipeline.ingest.events import KlvPacket, StreamId
from rangefeed.pipeline.options import Options

_MAX_STREAMS = 32
_MAX_HELD_PACKETS = 4  # unfinished frames together hold this many packets of the largest size


class Measurement(NamedTuple):
    """A whole frame, or a set with a single point, and where it came from."""

    content: Assembled | st1002.RangeSet
    stream: StreamId
    program: int | None
    arrived: float


Gathered = Measurement | Chore[Assembled] | Fault


@dataclass(slots=True)
class _Stream:
    assembler: Assembler
    points: History = field(default_factory=History)
    program: int | None = None
    after_break: bool = False


class RangeStreams:
    def __init__(self, options: Options, limits: Limits, is_recording: bool) -> None:
        self.versions: Counter[int | None] = Counter()
        self._options = options
        self._limits = limits
        self._streams: dict[StreamId, _Stream] = {}

    def note_break(self, stream_id: StreamId) -> None:
        """The packet after a break may be of another set, so the news is kept until it matters."""
        if stream := self._streams.get(stream_id):
            stream.after_break = True

    def add(self, range_set: st1002.RangeSet, packet: KlvPacket, now: float) -> Iterator[Gathered]:
        self.versions[range_set.version if range_set.version in st1002.VERSIONS else None] += 1
        yield from range_set.faults
        stream_id = packet.stream
        if stream_id not in self._streams and len(self._streams) >= _MAX_STREAMS:
            stalest = next(iter(self._streams))
            yield from self._finish(stalest, now)
            del self._streams[stalest]
        stream = self._streams.pop(stream_id) if stream_id in self._streams else self._new_stream()
        self._streams[stream_id] = stream
        after_break, stream.after_break, stream.program = stream.after_break, False, packet.program

        if range_set.point:
            parts = {range_set.point}
            if stream.points.judge(range_set.time_us, parts, now, after_break) is Verdict.DUPLICATE:
                yield Fault(Reason.DUPLICATE, f"the point at {range_set.time_us} came twice")
            else:
                stream.points.record(range_set.time_us, parts, now)
                yield Measurement(replace(range_set, sections=[]), stream_id, stream.program, now)
        if range_set.sections:
            frames = stream.assembler.add(range_set, len(packet.data), now, after_break)
            yield from self._label(stream_id, frames)
            yield from self._bound_memory(now)

    def expire(self, now: float) -> Iterator[Gathered]:
        for stream_id, stream in self._streams.items():
            yield from self._label(stream_id, stream.assembler.expire(now))

    def finish(self, now: float) -> Iterator[Gathered]:
        for stream_id in self._streams:
            yield from self._finish(stream_id, now)

    def _new_stream(self) -> _Stream:
        options = self._options
        return _Stream(Assembler(self._limits, options.frame_timeout_s, options.swap_plane_axes))

    def _finish(self, stream_id: StreamId, now: float) -> Iterator[Gathered]:
        return self._label(stream_id, self._streams[stream_id].assembler.finish(now))

    def _bound_memory(self, now: float) -> Iterator[Gathered]:
        held = {name: stream.assembler.held_bytes for name, stream in self._streams.items()}
        if sum(held.values()) > _MAX_HELD_PACKETS * self._limits.packet_bytes:
            yield from self._finish(max(held, key=held.__getitem__), now)

    def _label(self, stream_id: StreamId, items: Iterator[Step]) -> Iterator[Gathered]:
        program = self._streams[stream_id].program
        for item in items:
            if isinstance(item, Assembled):
                yield Measurement(item, stream_id, program, item.arrived)
            else:
                yield item
