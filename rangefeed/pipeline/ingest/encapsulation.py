"""Tells from the bytes alone how a sender wraps its KLV."""

import re
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import KEY_PREFIX, Buffer
from rangefeed.codecs.mpegts import framing
from rangefeed.pipeline.ingest.fec_decoder import FecDecoder
from rangefeed.pipeline.ingest.jitter_buffer import JitterBuffer

# A verdict on a key waits for this many bytes behind it.
PROBE_BYTES = framing.LOOKAHEAD + framing.PACKET_BYTES
_MEDIA_STARTS = (bytes([framing.SYNC]), KEY_PREFIX)
_PLAIN_RTP = bytes([0x80, rtp.MPEG_TS])
_FOUR_SYNCS = re.compile(rb"G(?:(?:.{187}G){3}|(?:.{191}G){3}|(?:.{203}G){3})", re.S)
_MAX_STEP = 2048  # in sequence numbers, from one batch to the next
_MAX_NON_RTP_RUN = 2  # datagrams in a row that are not RTP


class Encapsulation(StrEnum):
    TS = "MPEG-TS"
    KLV = "bare KLV"


def sniff(data: bytes, keys: Iterable[bytes], final: bool) -> Encapsulation | None:
    """None while it cannot be told. A key with TS packets around it belongs to the TS."""
    found = [0] if data.startswith(KEY_PREFIX) else [data.find(key) for key in keys]
    key_at = min((at for at in found if at >= 0), default=None)
    window = data if key_at is None else data[: key_at + PROBE_BYTES]
    at = 0
    while isinstance(lock := framing.find_lock(window, at, final), framing.SyncLock):
        if lock.evidence:
            return Encapsulation.TS
        at = lock.at + framing.LOOKAHEAD
    if key_at is not None and (key_at == 0 or final or len(data) - key_at >= PROBE_BYTES):
        return Encapsulation.KLV
    return None


def starts_transport(data: Buffer) -> bool | None:
    """Whether TS packets begin about here; None if it looks so, but too little has come to tell."""
    head = bytes(data[: 2 * PROBE_BYTES])
    if _FOUR_SYNCS.search(head, 0, PROBE_BYTES) and sniff(head, (), False) is Encapsulation.TS:
        return True
    syncs = set(head.lstrip(b"\x00\xff")[:: framing.PACKET_BYTES])
    return None if len(head) < 2 * PROBE_BYTES and syncs == {framing.SYNC} else False


def without_cut_packet(datagram: bytes) -> bytes:
    """Of a datagram whose end is missing. Half a TS packet would take its rest from the next."""
    payload = packet.payload if (packet := rtp.parse(datagram)) else datagram
    if not payload.startswith(bytes([framing.SYNC])):
        return datagram
    return datagram[: len(datagram) - len(payload) % framing.PACKET_BYTES]


def _is_rtcp_or_fec(datagram: bytes) -> bool:
    return rtp.is_rtcp(datagram) or fec.parse(datagram) is not None


def _carries_media(packet: rtp.RtpPacket | None) -> bool:
    if packet is None:
        return False
    whole = len(packet.payload) % framing.PACKET_BYTES == 0
    starts_ts = whole and packet.payload.startswith(bytes([framing.SYNC]))
    return starts_ts or packet.payload_type == rtp.MPEG_TS or packet.payload.startswith(KEY_PREFIX)


def could_be_media(datagram: bytes) -> bool:
    """Whether a flow in a capture deserves a closer look."""
    return not _is_rtcp_or_fec(datagram) and (
        datagram.startswith(_MEDIA_STARTS)
        or KEY_PREFIX in datagram
        or sniff(datagram, (), final=True) is not None
        or _carries_media(rtp.parse(datagram))
    )


class RtpDepacketizer:
    """Takes RTP off datagrams that have it, in order and repaired; passes others through."""

    def __init__(self, window: int, wait_s: float) -> None:
        self.fec_decoder = FecDecoder()
        self.jitter_buffer = JitterBuffer(window, wait_s, self.fec_decoder)
        self.active = False
        self._previous: rtp.RtpPacket | None = None
        self._non_rtp_run = 0

    def media(self, datagrams: Sequence[bytes], plain_works: bool, now: float) -> Sequence[bytes]:
        """Takes out RTCP and FEC. Amid a plain stream that works, what looks like them is data."""
        if plain_works and not self.active:
            return datagrams
        media = []
        for datagram in datagrams:
            if datagram.startswith(_PLAIN_RTP):
                media.append(datagram)
            elif parity := fec.parse(datagram):
                self.fec_decoder.add(parity, now)
            elif not rtp.is_rtcp(datagram):
                media.append(datagram)
        return media

    def applies(self, datagrams: Sequence[bytes], plain_works: bool) -> bool:
        """Plain data can look like RTP, so it takes two of three signs."""
        for datagram in () if self.active else datagrams[:2]:
            previous, packet = self._previous, rtp.parse(datagram)
            self._previous = packet
            if packet is None:
                continue
            in_sequence = (
                previous is not None
                and (packet.ssrc, packet.payload_type) == (previous.ssrc, previous.payload_type)
                and 0 < abs(rtp.distance(packet.sequence, previous.sequence)) < _MAX_STEP
            )
            self.active |= in_sequence + _carries_media(packet) + (not plain_works) >= 2
        return self.active

    def feed(self, datagrams: Sequence[bytes], now: float) -> Iterator[bytes | Fault]:
        for index, datagram in enumerate(datagrams):
            packet = rtp.parse(datagram)
            self._non_rtp_run = 0 if packet else self._non_rtp_run + 1
            if packet:
                yield from self.jitter_buffer.add(packet, now)
            elif datagram.startswith(_MEDIA_STARTS) or self._non_rtp_run > _MAX_NON_RTP_RUN:
                self.active = False
                yield from self.jitter_buffer.restart()
                yield from datagrams[index:]
                return
            else:
                yield Fault(Reason.UNRECOGNISED, "a datagram in an RTP stream is not RTP")
        yield from self.jitter_buffer.end_batch(now)
