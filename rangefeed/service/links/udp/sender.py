"""Sends timed datagrams at their pace."""

import threading
import time
from collections.abc import Iterable

from rangefeed.config.errors import UserError
from rangefeed.config.link_urls import UdpUrl
from rangefeed.service.links.udp import sockets

# Bursts are spread to about half a gigabit, which a default socket buffer can take.
_BURST_BYTES, _BURST_S = 2**16, 0.001


def send(
    timed: Iterable[tuple[float, bytes]],
    url: UdpUrl,
    rate: float = 1.0,
    stop: threading.Event | None = None,
) -> int:
    """Sends each (seconds, datagram), `rate` times as fast as its time says; returns the count."""
    stop = stop or threading.Event()
    count = burst = 0
    start = None
    try:
        sock, target = sockets.open_sender(url)
        with sock:
            for seconds, datagram in timed:
                start = start or time.monotonic()
                wait = start + seconds / rate - time.monotonic() if rate else 0.0
                if wait > 0 or burst > _BURST_BYTES:
                    burst = 0
                    if stop.wait(max(wait, _BURST_S)):
                        break
                sock.sendto(datagram, target)
                count, burst = count + 1, burst + len(datagram)
    except OSError as error:
        raise UserError(f"cannot send to {url}: {error.strerror or error}") from None
    return count
