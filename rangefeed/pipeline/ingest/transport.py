"""A transport stream's bytes to KLV packets and video frames, with or without its tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from rangefeed.codecs import video
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.klv import KEY_PREFIX
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.mpegts.demux import Demuxer, Gap, Payload
from rangefeed.codecs.mpegts.framing import Framer
from rangefeed.codecs.splitter import Splitter
from rangefeed.pipeline.ingest.elementary import KlvReader, MetadataStream
from rangefeed.pipeline.ingest.ingested import Ingested
from rangefeed.pipeline.ingest.pictures import VideoStream

_MAX_TRACKS = 128
_DATA_TYPES = (psi.StreamType.PRIVATE_DATA, psi.StreamType.METADATA)
_DATA_IDS = (pes.PRIVATE_STREAM, pes.METADATA_STREAM)


@dataclass(slots=True)
class Track:
    """A PID that carries PES packets."""

    reader: pes.PesReader = field(default_factory=pes.PesReader)
    content: MetadataStream | VideoStream | None = None
    declared: psi.Stream | None = None
    program: int | None = None
    listed_pids: frozenset[int] = frozenset()  # in the PMT that declared it


class TransportReader:
    def __init__(self, new_splitter: Callable[[], Splitter]) -> None:
        self.framer = Framer()
        self.demuxer = Demuxer()
        self.tables = psi.Tables()
        self.tracks: dict[int, Track] = {}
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
                if isinstance(event, Fault):
                    yield event
                elif isinstance(event, Gap):
                    yield from self._abandon(event.pid)
                elif event.pid in self.tables:
                    yield from self._feed_table(event)
                else:
                    yield from self._feed_track(event)

    def abandon(self) -> Iterator[Ingested]:
        for pid in self.tracks:
            yield from self._abandon(pid)

    def _abandon(self, pid: int) -> Iterator[Ingested]:
        if pid in self.tables:
            self.tables.drop_partial(pid)
        elif track := self.tracks.get(pid):
            track.reader.lose_place()
            if track.content:
                yield from track.content.abandon()

    def _feed_table(self, payload: Payload) -> Iterator[Ingested]:
        for program in self.tables.feed(*payload):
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
                track = self.tracks.setdefault(stream.pid, Track())
                if track.declared and track.declared.stream_type != stream.stream_type:
                    yield from self._abandon(stream.pid)
                    track.content = None
                track.declared, track.program = stream, program.number
                track.listed_pids = listed
                if track.content:
                    track.content.declare(stream, program.number)

    def _make_room(self, pid: int) -> Iterator[Ingested]:
        if pid not in self.tracks and len(self.tracks) >= _MAX_TRACKS:
            stalest = next(iter(self.tracks))
            yield from self._abandon(stalest)
            del self.tracks[stalest]

    def _feed_track(self, payload: Payload) -> Iterator[Ingested]:
        pid, data, starts_unit = payload
        if pid not in self.tracks:
            if not (starts_unit and data.startswith(pes.START_CODE)) and KEY_PREFIX not in data:
                return
            yield from self._make_room(pid)
        # Moved to the end, so that PIDs made up by bit errors are the first to go.
        track = self.tracks[pid] = self.tracks.pop(pid) if pid in self.tracks else Track()
        header, data = track.reader.feed(data, starts_unit)
        if header or track.content is None:
            yield from self._classify(pid, track, header, data)
        if isinstance(track.content, MetadataStream):
            yield from track.content.feed(header, data, self._latest_dts.get(track.program))
        elif track.content:
            if header and header.pts is not None:
                # Muxers interleave by DTS. With B-frames the PTS leaps back and forth.
                self._latest_dts[track.program] = header.pts if header.dts is None else header.dts
            yield from track.content.feed(header, data, self.keep_key_frames, track.listed_pids)

    def _classify(
        self, pid: int, track: Track, header: pes.Header | None, data: bytes
    ) -> Iterator[Ingested]:
        declared_type = track.declared.stream_type if track.declared else None
        kind = type(track.content)
        if header and pes.starts_with_cell(header, data, False) is not None:
            kind = MetadataStream
        elif header and header.is_video and data.startswith(b"\x00\x00"):
            kind = VideoStream
        elif track.content is None and declared_type not in video.STREAM_TYPES:
            claims_data = declared_type in _DATA_TYPES or (header and header.stream_id in _DATA_IDS)
            if claims_data or KEY_PREFIX in data:
                kind = MetadataStream
        if isinstance(track.content, kind):
            return
        if track.content:
            yield from track.content.abandon()
        is_video = kind is VideoStream
        track.content = VideoStream(pid) if is_video else MetadataStream(pid, self._new_splitter)
        if track.declared and track.program is not None:
            track.content.declare(track.declared, track.program)
