"""Recognises RTP in a source's datagrams, and takes it off.

Nothing says whether a source sends RTP, and a sender may change. So each batch of datagrams goes
through three steps:

1. `separate_media` takes out RTCP, and hands FEC parity to the FEC decoder.
2. `detect` says whether the rest is RTP. If it is not, the caller uses the datagrams as they are.
3. `feed` passes the packets through the jitter buffer, and yields their payloads in order.

Once RTP is recognised, the depacketizer stays active until a datagram starts with a TS sync byte
or a KLV key, or until three in a row are not RTP.
"""

from collections.abc import Iterator, Sequence

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.klv import KEY_PREFIX
from rangefeed.codecs.mpegts.framing import PACKET_BYTES, SYNC
from rangefeed.pipeline.ingest.jitter_buffer import JitterBuffer

MEDIA_STARTS = (bytes([SYNC]), KEY_PREFIX)
_USUAL_HEADER = bytes([rtp.VERSION_2, rtp.MPEG_TS])
_MAX_STEP = 2048  # sequence numbers; two packets closer than this may be of one stream
_MAX_NON_RTP_RUN = 2  # datagrams


def carries_media(packet: rtp.RtpPacket) -> bool:
    """Whether an RTP packet holds TS packets or KLV, by its payload or by its payload type."""
    is_ts = len(packet.payload) % PACKET_BYTES == 0 and packet.payload.startswith(bytes([SYNC]))
    return is_ts or packet.payload_type == rtp.MPEG_TS or packet.payload.startswith(KEY_PREFIX)


class RtpDepacketizer:
    """Detects RTP in one source, and turns its packets into payloads, in order and repaired.

    `plain_works` tells its methods that the source is being read successfully without RTP.
    """

    def __init__(self, window: int, wait_s: float) -> None:
        self.jitter_buffer = JitterBuffer(window, wait_s)
        self.fec_decoder = self.jitter_buffer.fec_decoder
        self.active = False
        self._previous: rtp.RtpPacket | None = None  # the last one tried while not active
        self._non_rtp_run = 0

    def separate_media(
        self, datagrams: Sequence[bytes], plain_works: bool, now: float
    ) -> Sequence[bytes]:
        """Returns the datagrams that are neither RTCP nor FEC, and stores the FEC.

        While the source is being read without RTP, all are returned, since data can resemble both.
        """
        if plain_works and not self.active:
            return datagrams
        media = []
        for datagram in datagrams:
            if datagram.startswith(_USUAL_HEADER):  # spares most datagrams the parsing
                media.append(datagram)
            elif parity := fec.parse(datagram):
                self.fec_decoder.add(parity, now)
            elif not rtp.is_rtcp(datagram):
                media.append(datagram)
        return media

    def detect(self, datagrams: Sequence[bytes], plain_works: bool) -> bool:
        """Whether the source sends RTP, judged by a batch's first two datagrams if not yet known.

        Plain data can look like an RTP header, so it takes two of three signs: the sequence number
        is near that of the packet before, the packet carries media, or `plain_works` is false.
        """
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
            self.active |= in_sequence + carries_media(packet) + (not plain_works) >= 2
        return self.active

    def feed(self, datagrams: Sequence[bytes], now: float) -> Iterator[bytes | Fault]:
        """Yields the payloads that a batch releases, or its datagrams as they are if RTP ends."""
        for index, datagram in enumerate(datagrams):
            packet = rtp.parse(datagram)
            self._non_rtp_run = 0 if packet else self._non_rtp_run + 1
            if packet:
                yield from self.jitter_buffer.add(packet, now)
            elif datagram.startswith(MEDIA_STARTS) or self._non_rtp_run > _MAX_NON_RTP_RUN:
                self.active = False
                yield from self.jitter_buffer.restart()
                yield from datagrams[index:]
                return
            else:
                yield Fault(Reason.UNRECOGNISED, "a datagram in an RTP stream is not RTP")
        yield from self.jitter_buffer.end_batch(now)
