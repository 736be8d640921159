"""An RTSP source. Its RTP goes to the pipeline as it comes, like that of any other link."""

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
from rangefeed.service.links.rtsp.session import RtspStatusError, Session
from rangefeed.service.links.udp.receiver import Receiver

_LOOK_S = 0.1
_SILENCE_S = 10.0  # a server may keep a session whose stream has ended
_UNSUPPORTED_TRANSPORT = 461
_PORT_TRIES = 32
_PACKET_OVERHEAD = 64
_EMPTY_RTP = b"\x80" + bytes(11)


class RtspLink(Link[RtspUrl]):
    def __init__(self, url: RtspUrl, options: SourceOptions) -> None:
        super().__init__(url, options)
        self._session: Session | None = None
        self._receivers: list[Receiver] = []  # over UDP: for RTP, and for RTCP that is not read
        self._channel: int | None = None  # over TCP
        self._packets: deque[bytes] = deque()
        self._queued_bytes = 0
        self._paused: asyncio.Transport | None = None  # while the queue is full

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        if self._receivers:
            batch = self._receivers[0].read(False, enough_bytes)
            self._heard = batch.arrived if batch.datagrams else self._heard
            return batch
        packets, left = list[bytes](), self._queued_bytes - enough_bytes
        while self._packets and self._queued_bytes > left:
            packets.append(self._packets.popleft())
            self._queued_bytes -= len(packets[-1]) + _PACKET_OVERHEAD
        if self._paused and self._queued_bytes < self._options.receive_buffer:
            self._paused.resume_reading()
            self._paused = None
        return self._counted(packets, not self._packets)

    def close(self) -> None:
        super().close()
        for receiver in self._receivers:
            receiver.close()
        self._receivers, self._channel = [], None

    def _on_packet(self, channel: int, packet: bytes) -> None:
        if channel == self._channel and self._session:
            self._packets.append(packet)
            self._queued_bytes += len(packet) + _PACKET_OVERHEAD
            self.wake.set()
            if self._queued_bytes > self._options.receive_buffer:
                self._paused = self._session.transport
                self._paused.pause_reading()

    async def _hold(self) -> None:
        sock = await tcp.call(self.url.address)
        ours, theirs = sock.getsockname()[0], sock.getpeername()[0]
        self._session = session = Session(self.url, self._on_packet)
        try:
            await session.describe(sock)
            for transport in self.url.transports:
                try:
                    if transport == "tcp":
                        await self._over_tcp(session)
                    else:
                        await self._over_udp(session, ours, theirs)
                    break
                except RtspStatusError as error:
                    is_last = transport == self.url.transports[-1]
                    if is_last or error.status != _UNSUPPORTED_TRANSPORT:
                        raise
            await session.play()
            self._set_up()
            await self._follow(session)
        finally:
            self._session = self._paused = None
            await session.end()

    async def _over_tcp(self, session: Session) -> None:
        chosen = await session.set_up("RTP/AVP/TCP;unicast;interleaved=0-1")
        self._channel = int(found[1]) if (found := re.search(r"interleaved=(\d+)", chosen)) else 0

    async def _over_udp(self, session: Session, ours: str, theirs: str) -> None:
        self._receivers = self._port_pair(ours, theirs)
        media = self._receivers[0]
        self.buffer_bytes, port = media.buffer_bytes, media.address.port
        self._wait_on([media.socket])
        chosen = await session.set_up(f"RTP/AVP;unicast;client_port={port}-{port + 1}")
        if found := re.search(r"server_port=(\d+)", chosen):
            with contextlib.suppress(OSError, OverflowError):  # this opens the way through a NAT
                media.socket.sendto(_EMPTY_RTP, (theirs, int(found[1])))

    def _port_pair(self, ours: str, theirs: str) -> list[Receiver]:
        allowed = self._options.allow_senders or [ipaddress.ip_network(theirs.partition("%")[0])]
        for _ in range(_PORT_TRIES):
            url = UdpUrl(Address(ours, 0))
            media = Receiver(url, self._options.receive_buffer, allowed, self.traffic)
            with contextlib.suppress(OSError):
                if media.address.port % 2 == 0:
                    return [media, Receiver(UdpUrl(Address(ours, media.address.port + 1)), 1)]
            media.close()
        raise OSError("there is no pair of free UDP ports")

    async def _follow(self, session: Session) -> None:
        kept_alive_at = time.monotonic()
        while True:
            await asyncio.sleep(_LOOK_S)
            session.check()
            for receiver in self._receivers:
                receiver.count_drops()
            if time.monotonic() - self._heard > _SILENCE_S:
                hint = "; if a firewall stops UDP, use rtsp_transport=tcp" * bool(self._receivers)
                raise OSError(f"the server has sent nothing for {_SILENCE_S:.0f} s{hint}")
            if time.monotonic() - kept_alive_at > session.timeout_s / 3:
                kept_alive_at = time.monotonic()
                await session.keep_alive()
