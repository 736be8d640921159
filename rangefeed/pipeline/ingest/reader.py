"""Turns one source's datagrams or file chunks into KLV packets and video frames.

Datagrams first lose their RTP, if they have any. The bytes then go to the reader of the current
encapsulation: a transport stream, or bare KLV. Whenever that reader is out of sync, and at the
start, the latest bytes are also probed for the other encapsulation, since a sender may change.

Time comes in through `tick`. It expires the jitter buffer's waits, and acts on a silence:

    0.2 s  TS or bare KLV is decided from the few bytes that have come, without waiting for more
    1 s    the sender may restart, so RTP numbers and TS duplicates are judged afresh
    30 s   unfinished packets are given up; no sooner, since a muxer may hold back the end of a
           packet until its next frame

The unfinished packets of a transport stream may together hold twice the limit on one packet.
Beyond that, the longest is given up.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import KEY_PREFIX
from rangefeed.codecs.splitter import LOCAL_SET_PREFIX
from rangefeed.pipeline.ingest import checksums
from rangefeed.pipeline.ingest.depacketizer import RtpDepacketizer
from rangefeed.pipeline.ingest.encapsulation import (
    PROBE_BYTES,
    Encapsulation,
    sniff,
    starts_transport,
)
from rangefeed.pipeline.ingest.ingested import Ingested, KlvPacket, StreamId
from rangefeed.pipeline.ingest.metadata_stream import KlvReader
from rangefeed.pipeline.ingest.transport import TransportReader
from rangefeed.pipeline.options import Options

_FLUSH_S, _SILENCE_S, _GIVE_UP_S = 0.2, 1.0, 30.0  # the three lengths of silence above
# An undecided checksum fault is reported after one to two of these periods. At one set a second,
# that is long enough for the three failures that show a faulty producer.
_OVERDUE_S = 2.5
_UNRECOGNISED_REPORT_BYTES = 2**20
# Keys are sought without their first five bytes, which a remuxer may have cut off.
_KEY_TAILS = tuple(key.removeprefix(LOCAL_SET_PREFIX) for key in checksums.checks())


class SourceReader:
    """Finds out how one source is encapsulated, and drives the readers of its layers.

    Its methods are lazy. Consume each iterator before the next call.
    """

    def __init__(self, options: Options, max_packet_bytes: int) -> None:
        new_reader = partial(KlvReader, options, max_packet_bytes)
        self.encapsulation: Encapsulation | None = None
        self.rtp = RtpDepacketizer(options.rtp_window, options.rtp_wait_s)
        self.transport = TransportReader(new_reader)
        self._bare = new_reader(StreamId(), is_foreign=starts_transport)
        self._max_buffered = 2 * max_packet_bytes
        self._bare_is_in_sync = False
        self._probe = b""  # the latest bytes, while out of sync
        self._unrecognised = 0  # bytes not yet reported
        self._last_input = self._last_overdue = 0.0
        self._silence_s = _GIVE_UP_S  # as of the last tick

    def feed_datagrams(self, datagrams: Sequence[bytes], now: float) -> Iterator[Ingested]:
        """Takes a batch of datagrams, which includes any FEC, whichever port that came to."""
        has_begun = self.encapsulation is Encapsulation.KLV and self._is_in_bare_packet
        plain_works = (self._is_in_sync or has_begun) and self._silence_s < _SILENCE_S
        self._last_input, self._silence_s = now, 0.0
        datagrams = self.rtp.separate_media(datagrams, plain_works, now)
        if self.rtp.detect(datagrams, plain_works):
            return self._feed_ordered(self.rtp.feed(datagrams, now))
        return self._feed(datagrams)

    def feed_bytes(self, chunk: bytes) -> Iterator[Ingested]:
        """Takes the next bytes of a file, which has no RTP."""
        return self._feed([chunk])

    def tick(self, now: float) -> Iterator[Ingested]:
        """Yields whatever the passing of time releases or gives up."""
        if self.rtp.active:
            yield from self._feed_ordered(self.rtp.jitter_buffer.expire(now))
        if now - self._last_overdue >= _OVERDUE_S:
            self._last_overdue = now
            for reader in (self._bare, *self.transport.klv_readers):
                yield from reader.policy.overdue()
        before, self._silence_s = self._silence_s, now - self._last_input
        if before < _FLUSH_S <= self._silence_s:
            yield from self._feed([], final=True)
        if before < _SILENCE_S <= self._silence_s:
            yield from self._feed_ordered(self.rtp.jitter_buffer.restart())
            self.transport.demuxer.forget_recent()
            self._bare_is_in_sync = False
            for reader in (self._bare, *self.transport.klv_readers):
                reader.after_break = True
        if before < _GIVE_UP_S <= self._silence_s:
            yield from self._abandon()

    def finish(self) -> Iterator[Ingested]:
        """Yields all that is still held, at the end of the input."""
        yield from self._feed_ordered(self.rtp.jitter_buffer.restart())
        yield from self._feed([], final=True)
        yield from self._abandon()

    @property
    def _is_in_sync(self) -> bool:
        is_ts = self.encapsulation is Encapsulation.TS
        return self.transport.framer.locked if is_ts else self._bare_is_in_sync

    @property
    def _is_in_bare_packet(self) -> bool:
        return self._bare.splitter.buffered >= len(KEY_PREFIX)

    def _abandon(self) -> Iterator[Ingested]:
        yield from self.transport.abandon()
        yield from self._bare.abandon()

    def _feed_ordered(self, items: Iterable[bytes | Fault]) -> Iterator[Ingested]:
        """Feeds the jitter buffer's payloads, and passes on its faults."""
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
        """Reads bytes in the current encapsulation, and probes for another if out of sync."""
        yield from self._decapsulate(pieces, final)
        if self._is_in_sync:
            self._probe = b""
            return
        # Nothing makes sense so far, so the sender may have changed its encapsulation.
        probe = b"".join((self._probe, *pieces))
        verdict = sniff(probe, _KEY_TAILS, final)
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
        """Reads bare KLV, and switches to the transport reader if TS packets turn up in it.

        Datagrams are joined, except that one which opens with a key starts a new unit.
        """
        starts = [at for at, piece in enumerate(pieces) if not at or piece.startswith(KEY_PREFIX)]
        ends_well = None  # whether the last thing to come out was a packet, and not a fault
        for start, end in zip(starts, [*starts[1:], len(pieces)], strict=True):
            for event in self._bare.feed(b"".join(pieces[start:end]), starts_unit=True):
                ends_well = isinstance(event, KlvPacket)
                yield event
            if transport := self._bare.splitter.foreign:
                self.encapsulation, self._bare.splitter.foreign = Encapsulation.TS, b""
                # An unfinished KLV packet may have taken in the start of the transport stream.
                rest, whole = b"".join((transport, *pieces[end:])), b"".join(pieces)
                is_more = len(whole) > len(rest) and starts_transport(whole)
                yield from self._decapsulate([whole if is_more else rest], final=False)
                return
        goes_on = self._bare_is_in_sync and self._is_in_bare_packet
        self._bare_is_in_sync = goes_on if ends_well is None else ends_well

    def _bound_buffers(self) -> Iterator[Ingested]:
        """Gives up the longest unfinished packets until the rest fit the bound.

        Each packet has a limit of its own, but a stream could leave one unfinished on every PID.
        """
        readers = list(self.transport.klv_readers)
        while sum(reader.splitter.buffered for reader in readers) > self._max_buffered:
            yield from max(readers, key=lambda reader: reader.splitter.buffered).abandon()
