"""Receives a source from an RTSP server. Its RTP goes to the pipeline untouched, as from any link.

The packets come by one of two transports. The URL may choose one. Otherwise the first is tried, and
then the second if the server does not support the first:

- Interleaved in the RTSP connection. They are queued here until `read`. When the queue exceeds
  `receive_buffer`, the connection is no longer read, so TCP slows the server and we drop nothing.
- Over UDP, to a pair of ports. The RTP port is read like any UDP source, and RTCP is not read.
"""

import asyncio
import contextlib
import ipaddress
import re
import time
from collections import deque

from rangefeed.config.link_urls import RtspUrl, UdpUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.config.urls import Address
from rangefeed.service.links import tcp
from rangefeed.service.links.link import BATCH_BYTES, Batch, Link
from rangefeed.service.links.rtsp.session import RtspSession, RtspStatusError
from rangefeed.service.links.udp.receiver import UdpReceiver

_CHECK_S = 0.1
_SILENCE_S = 10.0  # a server may keep a session whose stream has ended
_UNSUPPORTED_TRANSPORT = 461  # the status of a response to SETUP
_PORT_TRIES = 32
_PACKET_OVERHEAD = 64  # bytes, so that empty packets count against the bound too
_EMPTY_RTP = b"\x80" + bytes(11)  # a header of version 2, and nothing else


class RtspLink(Link[RtspUrl]):
    """Is in charge of one RTSP session at a time, and of the RTP packets that it delivers."""

    def __init__(self, url: RtspUrl, options: SourceOptions) -> None:
        super().__init__(url, options)
        self._session: RtspSession | None = None
        self._receivers: list[UdpReceiver] = []  # over UDP: for RTP, and for RTCP that is not read
        self._channel: int | None = None  # over TCP: the interleaved channel of the RTP
        self._packets: deque[bytes] = deque()
        self._queued_bytes = 0
        self._paused: asyncio.Transport | None = None  # while the queue is full

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        if self._receivers:
            batch = self._receivers[0].read(False, enough_bytes)
            self._last_heard = batch.arrived if batch.datagrams else self._last_heard
            return batch
        packets, left = list[bytes](), self._queued_bytes - enough_bytes
        while self._packets and self._queued_bytes > left:
            packets.append(self._packets.popleft())
            self._queued_bytes -= len(packets[-1]) + _PACKET_OVERHEAD
        if self._paused and self._queued_bytes < self._options.receive_buffer:
            self._paused.resume_reading()
            self._paused = None
        return self._count_batch(packets, not self._packets)

    def close(self) -> None:
        super().close()
        for receiver in self._receivers:
            receiver.close()
        self._receivers, self._channel = [], None

    def _on_packet(self, channel: int, packet: bytes) -> None:
        """Queues an interleaved packet, if it is on the RTP channel."""
        if channel == self._channel and self._session:
            self._packets.append(packet)
            self._queued_bytes += len(packet) + _PACKET_OVERHEAD
            self.wake.set()
            if self._queued_bytes > self._options.receive_buffer:
                self._paused = self._session.transport
                self._paused.pause_reading()

    async def _connect_and_monitor(self) -> None:
        sock = await tcp.connect(self.url.address)
        local_host, server_host = sock.getsockname()[0], sock.getpeername()[0]
        self._session = session = RtspSession(self.url, self._on_packet)
        try:
            await session.describe(sock)
            for transport in self.url.transports:
                try:
                    if transport == "tcp":
                        await self._setup_interleaved(session)
                    else:
                        await self._setup_udp(session, local_host, server_host)
                    break
                except RtspStatusError as error:
                    is_last = transport == self.url.transports[-1]
                    if is_last or error.status != _UNSUPPORTED_TRANSPORT:
                        raise
            await session.play()
            self._mark_up()
            await self._monitor(session)
        finally:
            self._session = self._paused = None
            await session.teardown()

    async def _setup_interleaved(self, session: RtspSession) -> None:
        chosen = await session.setup("RTP/AVP/TCP;unicast;interleaved=0-1")
        found = re.search(r"interleaved=(\d{1,9})", chosen)
        self._channel = int(found[1]) if found else 0

    async def _setup_udp(self, session: RtspSession, local_host: str, server_host: str) -> None:
        self._receivers = self._open_port_pair(local_host, server_host)
        media = self._receivers[0]
        self.buffer_bytes, port = media.buffer_bytes, media.address.port
        self._set_sockets([media.socket])
        chosen = await session.setup(f"RTP/AVP;unicast;client_port={port}-{port + 1}")
        if found := re.search(r"server_port=(\d{1,9})", chosen):
            with contextlib.suppress(OSError, OverflowError):  # opens the way back through a NAT
                media.socket.sendto(_EMPTY_RTP, (server_host, int(found[1])))

    def _open_port_pair(self, local_host: str, server_host: str) -> list[UdpReceiver]:
        """Opens an even port for RTP and the next one for RTCP.

        Only the server may send RTP there, unless `allow_senders` says otherwise.
        """
        server = ipaddress.ip_network(server_host.partition("%")[0])
        allowed = self._options.allow_senders or [server]
        for _ in range(_PORT_TRIES):
            url = UdpUrl(Address(local_host, 0))
            media = UdpReceiver(url, self._options.receive_buffer, allowed, self.traffic)
            with contextlib.suppress(OSError):
                if (port := media.address.port) % 2 == 0:
                    return [media, UdpReceiver(UdpUrl(Address(local_host, port + 1)), 1)]
            media.close()
        raise OSError("there is no pair of free UDP ports")

    async def _monitor(self, session: RtspSession) -> None:
        """Sends keep-alives, and raises when the connection closes or the stream falls silent."""
        kept_alive_at = time.monotonic()
        while True:
            await asyncio.sleep(_CHECK_S)
            session.check()
            for receiver in self._receivers:
                receiver.count_drops()
            if time.monotonic() - self._last_heard > _SILENCE_S:
                hint = "; if a firewall stops UDP, use rtsp_transport=tcp" * bool(self._receivers)
                raise OSError(f"the server has sent nothing for {_SILENCE_S:.0f} s{hint}")
            if time.monotonic() - kept_alive_at > session.timeout_s / 3:
                kept_alive_at = time.monotonic()
                await session.keep_alive()
