"""UDP and RTP, unicast or multicast, with ST 2022-1 parity on two more ports if asked."""

import asyncio
import contextlib
import time
from dataclasses import replace

from rangefeed.codecs import fec, rtp
from rangefeed.config.link_urls import UdpUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.config.urls import Address
from rangefeed.service.links import hosts
from rangefeed.service.links.link import BATCH_BYTES, Batch, Link
from rangefeed.service.links.udp import sockets
from rangefeed.service.links.udp.receiver import UdpReceiver

_CHECK_S, _CHECKS_TO_LEAVE = 1.0, 3


class UdpLink(Link[UdpUrl]):
    def __init__(self, url: UdpUrl, options: SourceOptions) -> None:
        super().__init__(url, options)
        self._bound = url  # with its host resolved
        self._receivers: list[UdpReceiver] = []  # the media's first
        self._last_fec_base: dict[UdpReceiver, int] = {}

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        if not self._receivers:
            return Batch([], time.monotonic(), True)
        batch = self._receivers[0].read(may_join, enough_bytes)
        if len(self._receivers) > 1:
            newest = rtp.parse(batch.datagrams[-1]) if batch.datagrams else None
            for receiver in self._receivers[1:]:
                self._add_fec_packets(receiver, batch, None if batch.drained else newest)
        return batch

    def _add_fec_packets(
        self, receiver: UdpReceiver, batch: Batch, newest: rtp.RtpPacket | None
    ) -> None:
        """Behind a backlog it keeps in step with the media, as only so much parity is stored."""
        for _ in range(16):
            base = self._last_fec_base.get(receiver)
            if newest and base is not None and 0 < rtp.distance(base, newest.sequence) < 2048:
                return
            datagrams, _, drained = receiver.read(enough_bytes=1)
            # Whatever else comes to these ports is another stream's.
            parities = [(data, parity) for data in datagrams if (parity := fec.parse(data))]
            batch.datagrams.extend(data for data, _ in parities)
            if parities:
                self._last_fec_base[receiver] = parities[-1][1].base
            if drained:
                return

    def close(self) -> None:
        self._replace([])

    async def _bind(self) -> None:
        if not self._receivers:
            self._bound = replace(self.url, address=await hosts.resolve(self.url.address))
            self._replace(self._open())
            port = self._receivers[0].address.port
            self.url = replace(self.url, address=Address(self.url.address.host, port))
            self._bound = replace(self.url, address=self._receivers[0].address)
            self.buffer_bytes = self._receivers[0].buffer_bytes
            self._mark_up()

    async def _connect_and_monitor(self) -> None:
        """A socket is not told when its interface goes, so a silence is looked into."""
        silent_checks = 0
        while True:
            before = self.traffic.datagrams
            await asyncio.sleep(_CHECK_S)
            for receiver in self._receivers:
                receiver.count_drops()
            silent_checks = 0 if self.traffic.datagrams > before else silent_checks + 1
            if silent_checks and self._bound.address.is_multicast:
                self._rejoin(leaves_first=silent_checks % _CHECKS_TO_LEAVE == 0)
            elif silent_checks:
                sockets.check_is_local(self._bound.address)

    def _rejoin(self, leaves_first: bool) -> None:
        """Mostly the old sockets go last, so that no datagram falls between. But on an interface
        that came back under its old index, closing them would undo the new membership."""
        if leaves_first and not sockets.has_input(self._receivers[0].socket):
            self._replace([])
        fresh = self._open()
        if self._receivers and sockets.has_input(self._receivers[0].socket):
            for receiver in fresh:
                receiver.close()
        else:
            self._replace(fresh)

    def _open(self) -> list[UdpReceiver]:
        size = max(self._options.receive_buffer, self.url.buffer_bytes)
        with contextlib.ExitStack() as on_failure:

            def listen(url: UdpUrl) -> UdpReceiver:
                receiver = UdpReceiver(url, size, self._options.allow_senders, self.traffic)
                return on_failure.enter_context(contextlib.closing(receiver))

            media = listen(self._bound)
            ports = sorted(replace(self._bound, address=media.address).ports)[1:]
            others = (replace(self._bound, address=Address(media.address.host, p)) for p in ports)
            receivers = [media, *map(listen, others)]
            on_failure.pop_all()
        return receivers

    def _replace(self, receivers: list[UdpReceiver]) -> None:
        self._set_sockets(receiver.socket for receiver in receivers)
        for receiver in self._receivers:
            receiver.close()
        self._receivers, self._last_fec_base = receivers, {}
