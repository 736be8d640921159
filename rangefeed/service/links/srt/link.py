"""Receives a source over SRT, as the caller or as the listener.

A caller makes one connection, and leaves it to the reconnect loop to make the next. A listener
stays bound and serves one caller at a time; another is accepted only when that one has gone or is
quiet. `read` takes the messages whose latency has passed, and `_monitor` reads libsrt's statistics
and notices the end of the connection.
"""

import asyncio
import socket
import time
from collections import deque

from rangefeed.config.link_urls import SrtUrl
from rangefeed.config.settings import SourceOptions
from rangefeed.pipeline.ingest.ingested import PacketLoss
from rangefeed.service.links import hosts
from rangefeed.service.links.link import BATCH_BYTES, CONNECT_TIMEOUT_S, Batch, Link
from rangefeed.service.links.srt import library
from rangefeed.service.links.srt.library import SrtOption
from rangefeed.service.links.srt.sockets import MAX_PAYLOAD, SrtSocket
from rangefeed.service.links.udp.receiver import last_arrival
from rangefeed.service.links.udp.sockets import set_receive_buffer

_CHECK_S = 0.1
_POLL_S = 0.01  # libsrt has no descriptor to wait on
_HANDSHAKE_S = 0.5


class _LossMeter:
    """Works out how many lost packets were repaired, which libsrt does not count.

    libsrt counts a loss when it sees the gap, and a drop when the latency has passed without the
    packet. So the losses that are older than the latency, less the drops, were repaired.
    """

    def __init__(self, before: PacketLoss, latency_s: float) -> None:
        self._before, self._settled_after_s = before, latency_s + 2 * _CHECK_S
        self._history: deque[tuple[float, int]] = deque()  # (when, total lost by then)
        self._settled = self._repaired = 0

    def update(self, lost: int, dropped: int) -> PacketLoss:
        """Takes libsrt's totals for this connection, and returns the loss over all connections."""
        now, before = time.monotonic(), self._before
        self._history.append((now, lost))
        while now - self._history[0][0] > self._settled_after_s:
            self._settled = self._history.popleft()[1]
        self._repaired = max(self._repaired, self._settled - dropped)
        return PacketLoss(before.repaired + self._repaired, before.lost_for_good + dropped)


class SrtLink(Link[SrtUrl]):
    """Is in charge of a source's SRT sockets, of admitting callers, and of counting loss."""

    def __init__(self, url: SrtUrl, options: SourceOptions) -> None:
        super().__init__(url, options)
        library.load()
        self.loss = PacketLoss()
        self._listener: SrtSocket | None = None
        self._peer: SrtSocket | None = None
        self._udp: socket.socket | None = None  # as a caller: the UDP socket under `_peer`
        # As a listener: when a handshake began, and what to report if no connection follows.
        self._handshake: tuple[float, str] | None = None

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        most = 1 + enough_bytes // MAX_PAYLOAD
        messages = self._peer.receive(most) if self._peer else []
        return self._count_batch(messages, len(messages) < most)

    async def wait(self, seconds: float) -> None:
        await super().wait(min(seconds, _POLL_S) if self._peer else seconds)

    def close(self) -> None:
        for sock in (self._peer, self._listener, self._udp):
            if sock:
                sock.close()
        self._peer = self._listener = self._udp = None

    async def _bind(self) -> None:
        if self.url.listens and not self._listener:
            address, listener = await hosts.resolve(self.url.address), SrtSocket()
            try:
                listener.configure(self.url, self._options.receive_buffer)
                port = listener.listen(address, self._admits)
            except OSError:
                listener.close()
                raise
            self._listener = listener
            self._set_port(port)
            self._set_down("no caller has connected")

    def _admits(self, host: str, stream_id: bytes) -> bool:
        """Whether a caller may connect. It runs in libsrt's thread, during the handshake.

        libsrt checks the passphrase afterwards and does not tell us the result. So if a caller is
        admitted and no connection follows, the passphrase is taken to be the cause.
        """
        refusal = None
        if not hosts.is_allowed(host, self._options.allow_senders):
            self.traffic.refused += 1
            refusal = "it is not in allow_senders"
        elif self.url.stream_id and stream_id != self.url.stream_id.encode():
            refusal = "its streamid differs"
        reason = f"a caller at {host} was turned away: {refusal or 'its passphrase differs'}"
        self._handshake = (self._handshake[0] if self._handshake else time.monotonic()), reason
        return refusal is None

    async def _connect_and_monitor(self) -> None:
        if self._listener is None:
            await self._connect()
            raise OSError(await self._monitor())
        while True:
            if self._peer or self._accept():
                self._set_down(await self._monitor())
            elif self._handshake and time.monotonic() - self._handshake[0] > _HANDSHAKE_S:
                self._set_down(self._handshake[1])
                self._handshake = None
            await asyncio.sleep(_CHECK_S / 2)

    async def _connect(self) -> None:
        """Calls the listener through a UDP socket of our own, whose time stamps we can read."""
        address = await hosts.resolve(self.url.address)
        self._udp = udp = socket.socket(hosts.look_up(address)[0], socket.SOCK_DGRAM)
        udp.bind(("", 0))
        last_arrival(udp)  # the first call turns the kernel's stamps on
        self._peer = SrtSocket()
        self._peer.configure(self.url, self._options.receive_buffer)
        self._peer.connect(address, CONNECT_TIMEOUT_S, udp)
        set_receive_buffer(udp, self._options.receive_buffer)
        while not self._peer.has_connected():
            await asyncio.sleep(_POLL_S)

    @property
    def _has_lost_listener(self) -> bool:
        """Whether the listener that we called has been silent for the idle timeout.

        libsrt takes at least five seconds to say so, however short that timeout is. The kernel's
        time stamp of the last UDP datagram tells sooner.
        """
        silent_s = time.monotonic() - last_arrival(self._udp) if self._udp else 0.0
        return silent_s > self.url.idle_ms / 1000

    def _accept(self) -> bool:
        """Accepts a waiting caller in place of the one before. Returns whether there was one."""
        if not (caller := self._listener and self._listener.accept()):
            return False
        if self._peer:
            self._peer.close()
        self._peer, self._handshake = caller, None
        return True

    async def _monitor(self) -> str | None:
        """Watches the connection, and returns why it ended, or None if a new one replaced it."""
        peer = self._peer
        assert peer and self.loss
        latency_s = peer.get_option(SrtOption.RCVLATENCY) / 1000
        meter = _LossMeter(self.loss, latency_s)
        self._mark_up()
        while peer.is_connected and not self._has_lost_listener:
            if found := peer.statistics():
                self.loss = meter.update(found.lost, found.dropped)
                self.round_trip_s = found.round_trip_ms / 1000
            if self._is_quiet and self._accept():
                return None
            await asyncio.sleep(_CHECK_S)
        self.round_trip_s = None
        read_by = time.monotonic() + latency_s + _HANDSHAKE_S
        while peer.get_option(SrtOption.RCVDATA) and time.monotonic() < read_by:
            await asyncio.sleep(_POLL_S)  # libsrt holds the last messages for the latency
        peer.close()
        self._peer = self._handshake = None
        return "the peer has hung up or fallen silent"
