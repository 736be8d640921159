"""Moves bytes to and from a broker, over TCP, TLS or a WebSocket, on a non-blocking socket.

An asyncio transport would not do. It reads only when the event loop turns, which busy sources put
off, and it does not tell whether the bytes that it has written are moving.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
import sys
from collections import deque

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from rangefeed.codecs.klv import Buffer
from rangefeed.config.credentials import Login
from rangefeed.config.urls import Address

_CHUNK_BYTES = 2**16  # smaller pieces are gathered into one write
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER on, for 0 s


class BrokerClosedError(ConnectionError):
    """The broker closed the connection without giving a reason."""

    def __init__(self) -> None:
        super().__init__("the broker closed the connection")


class BrokerTransport:
    """Is in charge of a TCP or TLS socket, and of the bytes that wait to be written to it.

    Only the coroutines wait. Any method may raise `OSError`.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.written_bytes = 0
        self._gathered = bytearray()  # small writes, which follow the chunks
        self._chunks: deque[memoryview] = deque()  # ready for the socket

    @property
    def is_flushed(self) -> bool:
        return not (self._gathered or self._chunks)

    def write(self, data: Buffer) -> None:
        """Queues data for `flush`. Large data is not copied, except into WebSocket frames."""
        if len(data) < _CHUNK_BYTES:
            self._gathered += data
        else:
            self._queue_gathered()
            self._queue(memoryview(data))

    def flush(self) -> None:
        """Writes as much as the socket takes."""
        self._queue_gathered()
        chunks = self._chunks
        try:
            while chunks:
                count = self.socket.send(chunks[0])
                self.written_bytes += count
                chunks[0] = chunks[0][count:]
                if not chunks[0]:
                    chunks.popleft()
        except _WOULD_BLOCK:
            pass
        except ssl.SSLEOFError:
            raise BrokerClosedError from None

    def read(self) -> bytes:
        """Returns the bytes that have arrived, which may be none."""
        try:
            if not (data := self.socket.recv(_CHUNK_BYTES)):
                raise BrokerClosedError
        except _WOULD_BLOCK:
            return b""
        if sys.platform == "linux":
            # By Nagle's algorithm, Mosquitto holds each PUBACK back until TCP has acknowledged the
            # one before, and our kernel would delay that acknowledgement for 40 ms.
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return data

    def unacked_bytes(self) -> int:
        """Returns how many bytes the peer's TCP has yet to acknowledge, or 0 if not on Linux."""
        if sys.platform != "linux":
            return 0
        import fcntl
        import termios

        return int.from_bytes(fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)), sys.byteorder)

    async def flush_and_read(self) -> bytes:
        """Takes one step of a handshake: flushes, waits until the socket is ready, and reads."""
        self.flush()
        await _wait_until_ready(self.socket, to_write=not self.is_flushed)
        return self.read()

    def close(self, discard: bool) -> None:
        """Closes the socket. `discard` resets it, so that unsent bytes do not clog a slow link."""
        if discard:
            with contextlib.suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.socket.close()
        self._chunks.clear()

    def _queue_gathered(self) -> None:
        if self._gathered:
            gathered, self._gathered = self._gathered, bytearray()
            self._queue(memoryview(gathered))

    def _queue(self, data: memoryview) -> None:
        self._chunks.append(data)


class _WebSocketTransport(BrokerTransport):
    """Carries the same bytes in binary WebSocket frames, which `websockets` makes and parses."""

    def __init__(self, sock: socket.socket, url: str) -> None:
        super().__init__(sock)
        self._protocol = ClientProtocol(parse_uri(url), subprotocols=[Subprotocol("mqtt")])

    async def upgrade(self) -> None:
        """Does the HTTP handshake that opens the WebSocket."""
        self._protocol.send_request(self._protocol.connect())
        self._take_output()
        while self._protocol.state is State.CONNECTING:
            await self.flush_and_read()

    def read(self) -> bytes:
        protocol = self._protocol
        if data := super().read():
            protocol.receive_data(data)
        if protocol.handshake_exc:
            raise ConnectionError(f"it takes no WebSocket there: {protocol.handshake_exc}")
        self._take_output()
        frames = [event for event in protocol.events_received() if isinstance(event, Frame)]
        return b"".join(f.data for f in frames if f.opcode in (Opcode.BINARY, Opcode.CONT))

    def _queue(self, data: memoryview) -> None:
        if self._protocol.state is not State.OPEN:
            raise BrokerClosedError
        for at in range(0, len(data), _CHUNK_BYTES):  # servers limit the size of a frame
            self._protocol.send_binary(bytes(data[at : at + _CHUNK_BYTES]))
        self._take_output()

    def _take_output(self) -> None:
        """Queues what `websockets` wants sent: our frames, and its own, such as pongs."""
        self._chunks.extend(memoryview(data) for data in self._protocol.data_to_send() if data)


async def _wait_until_ready(sock: socket.socket, to_write: bool) -> None:
    loop, event, descriptor = asyncio.get_running_loop(), asyncio.Event(), sock.fileno()
    (loop.add_writer if to_write else loop.add_reader)(descriptor, event.set)
    try:
        await event.wait()
    finally:
        (loop.remove_writer if to_write else loop.remove_reader)(descriptor)


async def _connect_tcp(address: Address, timeout_s: float) -> socket.socket:
    """Tries each of the host's addresses in turn, for `timeout_s` each."""
    loop, failure = asyncio.get_running_loop(), OSError("the host has no address")
    for family, kind, _, _, target in await loop.getaddrinfo(
        address.host, address.port, type=socket.SOCK_STREAM
    ):
        try:
            with contextlib.ExitStack() as on_failure:
                sock = on_failure.enter_context(socket.socket(family, kind))
                sock.setblocking(False)
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                async with asyncio.timeout(timeout_s):
                    await loop.sock_connect(sock, target)
                on_failure.pop_all()
                return sock
        except OSError as error:
            failure = error
    raise failure


async def _tls_handshake(sock: ssl.SSLSocket) -> None:
    while True:
        try:
            return sock.do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wanted:
            await _wait_until_ready(sock, to_write=isinstance(wanted, ssl.SSLWantWriteError))


async def open_transport(login: Login, timeout_s: float) -> BrokerTransport:
    """Connects to the broker, and does the TLS and WebSocket handshakes that its URL calls for."""
    url = login.url
    sock = await _connect_tcp(url.address, timeout_s)
    try:
        async with asyncio.timeout(timeout_s):
            if login.tls:
                sock = login.tls.wrap_socket(
                    sock, server_hostname=url.address.host, do_handshake_on_connect=False
                )
                await _tls_handshake(sock)
            if url.websocket_path is None:
                return BrokerTransport(sock)
            uri = f"{url.scheme}://{url.address}{url.websocket_path}"
            transport = _WebSocketTransport(sock, uri)
            await transport.upgrade()
            return transport
    except BaseException:
        sock.close()
        raise
