"""Sends timed datagrams at their pace, over UDP, RTP, SRT or TCP."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator

from rangefeed.config.errors import UserError
from rangefeed.config.link_urls import LinkUrl, SrtUrl, TcpUrl, UdpUrl
from rangefeed.files.playback import TimedBytes
from rangefeed.service.links import tcp
from rangefeed.service.links.link import describe_error
from rangefeed.service.links.srt import sender as srt
from rangefeed.service.links.udp import sender as udp

# Bursts are spread to about half a gigabit, which a default socket buffer can take.
_BURST_BYTES, _BURST_S = 2**16, 0.001


def send(
    timed: Iterable[TimedBytes],
    url: LinkUrl,
    rate: float = 1.0,
    stop: threading.Event | None = None,
    loses: Callable[[], bool] | None = None,
) -> int:
    """Sends each (seconds, datagram) at `rate` times real time. Returns the count.

    The clock starts once the peer has connected, and a `rate` of 0 ignores it. To simulate loss,
    `loses` is asked whether to drop each UDP datagram, FEC packets included.
    """
    stop = stop or threading.Event()
    paced = _paced(timed, rate, stop)
    try:
        if isinstance(url, UdpUrl):
            return udp.send_datagrams(paced, url, loses)
        if isinstance(url, SrtUrl):
            return srt.send_datagrams((datagram for _, datagram in paced), url, stop)
        if isinstance(url, TcpUrl):
            return tcp.send_datagrams((datagram for _, datagram in paced), url, stop)
    except OSError as error:
        if error.filename:  # the input file has failed, and not the link
            raise
        raise UserError(f"cannot send to {url}: {describe_error(error)}") from None
    raise UserError(f"cannot send to {url}: use udp://, rtp://, srt:// or tcp://")


def _paced(timed: Iterable[TimedBytes], rate: float, stop: threading.Event) -> Iterator[TimedBytes]:
    """Yields each datagram when it is due, until `stop` is set."""
    start, burst = None, 0
    for seconds, datagram in timed:
        start = start or time.monotonic()
        wait = start + seconds / rate - time.monotonic() if rate else 0.0
        if wait > 0 or burst > _BURST_BYTES:
            burst = 0
            if stop.wait(max(wait, _BURST_S)):
                return
        yield seconds, datagram
        burst += len(datagram)
