"""Receives or sends a byte stream over TCP, as the caller or as the listener.

A listener serves one caller at a time. Another is accepted only when that one has closed or gone
quiet, so a sender that restarts gets back in, and a second sender cannot displace a live one.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Iterable

from rangefeed.config.link_urls import TcpUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.config.urls import Address
from rangefeed.files.playback import cut_into_datagrams
from rangefeed.service.links import hosts
from rangefeed.service.links.link import BATCH_BYTES, CONNECT_TIMEOUT_S, Batch, Link, describe_error

_CHECK_S = 0.05
_READ_BYTES = 188 * 1024  # a whole number of TS packets
# A peer that lost power sends no FIN. TCP's keepalive probes find it gone, or restarted.
_KEEPALIVE_OPTIONS = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 8}


def _enable_keepalive(sock: socket.socket) -> socket.socket:
    """Makes the socket non-blocking, turns its keepalive probes on, and returns it."""
    sock.setblocking(False)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE_OPTIONS.items():
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return sock


async def connect(address: Address) -> socket.socket:
    """Returns a non-blocking socket that is connected to the address."""
    family, target = hosts.look_up(await hosts.resolve(address))
    with contextlib.ExitStack() as on_failure:
        sock = _enable_keepalive(on_failure.enter_context(socket.socket(family)))
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            await asyncio.get_running_loop().sock_connect(sock, target)
        # A socket can connect to itself, if it calls a closed local port and is given that port.
        if sock.getsockname() == sock.getpeername():
            raise ConnectionRefusedError("Connection refused")
        on_failure.pop_all()
    return sock


def _listen(address: Address) -> socket.socket:
    family, local = hosts.look_up(address)
    return socket.create_server(local, family=family, backlog=2)


class TcpLink(Link[TcpUrl]):
    """Receives a source over one TCP connection at a time."""

    def __init__(self, url: TcpUrl, options: SourceOptions) -> None:
        super().__init__(url, options)
        self._listener: socket.socket | None = None
        self._peer: socket.socket | None = None
        self._close_reason = ""

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        chunks, size = list[bytes](), 0
        while self._peer and size < enough_bytes:
            try:
                if not (chunk := self._peer.recv(_READ_BYTES)):
                    raise OSError("the peer has hung up")
            except BlockingIOError:
                break
            except OSError as error:
                self._close_reason = describe_error(error)
                self._replace_peer(None)
            else:
                chunks.append(chunk)
                size += len(chunk)
        # The stream is cut to the size of datagrams, since `--record` stores UDP datagrams.
        pieces = [piece for _, piece in cut_into_datagrams(b"".join(chunks), 0)]
        return self._count_batch(pieces, size < enough_bytes)

    def close(self) -> None:
        self._replace_peer(None)
        if self._listener:
            self._listener.close()
            self._listener = None

    async def _bind(self) -> None:
        if self.url.listens and not self._listener:
            self._listener = _listen(await hosts.resolve(self.url.address))
            self._listener.setblocking(False)
            self._set_port(self._listener.getsockname()[1])
            self._set_down("no caller has connected")

    async def _connect_and_monitor(self) -> None:
        if not self._listener:
            self._replace_peer(await connect(self.url.address))
        while self._peer or self._listener:
            if self._listener and (not self._peer or self._is_quiet):
                self._accept(self._listener)
            await asyncio.sleep(_CHECK_S)
            if self._close_reason and not self._peer:
                self._set_down(self._close_reason)
        raise OSError(self._close_reason)

    def _accept(self, listener: socket.socket) -> None:
        """Accepts a waiting caller, if there is one and `allow_senders` admits it."""
        with contextlib.suppress(BlockingIOError, ConnectionError):
            caller, (host, *_) = listener.accept()
            if hosts.is_allowed(host, self._options.allow_senders):
                self._replace_peer(_enable_keepalive(caller))
                return
            caller.close()
            self.traffic.refused += 1
            self._close_reason = f"a caller at {host} was turned away: it is not in allow_senders"

    def _replace_peer(self, peer: socket.socket | None) -> None:
        self._set_sockets(filter(None, [peer]))
        if self._peer:
            self._peer.close()
        self._peer = peer
        if peer:
            self._mark_up()


def send_datagrams(datagrams: Iterable[bytes], url: TcpUrl, stop: threading.Event) -> int:
    """Connects or waits for a caller, then writes the datagrams. Returns how many it wrote."""
    peer, count = None, 0
    if url.listens:
        with _listen(url.address) as listener:
            listener.settimeout(_CHECK_S)
            while not (peer or stop.is_set()):
                with contextlib.suppress(TimeoutError):
                    peer = listener.accept()[0]
    else:
        peer = socket.create_connection((url.address.host, url.address.port), CONNECT_TIMEOUT_S)
    if peer:
        with peer:
            peer.settimeout(None)
            for datagram in datagrams:
                peer.sendall(datagram)
                count += 1
    return count
