"""A recording as timed datagrams.

Renumbers a recording's datagrams, so that each round of a loop continues the one before.
"""

import itertools
import logging
import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.framing import NULL_PID, PACKET_BYTES, SYNC, Framer
from rangefeed.files.recordings import CapturedDatagram, Recording
from rangefeed.pipeline.discontinuity import StreamClock
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.encapsulation import Encapsulation, RtpDepacketizer, sniff
from rangefeed.pipeline.options import Options

log = logging.getLogger("rangefeed")

_LOOP_PAUSE_S = 0.1
_RTCP_TYPES = range(72, 77)  # RFC 5761: these are not numbered
_MAX_COUNTERS = 2**14
DATAGRAM_BYTES = 7 * PACKET_BYTES
_SNIFF_BYTES = 2**16
# A local set's key and length, and a time stamp as its first item (tag 1 or 2).
_STAMPED_SET = re.compile(
    rb"(\x06\x0e\x2b\x34\x02\x0b.{10})(?:[\x00-\x7f]|\x81.|\x82..|\x83...|\x84....)[\x01\x02]\x08(.{8})",
    re.DOTALL,
)

Timed = tuple[float, bytes]


def once(path: str, as_captured: bool = True) -> Iterator[Timed]:
    """Of a capture, the first media flow: datagram for datagram, or else the stream inside its RTP,
    in order and repaired, for a link that frames it anew."""
    recording = Recording(path)
    if as_captured:
        return _first_flow(iter(recording))
    return _without_rtp(_first_flow(recording.with_fec()))


def _first_flow(items: Iterator[bytes | CapturedDatagram | Fault]) -> Iterator[Timed]:
    first = next(items, b"")
    items = itertools.chain([first], items)
    if isinstance(first, bytes):
        yield from timed_datagrams(item for item in items if isinstance(item, bytes))
        return
    clock, flows = StreamClock(), []
    for item in items:
        if not isinstance(item, CapturedDatagram):
            log.warning("%s", getattr(item, "detail", "a file that is no capture is skipped"))
            continue
        if item.flow not in flows:
            flows.append(item.flow)
            if len(flows) > 1:
                log.warning("only the first flow is sent, not that to port %d", item.flow[1])
        if item.flow == flows[0]:
            yield clock.advance(None, item.seconds), item.datagram


def _without_rtp(timed: Iterator[Timed]) -> Iterator[Timed]:
    options, seconds = Options(), 0.0
    if (first := next(timed, None)) is None:
        return
    timed = itertools.chain([first], timed)
    if rtp.parse(first[1]) is None:
        yield from timed
        return
    depacketizer = RtpDepacketizer(options.rtp_window, options.rtp_wait_s)
    for seconds, datagram in timed:
        media = depacketizer.media([datagram], plain_works=False, now=seconds)
        items: Iterable[bytes | Fault] = media
        if depacketizer.applies(media, plain_works=False):
            items = [
                *depacketizer.jitter_buffer.expire(seconds),
                *depacketizer.feed(media, seconds),
            ]
        yield from ((seconds, item) for item in items if isinstance(item, bytes))
    yield from (
        (seconds, item) for item in depacketizer.jitter_buffer.restart() if isinstance(item, bytes)
    )


def looped(path: str, as_captured: bool = True) -> Iterator[Timed]:
    start, renumberer = 0.0, LoopRenumberer()
    while True:
        seconds = None
        for seconds, datagram in once(path, as_captured):
            if (renumbered := renumberer.renumber(datagram)) is not None:
                yield start + seconds, renumbered
        if seconds is None:
            return
        if renumberer.has_seen_fec and not start:
            log.warning("the recording's own FEC fits only the first round; add ?fec=on to the URL")
        start += seconds + _LOOP_PAUSE_S
        renumberer.start_round(start)


def cut(data: bytes, seconds: float) -> Iterator[Timed]:
    return ((seconds, data[at : at + DATAGRAM_BYTES]) for at in range(0, len(data), DATAGRAM_BYTES))


def timed_datagrams(chunks: Iterable[bytes]) -> Iterator[Timed]:
    chunks, head = iter(chunks), b""
    while len(head) < _SNIFF_BYTES and (chunk := next(chunks, b"")):
        head += chunk
    is_ts = sniff(head, klv_sets.NAMES, final=True) is Encapsulation.TS
    pieces = (_transport_pieces if is_ts else _klv_pieces)(itertools.chain([head], chunks))
    for seconds, group in itertools.groupby(pieces, key=lambda piece: piece[0]):
        waiting = b""
        for _, data in group:
            waiting += data
            whole = len(waiting) - len(waiting) % DATAGRAM_BYTES
            yield from cut(waiting[:whole], seconds)
            waiting = waiting[whole:]
        yield from cut(waiting, seconds)


