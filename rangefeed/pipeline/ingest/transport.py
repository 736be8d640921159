"""A transport stream's bytes to KLV packets and video frames, with or without its tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from rangefeed.bounded import BoundedDict
from rangefeed.codecs import video
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.klv import KEY_PREFIX, Buffer
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.mpegts.demux import ContinuityGap, Demuxer, Payload
from rangefeed.codecs.mpegts.framing import Framer
from rangefeed.codecs.splitter import KlvSplitter
from rangefeed.pipeline.ingest.ingested import Ingested
from rangefeed.pipeline.ingest.metadata_stream import KlvReader, MetadataStream
from rangefeed.pipeline.ingest.video_stream import VideoStream

_MAX_TRACKS = 128
_DATA_TYPES = (psi.StreamType.PRIVATE_DATA, psi.StreamType.METADATA)
_DATA_IDS = (pes.PRIVATE_STREAM, pes.METADATA_STREAM)


@dataclass(slots=True)
class PidState:
    """A PID that carries PES packets."""

    reader: pes.PesReader = field(default_factory=pes.PesReader)
    content: MetadataStream | VideoStream | None = None
    declared: psi.ElementaryStream | None = None
    program: int | None = None
    listed_pids: frozenset[int] = frozenset()  # in the PMT that declared it


class TransportReader:
    def __init__(self, new_splitter: Callable[[], KlvSplitter]) -> None:
        self.framer = Framer()
        self.demuxer = Demuxer()
        self.tables = psi.ProgramTables()
        self.tracks = BoundedDict[int, PidState](_MAX_TRACKS)
        self.keep_key_frames = False
        self._new_splitter = new_splitter
        self._latest_dts: dict[int | None, int] = {}  # of the video, by program

    @property
    def klv_readers(self) -> Iterator[KlvReader]:
        for track in self.tracks.values():
            if isinstance(track.content, MetadataStream):
                yield from track.content.readers.values()

    def feed(self, data: bytes, final: bool = False) -> Iterator[Ingested]:
        for packets in self.framer.feed(data, final):
            if isinstance(packets, Fault):
                yield packets
                continue
            for event in self.demuxer.feed(packets):
                if isinstance(event, Payload):
                    is_table = event.pid in self.tables
                    yield from self._feed_table(event) if is_table else self._feed_track(event)
                elif isinstance(event, ContinuityGap):
                    yield from self._abandon(event.pid, self.tracks.get(event.pid))
                else:
                    yield event

    def abandon(self) -> Iterator[Ingested]:
        for pid, track in self.tracks.items():
            yield from self._abandon(pid, track)

    def _abandon(self, pid: int, track: PidState | None) -> Iterator[Ingested]:
        if pid in self.tables:
            self.tables.drop_partial(pid)
        elif track:
            track.reader.lose_place()
            if track.content:
                yield from track.content.abandon()

    def _feed_table(self, payload: Payload) -> Iterator[Ingested]:
        for program in self.tables.feed(payload.pid, bytes(payload.data), payload.starts_unit):
            if isinstance(program, Fault):
                yield program
                continue
            listed = frozenset(stream.pid for stream in program.streams)
            for pid, track in self.tracks.items():
                is_dropped = track.program == program.number and pid not in listed
                if is_dropped and isinstance(track.content, VideoStream):
                    yield from track.content.end_picture()
            for stream in program.streams:
                yield from self._make_room(stream.pid)
                track = self.tracks.setdefault(stream.pid, PidState())
                if track.declared and track.declared.stream_type != stream.stream_type:
                    yield from self._abandon(stream.pid, track)
                    track.content = None
                track.declared, track.program = stream, program.number
                track.listed_pids = listed
                if track.content:
                    track.content.declare(stream, program.number)

    def _make_room(self, pid: int) -> Iterator[Ingested]:
        if evicted := self.tracks.make_room(pid):
            yield from self._abandon(*evicted)

    def _feed_track(self, payload: Payload) -> Iterator[Ingested]:
        pid, piece, starts_unit = payload
        if (track := self.tracks.get(pid)) is None:
            if not (starts_unit and piece[:3] == pes.START_CODE) and KEY_PREFIX not in bytes(piece):
                return
            yield from self._make_room(pid)
            track = self.tracks[pid] = PidState()
        self.tracks.move_to_end(pid)  # so that PIDs made up by bit errors are evicted first
        header, data = track.reader.feed(piece, starts_unit)
        if (kind := _new_kind(track, header, data)) and not isinstance(track.content, kind):
            yield from self._change_content(pid, track, kind is VideoStream)
        if isinstance(track.content, MetadataStream):
            yield from track.content.feed(header, data, self._latest_dts.get(track.program))
        elif track.content:
            if header and header.pts is not None:
                # Muxers interleave by DTS. With B-frames the PTS leaps back and forth.
                self._latest_dts[track.program] = header.pts if header.dts is None else header.dts
            yield from track.content.feed(header, data, self.keep_key_frames, track.listed_pids)

    def _change_content(self, pid: int, track: PidState, is_video: bool) -> Iterator[Ingested]:
        if track.content:
            yield from track.content.abandon()
        track.content = VideoStream(pid) if is_video else MetadataStream(pid, self._new_splitter)
        if track.declared and track.program is not None:
            track.content.declare(track.declared, track.program)


def _new_kind(track: PidState, header: pes.PesHeader | None, data: Buffer) -> type | None:
    """What a payload shows its PID to carry; None if it gives no reason to think again."""
    if header and (header.is_video or not isinstance(track.content, MetadataStream)):
        if pes.starts_with_cell(header, data, False) is not None:
            return MetadataStream
        if header.is_video and data[:2] == b"\x00\x00":
            return VideoStream
    if track.content:
        return None
    declared_type = track.declared.stream_type if track.declared else None
    if declared_type in video.STREAM_TYPES:
        return None
    claims_data = declared_type in _DATA_TYPES or (header and header.stream_id in _DATA_IDS)
    return MetadataStream if claims_data or KEY_PREFIX in bytes(data) else None
