"""Sends over SRT, as a caller or as a listener that waits for one caller."""

import contextlib
import threading
import time
from collections.abc import Iterable

from rangefeed.config.link_urls import SrtUrl
from rangefeed.files.playback import cut_into_datagrams
from rangefeed.service.links.srt.library import SrtOption
from rangefeed.service.links.srt.sockets import SrtSocket

_CONNECT_TIMEOUT_S, _POLL_S = 10.0, 0.01
_LINGER_S = 0.1


def send_datagrams(datagrams: Iterable[bytes], url: SrtUrl, stop: threading.Event) -> int:
    """Connects, sends the datagrams as SRT messages, and returns how many messages it sent."""
    count = 0
    with contextlib.ExitStack() as stack:
        if (peer := _connect(url, stop, stack)) is None:
            return 0
        for datagram in datagrams:
            for _, message in cut_into_datagrams(datagram, 0):
                while not peer.send(message):
                    time.sleep(_POLL_S)
                count += 1
        # Many receivers drop what they still hold when the connection ends. So wait until all is
        # acknowledged, and then for the receiver's latency.
        while peer.is_connected and peer.get_option(SrtOption.SNDDATA) and not stop.wait(_POLL_S):
            pass
        stop.wait(peer.get_option(SrtOption.PEERLATENCY) / 1000 + _LINGER_S)
    return count


def _connect(url: SrtUrl, stop: threading.Event, stack: contextlib.ExitStack) -> SrtSocket | None:
    """Returns the connected socket, which `stack` will close, or None if `stop` is set first."""
    ours = stack.enter_context(contextlib.closing(SrtSocket()))
    ours.configure(url)
    if url.listens:
        ours.listen(url.address, lambda _, stream_id: url.stream_id.encode() in (b"", stream_id))
    else:
        ours.connect(url.address, _CONNECT_TIMEOUT_S)
    while not stop.wait(_POLL_S):
        if url.listens and (caller := ours.accept()):
            return stack.enter_context(contextlib.closing(caller))
        if not url.listens and ours.has_connected():
            return ours
    return None
