"""Renumbers a recording's datagrams, so that each round of a loop continues the one before."""

from collections.abc import Hashable
from dataclasses import dataclass

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.mpegts import pes
from rangefeed.codecs.mpegts.framing import NULL_PID, PACKET_BYTES, SYNC

_RTCP_TYPES = range(72, 77)  # RFC 5761: these are not numbered
_MAX_COUNTERS = 2**14


@dataclass(slots=True)
class _Counter:
    period: int
    first: int
    highest: int
    shift: int = 0

    def renumber(self, number: int) -> int:
        # RTP may have been captured out of order. Four bits cannot tell that from a gap.
        if self.period == 16 or rtp.distance(number, self.highest) > 0:
            self.highest = number
        return (number + self.shift) % self.period

    def start_round(self) -> None:
        self.shift += self.highest + 1 - self.first
        self.highest = self.first


class Splicer:
    """Each counter is shifted as a whole, so the recording's own gaps and repeats stay in it."""

    def __init__(self) -> None:
        self.has_met_parity = False
        self._counters: dict[Hashable, _Counter] = {}
        self._ticks = 0
        self._is_rtp = True  # until a datagram is not: a piece of bare KLV may look like RTP

    def start_round(self, seconds: float) -> None:
        """`seconds` is the time since the first round began."""
        self._ticks = round(seconds * pes.CLOCK_HZ)
        for counter in self._counters.values():
            counter.start_round()

    def renumber(self, datagram: bytes) -> bytes | None:
        """None for parity after the first round: it is the sum of datagrams that have changed."""
        if self._is_rtp and fec.parse(datagram):
            self.has_met_parity = True
            return None if self._ticks else datagram
        data, start, end = bytearray(datagram), 0, len(datagram)
        if packet := self._rtp_packet(datagram):
            series = (packet.ssrc, packet.payload_type)
            data[2:4] = self._next(series, packet.sequence, 2**16).to_bytes(2)
            data[4:8] = ((int.from_bytes(data[4:8]) + self._ticks) % 2**32).to_bytes(4)
            end -= datagram[-1] if datagram[0] & 0x20 else 0
            start = end - len(packet.payload)
        starts = range(start, end, PACKET_BYTES)
        if (end - start) % PACKET_BYTES == 0 and all(data[at] == SYNC for at in starts):
            for at in starts:
                pid, flags = int.from_bytes(data[at + 1 : at + 3]) & NULL_PID, data[at + 3]
                # A packet without payload repeats the count, so it cannot start one.
                if pid != NULL_PID and (flags & 0x10 or pid in self._counters):
                    data[at + 3] = flags & 0xF0 | self._next(pid, flags & 0x0F, 16)
        return bytes(data)

    def _rtp_packet(self, datagram: bytes) -> rtp.RtpPacket | None:
        packet = rtp.parse(datagram) if self._is_rtp else None
        self._is_rtp = packet is not None
        return packet if packet and packet.payload_type not in _RTCP_TYPES else None

    def _next(self, series: Hashable, number: int, period: int) -> int:
        if series not in self._counters:
            if len(self._counters) >= _MAX_COUNTERS:
                return number
            self._counters[series] = _Counter(period, number, number)
        return self._counters[series].renumber(number)
