"""Plays a recording as datagrams, each with the time at which to send it. Nothing here sleeps.

A capture already has datagrams and times. A byte stream has neither, so it is cut into datagrams of
seven TS packets, and paced by the time stamps inside it: the DTS or PTS of PES packets, or else the
Precision Time Stamps of KLV sets. `StreamClock` joins those into one running time.

A loop must look like one unbroken stream, or a receiver would report loss at every restart. So
`LoopRenumberer` shifts the RTP sequence numbers and time stamps, and the TS continuity counters, of
each round to follow on from the round before. PTS and KLV times repeat as they were recorded.

The senders use `cut_into_datagrams` too, so the largest datagram is the same on every link.
"""

import itertools
import logging
import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.faults import Fault
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.framing import NULL_PID, PACKET_BYTES, Framer, is_whole_packets
from rangefeed.files.recordings import CapturedDatagram, Recording
from rangefeed.pipeline.discontinuity import StreamClock
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.depacketizer import RtpDepacketizer
from rangefeed.pipeline.ingest.encapsulation import Encapsulation, sniff
from rangefeed.pipeline.options import Options

log = logging.getLogger("rangefeed")

DATAGRAM_BYTES = 7 * PACKET_BYTES  # the most whole TS packets that fit an Ethernet frame
_SNIFF_BYTES = 2**16
_LOOP_PAUSE_S = 0.1
_MAX_COUNTERS = 2**14

# The TS packet header (ISO/IEC 13818-1): the sync byte, two bytes that end in the 13-bit PID, and:
_PAYLOAD_UNIT_START = 0x40  # in byte 1
_HAS_ADAPTATION_FIELD, _HAS_PAYLOAD, _CONTINUITY_COUNTER = 0x20, 0x10, 0x0F  # in byte 3

# The five basic RTCP packets read as these RTP payload types, but have no sequence number.
_RTCP_TYPES = range(72, 77)

# A local set's key, its BER length, and an 8-byte time stamp as its first item. That is tag 2 in
# ST 0601, which requires it to be first (ST 0601.19, 6.4), and tag 1 in ST 1002.
_STAMPED_SET = re.compile(
    rb"(\x06\x0e\x2b\x34\x02\x0b.{10})(?:[\x00-\x7f]|\x81.|\x82..|\x83...|\x84....)[\x01\x02]\x08(.{8})",
    re.DOTALL,
)

TimedBytes = tuple[float, bytes]  # seconds from the start of the stream, and what to send then


def once(path: str, as_captured: bool = True) -> Iterator[TimedBytes]:
    """Plays a recording once. Of a capture, it plays only the first media flow.

    With `as_captured`, that flow is sent datagram for datagram. Otherwise its RTP is reordered,
    repaired by FEC and taken off, for a link that adds framing of its own.
    """
    recording = Recording(path)
    if as_captured:
        return _first_flow(iter(recording))
    return _without_rtp(_first_flow(recording.with_fec()))


def looped(path: str, as_captured: bool = True) -> Iterator[TimedBytes]:
    """Plays a recording as `once` does, but round after round, unless it holds nothing."""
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


def _first_flow(items: Iterator[bytes | CapturedDatagram | Fault]) -> Iterator[TimedBytes]:
    """Yields a byte stream paced by its time stamps, or a capture's first flow by capture time."""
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


def _without_rtp(timed: Iterator[TimedBytes]) -> Iterator[TimedBytes]:
    """Yields the RTP payloads in order and repaired. A stream without RTP passes unchanged."""
    options, seconds = Options(), 0.0
    if (first := next(timed, None)) is None:
        return
    timed = itertools.chain([first], timed)
    if rtp.parse(first[1]) is None:
        yield from timed
        return
    depacketizer = RtpDepacketizer(options.rtp_window, options.rtp_wait_s)
    for seconds, datagram in timed:
        media = depacketizer.separate_media([datagram], plain_works=False, now=seconds)
        items: Iterable[bytes | Fault] = media
        if depacketizer.detect(media, plain_works=False):
            expired = depacketizer.jitter_buffer.expire(seconds)
            items = [*expired, *depacketizer.feed(media, seconds)]
        yield from ((seconds, item) for item in items if isinstance(item, bytes))
    items = depacketizer.jitter_buffer.restart()  # releases what it still holds
    yield from ((seconds, item) for item in items if isinstance(item, bytes))


def cut_into_datagrams(data: bytes, seconds: float) -> Iterator[TimedBytes]:
    """Cuts `data` into datagrams that are all due at `seconds`."""
    return ((seconds, data[at : at + DATAGRAM_BYTES]) for at in range(0, len(data), DATAGRAM_BYTES))


def timed_datagrams(chunks: Iterable[bytes]) -> Iterator[TimedBytes]:
    """Cuts MPEG-TS or bare KLV into datagrams, timed by the stream's own time stamps.

    Pieces that are due together share datagrams, so only the last datagram of each time is short.
    """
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
            yield from cut_into_datagrams(waiting[:whole], seconds)
            waiting = waiting[whole:]
        yield from cut_into_datagrams(waiting, seconds)


