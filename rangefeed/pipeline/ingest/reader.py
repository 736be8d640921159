"""One source's datagrams or file chunks, whatever their wrapping, to KLV packets and video."""

from collections.abc import Iterable, Iterator, Sequence

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import KEY_PREFIX
from rangefeed.codecs.splitter import CUT_OFF, IsForeign, KlvSplitter
from rangefeed.pipeline.ingest import checksums
from rangefeed.pipeline.ingest.encapsulation import (
    PROBE_BYTES,
    Encapsulation,
    RtpDepacketizer,
    sniff,
    starts_transport,
)
from rangefeed.pipeline.ingest.ingested import Ingested, KlvPacket, StreamId
from rangefeed.pipeline.ingest.metadata_stream import KlvReader
from rangefeed.pipeline.ingest.transport import TransportReader
from rangefeed.pipeline.options import Options

# After this long without bytes, in seconds:
_FLUSH_S = 0.2  # decide on the few that came
_SILENCE_S = 1.0  # expect that the sender may start again
_GIVE_UP_S = 30.0  # drop unfinished packets; not sooner, as muxers hold a tail until the next frame
_OVERDUE_S = 2.5  # at one set a second, a producer's wrong sums have shown as a habit by then
_UNRECOGNISED_REPORT_BYTES = 2**20


def _mark_unchecked(item: Ingested) -> Ingested:
    if isinstance(item, KlvPacket) and checksums.is_wrong(item.data):
        return item._replace(is_unchecked=True)
    return item


