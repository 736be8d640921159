"""Turns a transport stream's bytes into KLV packets and video frames, with or without its tables.

    bytes ─► Framer ─► Demuxer ─┬─► ProgramTables             the PAT and the PMTs
                                └─► PesReader of each PID ─► MetadataStream or VideoStream

What a PID carries is judged from its payloads. The PMT is only a hint, since it may be wrong, or
not have come yet. A PID is followed once a PMT lists it, a PES packet starts on it, or a KLV key
shows in it. Up to 128 are followed, and the least recently used makes room for a new one.

A break in a PID's continuity counter gives up what was unfinished on that PID, and on no other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from rangefeed.bounded import BoundedDict
from rangefeed.codecs import video
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.klv import KEY_PREFIX, Buffer
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.mpegts.demux import ContinuityGap, Demuxer, Payload
from rangefeed.codecs.mpegts.framing import Framer
from rangefeed.pipeline.ingest.ingested import Ingested, StreamId
from rangefeed.pipeline.ingest.metadata_stream import KlvReader, MetadataStream
from rangefeed.pipeline.ingest.video_stream import VideoStream

_MAX_PIDS = 128
_DATA_TYPES = (psi.StreamType.PRIVATE_DATA, psi.StreamType.METADATA)
_DATA_IDS = (pes.PRIVATE_STREAM, pes.METADATA_STREAM)


@dataclass(slots=True)
class PidState:
    """What is known of one PID that carries PES packets, and its readers."""

    reader: pes.PesReader = field(default_factory=pes.PesReader)
    content: MetadataStream | VideoStream | None = None  # None while unknown, or if neither
    # Once a PMT lists the PID: its entry there, that PMT, and the program's number.
    declared: psi.ElementaryStream | None = None
    pmt: psi.Program | None = None
    program: int | None = None


class TransportReader:
    """Demultiplexes one transport stream, and gives each PID to a reader of what it carries."""

    def __init__(self, new_reader: Callable[[StreamId], KlvReader]) -> None:
        self.framer = Framer()
        self.demuxer = Demuxer()
        self.tables = psi.ProgramTables()
        self.pid_states = BoundedDict[int, PidState](_MAX_PIDS)
        self.keep_key_frames = False
        self._new_reader = new_reader
        self._latest_dts: dict[int | None, int] = {}  # of the video, by program

    @property
    def klv_readers(self) -> Iterator[KlvReader]:
        """The reader of each metadata service on each PID."""
        for state in self.pid_states.values():
            if isinstance(state.content, MetadataStream):
                yield from state.content.readers.values()

    def feed(self, data: bytes, final: bool = False) -> Iterator[Ingested]:
        """Takes the next bytes, cut anywhere. `final` is as for `Framer.feed`."""
        for packets in self.framer.feed(data, final):
            if isinstance(packets, Fault):
                yield packets
                continue
            for event in self.demuxer.feed(packets):
                if isinstance(event, Payload):
                    is_table = event.pid in self.tables
                    yield from self._feed_table(event) if is_table else self._feed_pes(event)
                elif isinstance(event, ContinuityGap):
                    yield from self._abandon(event.pid, self.pid_states.get(event.pid))
                else:
                    yield event

    def abandon(self) -> Iterator[Ingested]:
        """Gives up what is unfinished on every PID that is followed."""
        for pid, state in self.pid_states.items():
            yield from self._abandon(pid, state)

    def _abandon(self, pid: int, state: PidState | None) -> Iterator[Ingested]:
        if pid in self.tables:
            self.tables.drop_partial(pid)
        elif state:
            state.reader.reset()
            if state.content:
                yield from state.content.abandon()

    def _feed_table(self, payload: Payload) -> Iterator[Ingested]:
        """Reads a payload of the PAT or a PMT, and applies each changed program to its PIDs."""
        for program in self.tables.feed(payload.pid, bytes(payload.data), payload.starts_unit):
            if isinstance(program, Fault):
                yield program
                continue
            listed = {stream.pid for stream in program.streams}
            for pid, state in self.pid_states.items():
                is_dropped = state.program == program.number and pid not in listed
                if is_dropped and isinstance(state.content, VideoStream):
                    yield from state.content.end_picture()  # no next picture will end it
            for stream in program.streams:
                yield from self._make_room(stream.pid)
                state = self.pid_states.setdefault(stream.pid, PidState())
                if state.declared and state.declared.stream_type != stream.stream_type:
                    yield from self._abandon(stream.pid, state)
                    state.content = None
                state.declared, state.pmt, state.program = stream, program, program.number
                if state.content:
                    state.content.declare(stream, program)

    def _make_room(self, pid: int) -> Iterator[Ingested]:
        if evicted := self.pid_states.make_room(pid):
            yield from self._abandon(*evicted)

    def _feed_pes(self, payload: Payload) -> Iterator[Ingested]:
        """Strips the PES header from a payload, and passes the rest to its PID's reader."""
        pid, piece, starts_unit = payload
        if (state := self.pid_states.get(pid)) is None:
            if not (starts_unit and piece[:3] == pes.START_CODE) and KEY_PREFIX not in bytes(piece):
                return
            yield from self._make_room(pid)
            state = self.pid_states[pid] = PidState()
        self.pid_states.move_to_end(pid)  # so that PIDs made up by bit errors are evicted first
        header, data = state.reader.feed(piece, starts_unit)
        if (kind := _new_kind(state, header, data)) and not isinstance(state.content, kind):
            yield from self._change_content(pid, state, kind is VideoStream)
        if isinstance(state.content, MetadataStream):
            yield from state.content.feed(header, data, self._latest_dts.get(state.program))
        elif state.content:
            if header and header.pts is not None:
                # KLV borrows the DTS: muxers interleave by it, and B-frames reorder the PTS.
                self._latest_dts[state.program] = header.pts if header.dts is None else header.dts
            yield from state.content.feed(header, data, self.keep_key_frames)

    def _change_content(self, pid: int, state: PidState, is_video: bool) -> Iterator[Ingested]:
        if state.content:
            yield from state.content.abandon()
        state.content = VideoStream(pid) if is_video else MetadataStream(pid, self._new_reader)
        if state.declared and state.pmt:
            state.content.declare(state.declared, state.pmt)


def _new_kind(state: PidState, header: pes.PesHeader | None, data: Buffer) -> type | None:
    """Returns the class of reader that a payload calls for, or None if it suggests no change."""
    if header and (header.is_video or not isinstance(state.content, MetadataStream)):
        if pes.starts_with_cell(header, data, False) is not None:
            return MetadataStream
        if header.is_video and data[:2] == b"\x00\x00":  # a start code of 3 or 4 bytes
            return VideoStream
    if state.content:
        return None
    declared_type = state.declared.stream_type if state.declared else None
    if declared_type in video.STREAM_TYPES:  # wait for the start of a picture
        return None
    claims_data = declared_type in _DATA_TYPES or (header and header.stream_id in _DATA_IDS)
    return MetadataStream if claims_data or KEY_PREFIX in bytes(data) else None
