"""Sends datagrams as they are, or in RTP, with ST 2022-1 FEC if the URL asks for it.

`links.sending.send` is the way in: it sets the pace.
"""

import secrets
from collections.abc import Callable, Iterable, Iterator

from rangefeed.codecs import fec, rtp
from rangefeed.codecs.mpegts.pes import CLOCK_HZ
from rangefeed.config.link_urls import UdpUrl
from rangefeed.files.playback import TimedBytes, cut_into_datagrams
from rangefeed.service.links.udp import sockets


def send_datagrams(
    timed: Iterable[TimedBytes], url: UdpUrl, loses: Callable[[], bool] | None
) -> int:
    """Sends each datagram that `loses` does not drop, and returns how many it sent."""
    outgoing = _packetize(timed, url) if url.sends_rtp else ((0, data) for _, data in timed)
    sock, (host, port, *scope) = sockets.open_sender(url)
    count = 0
    with sock:
        for offset, datagram in outgoing:
            if not (loses and loses()):
                sock.sendto(datagram, (host, port + offset, *scope))
                count += 1
    return count


def _packetize(timed: Iterable[TimedBytes], url: UdpUrl) -> Iterator[tuple[int, bytes]]:
    """Yields each RTP and FEC packet as (its offset from the media port, its bytes)."""
    encoder = fec.FecEncoder(*url.fec) if url.fec else None
    # A random start tells one run from the next. With FEC the SSRC is 0, as other senders have it.
    first, ssrc = secrets.randbits(16), 0 if url.fec else secrets.randbits(32)
    pieces = (piece for seconds, data in timed for piece in cut_into_datagrams(data, seconds))
    for sequence, (seconds, payload) in enumerate(pieces, first):
        datagram = rtp.encode(payload, sequence, round(seconds * CLOCK_HZ), ssrc)
        yield from encoder.add(datagram) if encoder else [(0, datagram)]
    yield from encoder.flush() if encoder else ()
