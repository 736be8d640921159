"""Runs a real SRT connection through a relay that delays and loses datagrams, both ways."""

import asyncio
import multiprocessing
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from rangefeed.config import link_urls
from rangefeed.config.settings import SourceOptions
from rangefeed.service.links import sending
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.udp.sockets import set_receive_buffer

BITS_PER_S, LATENCY_MS, ROUND_TRIP_S = 30e6, 1000, 0.05
_NULL_DATAGRAM = (b"G\x1f\xff\x10" + bytes(184)) * 7
_IN_ONE_GO = 16  # datagrams

Loses = Callable[[], bool]


def _relay(sock: socket.socket, listener: tuple[str, int], forth: Loses, back: Loses) -> None:
    on_the_way: deque[tuple[float, bytes, tuple[str, int]]] = deque()
    caller = None
    while True:
        if select.select([sock], [], [], 0.002)[0]:
            datagram, sender = sock.recvfrom(2048)
            is_back = sender == listener
            caller = caller if is_back else sender
            if not (back if is_back else forth)():
                due = time.monotonic() + ROUND_TRIP_S / 2
                on_the_way.append((due, datagram, caller if is_back else listener))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            sock.sendto(*on_the_way.popleft()[1:])


def _at_a_steady_rate(frames: Iterable[list[bytes]]) -> Iterator[tuple[float, bytes]]:
    """Yields each datagram with the time to send it.

    Null packets follow the last frame, since SRT notices a loss only when later packets arrive.
    """
    datagrams = (datagram for frame in (*frames, [_NULL_DATAGRAM] * 200) for datagram in frame)
    for index, datagram in enumerate(datagrams):
        yield index // _IN_ONE_GO * _IN_ONE_GO * 8 * len(_NULL_DATAGRAM) / BITS_PER_S, datagram


async def _receive(frames: Iterable[list[bytes]], forth: Loses, back: Loses) -> list[list[bytes]]:
    options = f"latency={LATENCY_MS}&passphrase=benchmark-only"
    link = link_for(link_urls.parse(f"srt://127.0.0.1:0?mode=listener&{options}"), SourceOptions())
    await link.claim()
    keeping, batches = asyncio.create_task(link.reconnect_loop()), []
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        set_receive_buffer(sock, 2**24)
        sock.bind(("127.0.0.1", 0))
        route = (sock, ("127.0.0.1", link.url.address.port), forth, back)
        relay = multiprocessing.get_context("fork").Process(target=_relay, args=route, daemon=True)
        relay.start()
        url = link_urls.parse(f"srt://127.0.0.1:{sock.getsockname()[1]}?{options}")
    sender = asyncio.create_task(asyncio.to_thread(sending.send, _at_a_steady_rate(frames), url))
    try:
        while not sender.done():
            batches.append(link.read().datagrams)
            await link.wait(0.01)
        await sender
    finally:
        relay.kill()
        keeping.cancel()
        link.close()
    return [*filter(None, batches)]


def over_srt(frames: Iterable[list[bytes]], forth: Loses, back: Loses) -> list[list[bytes]]:
    return asyncio.run(_receive(frames, forth, back))
