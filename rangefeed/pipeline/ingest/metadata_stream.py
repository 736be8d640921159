"""One PID's PES packets, read as KLV."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.splitter import KlvSplitter
from rangefeed.pipeline.ingest.ingested import DiscardedSet, KlvPacket, StreamId


class PesTiming(NamedTuple):
    """Of a PES packet."""

    pts: int | None = None
    is_own: bool = False  # otherwise it is borrowed from the video


_UNTIMED = PesTiming()


class KlvReader:
    """One run of KLV bytes: a bare stream, a PID, or one metadata service of a PID."""

    def __init__(self, stream: StreamId, splitter: KlvSplitter, expects_klv: bool) -> None:
        self.stream = stream
        self.splitter = splitter
        self.program: int | None = None
        self.after_break = False
        self.expects_klv = expects_klv  # private data may be audio or subtitles, which is no fault
        self._timing = _UNTIMED
        self._losses = 0
        self._earliest_pts: int | None = None
        self._last_pts: int | None = None

    def feed(
        self, data: Buffer, starts_unit: bool, timing: PesTiming = _UNTIMED
    ) -> Iterable[KlvPacket | Fault]:
        if not self.splitter.buffered:
            self._timing = timing
        items = self.splitter.feed(data, starts_unit)
        return self._label(items, timing) if items else ()

    def abandon(self) -> Iterator[KlvPacket | Fault]:
        yield from self._label(self.splitter.abandon(), _UNTIMED)
        self.after_break = True
        self._losses += 1

    def _label(
        self, items: Iterable[Buffer | Fault], unit: PesTiming
    ) -> Iterator[KlvPacket | Fault]:
        for item in items:
            if not isinstance(item, Fault):
                pts, is_own = self._timing
                yield KlvPacket(
                    item,
                    self.stream,
                    self.program,
                    pts,
                    self._has_looped(pts) or self.after_break,
                    has_own_pts=is_own,
                    losses=self._losses,
                )
                self.expects_klv, self.after_break = True, False
            elif self.expects_klv or item.reason is not Reason.KLV_SYNC:
                yield self._placed(item) if item.head else item
                self._losses += 1
            self._timing = unit

    def _placed(self, fault: Fault) -> DiscardedSet:
        reason, detail, count, head = fault.reason, fault.detail, fault.count, fault.head
        return DiscardedSet(reason, detail, count, head, stream=self.stream, losses=self._losses)

    def _has_looped(self, pts: int | None) -> bool:
        """Whether the PTS is back at its beginning: the only sign of a loop with a clean seam."""
        if pts is None or pts == self._last_pts:
            return False
        earliest, self._last_pts = self._earliest_pts, pts
        if earliest is None or pts <= earliest:
            self._earliest_pts = pts
        return earliest is not None and pts <= earliest


class MetadataStream:
    """Believes the bytes, not the headers, about whether cells wrap the KLV."""

    def __init__(self, pid: int, new_splitter: Callable[[], KlvSplitter]) -> None:
        self.pid = pid
        self.has_cells = False
        self.readers: dict[int, KlvReader] = {}
        self._new_splitter = new_splitter
        self._is_declared_metadata = self._is_declared_klv = False
        self._program: int | None = None
        self._cells = pes.CellReader()
        self._services: dict[int, int] = {}
        self._service = 0
        self._timing = _UNTIMED

    def declare(self, stream: psi.ElementaryStream, program: int) -> None:
        self._is_declared_metadata = stream.stream_type == psi.StreamType.METADATA
        self._is_declared_klv, self._program = stream.claims_klv, program
        for reader in self.readers.values():
            reader.program = program

    def feed(
        self, header: pes.PesHeader | None, data: Buffer, video_dts: int | None
    ) -> Iterator[KlvPacket | Fault]:
        if header:
            self._start_packet(header, data, video_dts)
        if not self.has_cells:
            yield from self._reader(0).feed(data, header is not None, self._timing)
            return
        for service, piece, starts_cell in self._cells.feed(data):
            if starts_cell:
                self._service = self._services.setdefault(service, len(self._services))
            yield from self._reader(self._service).feed(piece, starts_cell, self._timing)

    def abandon(self) -> Iterator[KlvPacket | Fault]:
        self._cells.reset()
        for reader in self.readers.values():
            yield from reader.abandon()

    def _start_packet(self, header: pes.PesHeader, data: Buffer, video_dts: int | None) -> None:
        self._timing = PesTiming(video_dts) if header.pts is None else PesTiming(header.pts, True)
        verdict = pes.starts_with_cell(header, data, self._is_declared_metadata)
        self._cells.start_packet(shows_cell=verdict is not None)
        if verdict is None or verdict is self.has_cells:
            return
        # In mid-packet, what looks like a header is only data.
        if not any(reader.splitter.buffered for reader in self.readers.values()):
            self.has_cells = verdict

    def _reader(self, service: int) -> KlvReader:
        if service not in self.readers:
            stream = StreamId(self.pid, service)
            reader = KlvReader(stream, self._new_splitter(), self._is_declared_klv)
            reader.program = self._program
            self.readers[service] = reader
        return self.readers[service]
