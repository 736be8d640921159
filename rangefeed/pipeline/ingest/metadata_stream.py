"""Reads KLV packets from one PID's PES payloads, or from any other run of bytes.

`MetadataStream` takes the payloads of a PID. It strips metadata cell headers if there are any, and
keeps one `KlvReader` for each metadata service, since services may interleave in mid-packet.

A `KlvReader` feeds its bytes to a `KlvSplitter`, which holds the unfinished packet, and labels each
packet that comes out with its stream and its PTS. That is the PTS of the PES packet in which the
KLV packet began. Asynchronous KLV often has none, and borrows the DTS of the latest picture.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.mpegts import pes, psi
from rangefeed.codecs.splitter import IsForeign, KlvSplitter
from rangefeed.pipeline.ingest.checksums import ChecksumPolicy, checks
from rangefeed.pipeline.ingest.ingested import DiscardedSet, KlvPacket, StreamId
from rangefeed.pipeline.options import Options


class PesTiming(NamedTuple):
    """The time that a PES packet gives to the KLV packets that begin in it."""

    pts: int | None = None
    is_own: bool = False  # otherwise `pts` is the DTS of the latest picture


_UNTIMED = PesTiming()


class KlvReader:
    """Turns one run of bytes into checked and labelled KLV packets.

    The run is a bare KLV stream, a PID without cells, or one metadata service of a PID.
    """

    def __init__(
        self, options: Options, limit: int, stream: StreamId, is_foreign: IsForeign | None = None
    ) -> None:
        """`limit` is the size of the largest packet, in bytes."""
        self.stream = stream
        self.policy = ChecksumPolicy(options.accept_bad_checksums)
        known = checks(options.accept_value_crc)
        self.splitter = KlvSplitter(known, limit, self.policy, is_foreign)
        self.program: int | None = None
        self.after_break = False  # for the next packet
        # Private data may be audio or subtitles, so stray bytes are no fault unless this is set.
        self.expects_klv = True
        self._timing = _UNTIMED  # of the packet in progress
        self._losses = 0
        self._earliest_pts: int | None = None
        self._last_pts: int | None = None

    def feed(
        self, data: Buffer, starts_unit: bool, timing: PesTiming = _UNTIMED
    ) -> Iterable[KlvPacket | Fault]:
        """Takes the next bytes. With `starts_unit`, they open a datagram, PES packet or cell."""
        if not self.splitter.buffered:
            self._timing = timing
        items = self.splitter.feed(data, starts_unit)
        return self._label(items, timing) if items else ()

    def abandon(self) -> Iterator[KlvPacket | Fault]:
        """Gives up the unfinished packet, because the next bytes will not continue it."""
        yield from self._label(self.splitter.abandon(), _UNTIMED)
        self.after_break = True
        self._losses += 1

    def _label(
        self, items: Iterable[Buffer | Fault], current: PesTiming
    ) -> Iterator[KlvPacket | Fault]:
        """Adds the stream and the timing to what the splitter yields."""
        for item in items:
            if not isinstance(item, Fault):
                pts, is_own = self._timing
                after_break = self._has_looped(pts) or self.after_break
                unchecked, losses = self.policy.is_unchecked(item), self._losses
                yield KlvPacket(
                    item, self.stream, self.program, pts, after_break, unchecked, is_own, losses
                )
                self.expects_klv, self.after_break = True, False
            elif self.expects_klv or item.reason is not Reason.KLV_SYNC:
                yield self._as_discarded_set(item) if item.head else item
                self._losses += 1
            self._timing = current  # whatever follows began in the current PES packet

    def _as_discarded_set(self, fault: Fault) -> DiscardedSet:
        reason, detail, count, head = fault.reason, fault.detail, fault.count, fault.head
        return DiscardedSet(reason, detail, count, head, stream=self.stream, losses=self._losses)

    def _has_looped(self, pts: int | None) -> bool:
        """Whether the PTS has gone back to its earliest value so far, or before that.

        That is the only sign of a looped recording whose counters run on when it starts again.
        """
        if pts is None or pts == self._last_pts:
            return False
        earliest, self._last_pts = self._earliest_pts, pts
        if earliest is None or pts <= earliest:
            self._earliest_pts = pts
        return earliest is not None and pts <= earliest


class MetadataStream:
    """Routes one PID's PES payloads to a `KlvReader` for each metadata service.

    Whether cells wrap the KLV is judged from the bytes, since the headers are often wrong.
    """

    def __init__(self, pid: int, new_reader: Callable[[StreamId], KlvReader]) -> None:
        self.pid = pid
        self.has_cells = False
        self.readers: dict[int, KlvReader] = {}  # by `StreamId.service`
        self._new_reader = new_reader
        self._is_declared_metadata = self._is_declared_klv = False
        self._program: int | None = None
        self._cells = pes.CellReader()
        self._services: dict[int, int] = {}  # by metadata_service_id: its `StreamId.service`
        self._service = 0  # of the cell in progress
        self._timing = _UNTIMED

    def declare(self, stream: psi.ElementaryStream, pmt: psi.Program) -> None:
        """Takes what a PMT says of this PID."""
        self._is_declared_metadata = stream.stream_type == psi.StreamType.METADATA
        self._is_declared_klv, self._program = stream.claims_klv, pmt.number
        for reader in self.readers.values():
            reader.program = pmt.number

    def feed(
        self, header: pes.PesHeader | None, data: Buffer, video_dts: int | None
    ) -> Iterator[KlvPacket | Fault]:
        """Takes the next payload bytes, with their `header` if they start a PES packet."""
        if header:
            self._start_packet(header, data, video_dts)
        if not self.has_cells:
            yield from self._reader(0).feed(data, header is not None, self._timing)
            return
        for service_id, piece in self._cells.feed(data):
            if service_id is not None:
                self._service = self._services.setdefault(service_id, len(self._services))
            yield from self._reader(self._service).feed(piece, service_id is not None, self._timing)

    def abandon(self) -> Iterator[KlvPacket | Fault]:
        """Gives up every unfinished cell and packet, as after a gap."""
        self._cells.reset()
        for reader in self.readers.values():
            yield from reader.abandon()

    def _start_packet(self, header: pes.PesHeader, data: Buffer, video_dts: int | None) -> None:
        """Notes the time of a new PES packet, and whether it shows cells."""
        self._timing = PesTiming(video_dts) if header.pts is None else PesTiming(header.pts, True)
        verdict = pes.starts_with_cell(header, data, self._is_declared_metadata)
        self._cells.start_packet(shows_cell=verdict is not None)
        if verdict is None or verdict is self.has_cells:
            return
        # In the middle of a KLV packet, what looks like a cell header or a key is only data.
        if not any(reader.splitter.buffered for reader in self.readers.values()):
            self.has_cells = verdict

    def _reader(self, service: int) -> KlvReader:
        if service not in self.readers:
            reader = self.readers[service] = self._new_reader(StreamId(self.pid, service))
            reader.program, reader.expects_klv = self._program, self._is_declared_klv
        return self.readers[service]
