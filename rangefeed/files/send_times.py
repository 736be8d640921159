"""Cuts a recorded byte stream into datagrams, each with the time at which to send it."""

import itertools
import re
from collections.abc import Iterable, Iterator

from rangefeed.codecs.faults import Fault
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.framing import NULL_PID, PACKET_BYTES, Framer
from rangefeed.pipeline.discontinuity import StreamClock
from rangefeed.pipeline.ingest import klv_sets
from rangefeed.pipeline.ingest.encapsulation import Encapsulation, sniff

DATAGRAM_BYTES = 7 * PACKET_BYTES
_SNIFF_BYTES = 2**16
# A local set's key and length, and a time stamp as its first item (tag 1 or 2).
_STAMPED_SET = re.compile(
    rb"(\x06\x0e\x2b\x34\x02\x0b.{10})(?:[\x00-\x7f]|\x81.|\x82..|\x83...|\x84....)[\x01\x02]\x08(.{8})",
    re.DOTALL,
)

Timed = tuple[float, bytes]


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
