"""Sends to an SRT listener, or waits for a caller and sends to that."""

import contextlib
import threading
import time
from collections.abc import Iterable

from rangefeed.config.link_urls import SrtUrl
from rangefeed.files.send_times import cut
from rangefeed.service.links.srt.library import Option
from rangefeed.service.links.srt.sockets import Socket

_CALL_S, _POLL_S = 10.0, 0.01
_LAST_WORDS_S = 0.1


def emit(datagrams: Iterable[bytes], url: SrtUrl, stop: threading.Event) -> int:
    count = 0
    with contextlib.ExitStack() as stack:
        if (peer := _connect(url, stop, stack)) is None:
            return 0
        for datagram in datagrams:
            for _, message in cut(datagram, 0):
                while not peer.send(message):
                    time.sleep(_POLL_S)
                count += 1
        # Many receivers drop what they still hold back when the connection ends.
        while peer.is_connected and peer.number(Option.SNDDATA) and not stop.wait(_POLL_S):
            pass
        stop.wait(peer.number(Option.PEERLATENCY) / 1000 + _LAST_WORDS_S)
    return count


def _connect(url: SrtUrl, stop: threading.Event, stack: contextlib.ExitStack) -> Socket | None:
    ours = stack.enter_context(contextlib.closing(Socket()))
    ours.configure(url)
    if url.listens:
        ours.listen(url.address, lambda _, stream_id: url.stream_id.encode() in (b"", stream_id))
    else:
        ours.call(url.address, _CALL_S)
    while not stop.wait(_POLL_S):
        if url.listens and (caller := ours.accept()):
            return stack.enter_context(contextlib.closing(caller))
        if not url.listens and ours.is_answered():
            return ours
    return None