def _klv_pieces(chunks: Iterable[bytes]) -> Iterator[Timed]:
    clock = StreamClock()
    for chunk in chunks:
        at = 0
        for match in _STAMPED_SET.finditer(chunk):
            yield clock.seconds, chunk[at : match.start()]
            at = match.start()
            clock.advance(match[1], int.from_bytes(match[2]) / 1e6)
        yield clock.seconds, chunk[at:]


def _transport_pieces(chunks: Iterable[bytes]) -> Iterator[Timed]:
    clock, framer = StreamClock(), Framer()
    for chunk in itertools.chain(chunks, [b""]):
        for packets in framer.feed(chunk, final=not chunk):
            if isinstance(packets, Fault):
                continue
            at = 0
            for start in (packets[:, 1] & 0x40).nonzero()[0].tolist():
                yield clock.seconds, packets[at:start].tobytes()
                at = start
                _advance_by_packet(clock, packets[start].tobytes())
            yield clock.seconds, packets[at:].tobytes()


def _advance_by_packet(clock: StreamClock, packet: bytes) -> None:
    pid = int.from_bytes(packet[1:3]) & NULL_PID
    header, payload = pes.PesReader().feed(packet[5 + packet[4] if packet[3] & 0x20 else 4 :], True)
    if header and header.pts is not None:
        clock.advance(pid, (header.pts if header.dts is None else header.dts) / pes.CLOCK_HZ)
    elif match := _STAMPED_SET.search(payload):
        clock.advance((pid, match[1]), int.from_bytes(match[2]) / 1e6)


@dataclass(slots=True)
class _SequenceCounter:
    modulus: int
    first: int
    highest: int
    shift: int = 0

    def renumber(self, number: int) -> int:
        # RTP may have been captured out of order. Four bits cannot tell that from a gap.
        if self.modulus == 16 or rtp.distance(number, self.highest) > 0:
            self.highest = number
        return (number + self.shift) % self.modulus

    def start_round(self) -> None:
        self.shift += self.highest + 1 - self.first
        self.highest = self.first


class LoopRenumberer:
    """Each counter is shifted as a whole, so the recording's own gaps and repeats stay in it."""

    def __init__(self) -> None:
        self.has_seen_fec = False
        self._counters: dict[Hashable, _SequenceCounter] = {}
        self._timestamp_offset = 0
        self._is_rtp = True  # until a datagram is not: a piece of bare KLV may look like RTP

    def start_round(self, seconds: float) -> None:
        """`seconds` is the time since the first round began."""
        self._timestamp_offset = round(seconds * pes.CLOCK_HZ)
        for counter in self._counters.values():
            counter.start_round()

    def renumber(self, datagram: bytes) -> bytes | None:
        """None for parity after the first round: it is the sum of datagrams that have changed."""
        if self._is_rtp and fec.parse(datagram):
            self.has_seen_fec = True
            return None if self._timestamp_offset else datagram
        data, start, end = bytearray(datagram), 0, len(datagram)
        if packet := self._rtp_packet(datagram):
            series = (packet.ssrc, packet.payload_type)
            data[2:4] = self._renumber_counter(series, packet.sequence, 2**16).to_bytes(2)
            data[4:8] = ((int.from_bytes(data[4:8]) + self._timestamp_offset) % 2**32).to_bytes(4)
            end -= datagram[-1] if datagram[0] & 0x20 else 0
            start = end - len(packet.payload)
        starts = range(start, end, PACKET_BYTES)
        if (end - start) % PACKET_BYTES == 0 and all(data[at] == SYNC for at in starts):
            for at in starts:
                pid, flags = int.from_bytes(data[at + 1 : at + 3]) & NULL_PID, data[at + 3]
                # A packet without payload repeats the count, so it cannot start one.
                if pid != NULL_PID and (flags & 0x10 or pid in self._counters):
                    data[at + 3] = flags & 0xF0 | self._renumber_counter(pid, flags & 0x0F, 16)
        return bytes(data)

    def _rtp_packet(self, datagram: bytes) -> rtp.RtpPacket | None:
        packet = rtp.parse(datagram) if self._is_rtp else None
        self._is_rtp = packet is not None
        return packet if packet and packet.payload_type not in _RTCP_TYPES else None

    def _renumber_counter(self, series: Hashable, number: int, modulus: int) -> int:
        if series not in self._counters:
            if len(self._counters) >= _MAX_COUNTERS:
                return number
            self._counters[series] = _SequenceCounter(modulus, number, number)
        return self._counters[series].renumber(number)