class SourceReader:
    """Consume each iterator before the next call."""

    def __init__(self, options: Options, max_packet_bytes: int) -> None:
        checks = checksums.checks(options.accept_value_crc)

        def new_splitter(is_foreign: IsForeign | None = None) -> KlvSplitter:
            policy = checksums.ChecksumPolicy(options.accept_bad_checksums)
            return KlvSplitter(checks, max_packet_bytes, policy, is_foreign)

        self.encapsulation: Encapsulation | None = None
        self.rtp = RtpDepacketizer(options.rtp_window, options.rtp_wait_s)
        self.transport = TransportReader(new_splitter)
        self._bare = KlvReader(StreamId(), new_splitter(starts_transport), expects_klv=True)
        self._keys = tuple(key.removeprefix(CUT_OFF) for key in checks)
        self._accepts_unchecked = options.accept_bad_checksums
        self._max_buffered = 2 * max_packet_bytes
        self._bare_is_in_sync = False
        self._probe = b""
        self._unrecognised = 0
        self._last_input = self._last_overdue = 0.0
        self._silence_s = _GIVE_UP_S

    def feed_datagrams(self, datagrams: Sequence[bytes], now: float) -> Iterator[Ingested]:
        """FEC datagrams go in with the media, whichever port they came to."""
        has_begun = self.encapsulation is Encapsulation.KLV and self._is_in_bare_packet
        plain_works = (self._is_in_sync or has_begun) and self._silence_s < _SILENCE_S
        self._last_input, self._silence_s = now, 0.0
        datagrams = self.rtp.media(datagrams, plain_works, now)
        if self.rtp.applies(datagrams, plain_works):
            return self._marked(self._feed_ordered(self.rtp.feed(datagrams, now)))
        return self._marked(self._feed(datagrams))

    def feed_bytes(self, chunk: bytes) -> Iterator[Ingested]:
        return self._marked(self._feed([chunk]))

    def tick(self, now: float) -> Iterator[Ingested]:
        return self._marked(self._tick(now))

    def finish(self) -> Iterator[Ingested]:
        return self._marked(self._finish())

    def _marked(self, items: Iterator[Ingested]) -> Iterator[Ingested]:
        return map(_mark_unchecked, items) if self._accepts_unchecked else items

    def _tick(self, now: float) -> Iterator[Ingested]:
        if self.rtp.active:
            yield from self._feed_ordered(self.rtp.jitter_buffer.expire(now))
        if now - self._last_overdue >= _OVERDUE_S:
            self._last_overdue = now
            for reader in (self._bare, *self.transport.klv_readers):
                yield from reader.splitter.policy.overdue() if reader.splitter.policy else ()
        handled, self._silence_s = self._silence_s, now - self._last_input
        if handled < _FLUSH_S <= self._silence_s:
            yield from self._feed([], final=True)
        if handled < _SILENCE_S <= self._silence_s:
            yield from self._feed_ordered(self.rtp.jitter_buffer.restart())
            self.transport.demuxer.forget_recent()
            self._bare_is_in_sync = False
            for reader in (self._bare, *self.transport.klv_readers):
                reader.after_break = True
        if handled < _GIVE_UP_S <= self._silence_s:
            yield from self._abandon()

    def _finish(self) -> Iterator[Ingested]:
        yield from self._feed_ordered(self.rtp.jitter_buffer.restart())
        yield from self._feed([], final=True)
        yield from self._abandon()

    @property
    def _is_in_sync(self) -> bool:
        return (
            self.transport.framer.locked
            if self.encapsulation is Encapsulation.TS
            else self._bare_is_in_sync
        )

    @property
    def _is_in_bare_packet(self) -> bool:
        return self._bare.splitter.buffered >= len(KEY_PREFIX)

    def _abandon(self) -> Iterator[Ingested]:
        yield from self.transport.abandon()
        yield from self._bare.abandon()

    def _feed_ordered(self, items: Iterable[bytes | Fault]) -> Iterator[Ingested]:
        pieces: list[bytes] = []
        for item in items:
            if not isinstance(item, Fault):
                pieces.append(item)
                continue
            if item.reason is Reason.RTP_LOSS:
                yield from self._feed(pieces)
                yield from self._bare.abandon()  # a TS finds its own gaps, PID by PID
                pieces = []
            yield item
        if pieces:
            yield from self._feed(pieces)

    def _feed(self, pieces: Sequence[bytes], final: bool = False) -> Iterator[Ingested]:
        yield from self._decapsulate(pieces, final)
        if self._is_in_sync:
            self._probe = b""
            return
        # Nothing makes sense so far, so the sender may have changed its wrapping.
        probe = b"".join((self._probe, *pieces))
        verdict = sniff(probe, self._keys, final)
        if verdict and verdict is not self.encapsulation:
            yield from self._abandon()
            self.encapsulation, self._probe, self._unrecognised = verdict, b"", 0
            yield from self._decapsulate([probe], final)
            return
        self._probe = b"" if verdict else probe[-2 * PROBE_BYTES :]
        if self.encapsulation is None:
            self._unrecognised += sum(map(len, pieces))
            if self._unrecognised > (0 if final else _UNRECOGNISED_REPORT_BYTES):
                yield Fault(Reason.UNRECOGNISED, f"{self._unrecognised} bytes are no TS or KLV")
                self._unrecognised = 0

    def _decapsulate(self, pieces: Sequence[bytes], final: bool) -> Iterator[Ingested]:
        if self.encapsulation is Encapsulation.TS:
            yield from self.transport.feed(b"".join(pieces), final)
            yield from self._bound_buffers()
        elif self.encapsulation is Encapsulation.KLV and pieces:
            yield from self._split_bare(pieces)

    def _split_bare(self, pieces: Sequence[bytes]) -> Iterator[Ingested]:
        starts = [at for at, piece in enumerate(pieces) if not at or piece.startswith(KEY_PREFIX)]
        ends_well = None
        for start, end in zip(starts, [*starts[1:], len(pieces)], strict=True):
            for event in self._bare.feed(b"".join(pieces[start:end]), starts_unit=True):
                ends_well = isinstance(event, KlvPacket)
                yield event
            if transport := self._bare.splitter.foreign:
                self.encapsulation, self._bare.splitter.foreign = Encapsulation.TS, b""
                # An unfinished KLV packet may have swallowed the start of the transport stream.
                rest, whole = b"".join((transport, *pieces[end:])), b"".join(pieces)
                is_more = len(whole) > len(rest) and starts_transport(whole)
                yield from self._decapsulate([whole if is_more else rest], final=False)
                return
        goes_on = self._bare_is_in_sync and self._is_in_bare_packet
        self._bare_is_in_sync = goes_on if ends_well is None else ends_well

    def _bound_buffers(self) -> Iterator[Ingested]:
        """Each packet is bounded, but a stream could leave one unfinished on every PID."""
        readers = list(self.transport.klv_readers)
        while sum(reader.splitter.buffered for reader in readers) > self._max_buffered:
            yield from max(readers, key=lambda reader: reader.splitter.buffered).abandon()
