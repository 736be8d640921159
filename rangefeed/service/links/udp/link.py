"""Receives a source over UDP: plain or in RTP, unicast or multicast.

With SMPTE ST 2022-1 FEC, two more sockets take the column and row packets, on the port + 2 and + 4.
Those join the media's batch, and the pipeline tells them apart.

UDP has no connection to lose, and a socket is not told when its interface goes away. So after each
silent second, a multicast link joins its group again, and a unicast link checks that its address
is still this machine's.
"""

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
_MAX_FEC_READS = 16  # of each FEC socket, for one batch
_MAX_FEC_LEAD = 2048  # sequence numbers; a larger lead over the media is taken for a discontinuity


class UdpLink(Link[UdpUrl]):
    """Is in charge of a UDP source's sockets, and of keeping its multicast membership alive."""

    def __init__(self, url: UdpUrl, options: SourceOptions) -> None:
        super().__init__(url, options)
        self._bound = url  # with its host resolved
        self._receivers: list[UdpReceiver] = []  # for the media, then for any FEC
        # For each FEC socket, the first media sequence number that its last packet protects.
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
        """Adds the FEC packets that wait on one socket to the batch.

        `newest` is the batch's last media packet, if more media is waiting. Reading stops once the
        FEC is ahead of it, because the FEC decoder stores only so many packets.
        """
        for _ in range(_MAX_FEC_READS):
            base = self._last_fec_base.get(receiver)
            lead = rtp.distance(base, newest.sequence) if newest and base is not None else 0
            if 0 < lead < _MAX_FEC_LEAD:
                return
            datagrams, _, drained = receiver.read(enough_bytes=1)
            for datagram in datagrams:
                if packet := fec.parse(datagram):  # anything else here is another stream's
                    batch.datagrams.append(datagram)
                    self._last_fec_base[receiver] = packet.base
            if drained:
                return

    def close(self) -> None:
        self._replace([])

    async def _bind(self) -> None:
        if not self._receivers:
            self._bound = replace(self.url, address=await hosts.resolve(self.url.address))
            self._replace(self._open())
            self._set_port(self._receivers[0].address.port)
            self._bound = replace(self.url, address=self._receivers[0].address)
            self.buffer_bytes = self._receivers[0].buffer_bytes
            self._mark_up()

    async def _connect_and_monitor(self) -> None:
        """Counts the kernel's drops each second. In a silence, rejoins or checks the address."""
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
        """Joins the multicast group again with new sockets, unless data has come meanwhile.

        Usually the old sockets are closed last, so that no datagram falls in a gap. But on an
        interface that came back under its old index, closing them would undo the new membership.
        So every few checks, `leaves_first` closes them first.
        """
        if leaves_first and not sockets.has_input(self._receivers[0].socket):
            self._replace([])
        fresh = self._open()
        if self._receivers and sockets.has_input(self._receivers[0].socket):
            for receiver in fresh:
                receiver.close()
        else:
            self._replace(fresh)

    def _open(self) -> list[UdpReceiver]:
        """Opens the socket for the media, and then any for FEC on the ports above it."""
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