def _klv_pieces(chunks: Iterable[bytes]) -> Iterator[TimedBytes]:
    """Splits bare KLV before each set with a time stamp, and yields each piece with its time."""
    clock = StreamClock()
    for chunk in chunks:
        at = 0
        for match in _STAMPED_SET.finditer(chunk):
            yield clock.seconds, chunk[at : match.start()]
            at = match.start()
            clock.advance(match[1], int.from_bytes(match[2]) / 1e6)
        yield clock.seconds, chunk[at:]


def _transport_pieces(chunks: Iterable[bytes]) -> Iterator[TimedBytes]:
    """Splits MPEG-TS at each payload unit start, and yields each piece with its time."""
    clock, framer = StreamClock(), Framer()
    for chunk in itertools.chain(chunks, [b""]):
        for packets in framer.feed(chunk, final=not chunk):
            if isinstance(packets, Fault):
                continue
            at = 0
            for start in (packets[:, 1] & _PAYLOAD_UNIT_START).nonzero()[0].tolist():
                yield clock.seconds, packets[at:start].tobytes()
                at = start
                _advance_by_packet(clock, packets[start].tobytes())
            yield clock.seconds, packets[at:].tobytes()


def _advance_by_packet(clock: StreamClock, packet: bytes) -> None:
    """Advances the clock by the time stamp in the first TS packet of a PES packet, if it has one.

    The DTS is preferred, since B-frames put the PTS out of order. Asynchronous KLV may have
    neither.
    """
    pid = int.from_bytes(packet[1:3]) & NULL_PID
    # After the header's four bytes, an adaptation field begins with its own length.
    payload_at = 5 + packet[4] if packet[3] & _HAS_ADAPTATION_FIELD else 4
    header, payload = pes.PesReader().feed(packet[payload_at:], True)
    if header and header.pts is not None:
        clock.advance(pid, (header.pts if header.dts is None else header.dts) / pes.CLOCK_HZ)
    elif match := _STAMPED_SET.search(payload):
        clock.advance((pid, match[1]), int.from_bytes(match[2]) / 1e6)


@dataclass(slots=True)
class _SequenceCounter:
    """The offset that continues one RTP sequence or TS continuity counter into the next round."""

    modulus: int
    first: int
    highest: int
    shift: int = 0

    def renumber(self, number: int) -> int:
        # RTP may have been captured out of order. A continuity counter's four bits cannot tell
        # that from a gap, so its latest value counts as the highest.
        if self.modulus == 16 or rtp.distance(number, self.highest) > 0:
            self.highest = number
        return (number + self.shift) % self.modulus

    def start_round(self) -> None:
        self.shift += self.highest + 1 - self.first
        self.highest = self.first


class LoopRenumberer:
    """Rewrites a looped recording's RTP and TS headers, so that each round continues the last.

    A counter is shifted by one offset for a whole round, so the recording's own gaps and duplicates
    stay in it. There is one counter for each PID, and one for each RTP SSRC and payload type.
    """

    def __init__(self) -> None:
        self.has_seen_fec = False
        self._counters: dict[Hashable, _SequenceCounter] = {}
        self._timestamp_offset = 0
        self._is_rtp = True  # false for good after one datagram that is not: KLV can mimic RTP

    def start_round(self, seconds: float) -> None:
        """Begins the next round, `seconds` after the first one began."""
        self._timestamp_offset = round(seconds * pes.CLOCK_HZ)
        for counter in self._counters.values():
            counter.start_round()

    def renumber(self, datagram: bytes) -> bytes | None:
        """Returns the datagram as this round must send it, or None to leave it out.

        Recorded FEC is left out after the first round: it is the XOR of datagrams that have
        since been rewritten.
        """
        if self._is_rtp and fec.parse(datagram):
            self.has_seen_fec = True
            return None if self._timestamp_offset else datagram
        data, start, end = bytearray(datagram), 0, len(datagram)
        packet = rtp.parse(datagram) if self._is_rtp else None
        self._is_rtp = packet is not None
        if packet and packet.payload_type not in _RTCP_TYPES:
            # The RTP header has its sequence number in bytes 2 and 3, and its time stamp in 4 to 7.
            series = (packet.ssrc, packet.payload_type)
            data[2:4] = self._renumber_counter(series, packet.sequence, 2**16).to_bytes(2)
            data[4:8] = ((int.from_bytes(data[4:8]) + self._timestamp_offset) % 2**32).to_bytes(4)
            end -= datagram[-1] if datagram[0] & rtp.PADDING else 0  # the last byte counts it
            start = end - len(packet.payload)
        if is_whole_packets(datagram[start:end]):
            for at in range(start, end, PACKET_BYTES):
                pid, flags = int.from_bytes(data[at + 1 : at + 3]) & NULL_PID, data[at + 3]
                # A packet without payload only repeats the count, so it cannot start a counter.
                if pid != NULL_PID and (flags & _HAS_PAYLOAD or pid in self._counters):
                    count = self._renumber_counter(pid, flags & _CONTINUITY_COUNTER, 16)
                    data[at + 3] = flags & ~_CONTINUITY_COUNTER | count
        return bytes(data)

    def _renumber_counter(self, series: Hashable, number: int, modulus: int) -> int:
        if series not in self._counters:
            if len(self._counters) >= _MAX_COUNTERS:
                return number
            self._counters[series] = _SequenceCounter(modulus, number, number)
        return self._counters[series].renumber(number)
