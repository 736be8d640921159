"""Reads a UDP socket in batches, from the senders that are allowed.

On Linux, one `recvmmsg` call reads up to 64 messages; elsewhere each datagram takes a call. Plain
MPEG-TS is a byte stream whose datagram boundaries mean nothing, so it can be passed on in one
piece. Once such a stream is seen, generic receive offload (GRO) is turned on, and the kernel merges
runs of datagrams before we read them.
"""

import contextlib
import ipaddress
import socket
import struct
import time
from collections.abc import Iterable
from functools import lru_cache

from rangefeed.codecs.mpegts.framing import SYNC, is_whole_packets
from rangefeed.config.link_urls import UdpUrl
from rangefeed.config.urls import Address
from rangefeed.service.links.hosts import Network, is_allowed
from rangefeed.service.links.link import BATCH_BYTES, Batch, Traffic
from rangefeed.service.links.udp import recvmmsg, sockets
from rangefeed.service.links.udp.sockets import LINUX

if LINUX:
    import fcntl

_BATCH_DATAGRAMS = 1024
_MIN_READ_BYTES = 2**17
_SO_MEMINFO, _SIOCGSTAMP = 55, 0x8906  # Linux: a socket's counters; its last packet's time stamp
_MEMINFO_DROPS = struct.Struct("32xI")  # the ninth of those counters
_TIMEVAL = struct.Struct("ll")  # seconds and microseconds, by the wall clock
_MAX_QUEUE_S = 10.0  # an older stamp is taken to mean that the wall clock was set


class UdpReceiver:
    """Is in charge of one bound socket: it reads, filters and counts what arrives there."""

    def __init__(
        self,
        url: UdpUrl,
        buffer_bytes: int,
        allowed: Iterable[Network] = (),
        traffic: Traffic | None = None,
    ) -> None:
        self.socket = sockets.listen(url, buffer_bytes)
        self.address = Address(url.address.host, self.socket.getsockname()[1])
        self.buffer_bytes = sockets.buffer_size(self.socket)
        self.traffic = traffic or Traffic()
        filters = (tuple(allowed), tuple(map(ipaddress.ip_network, url.sources)))
        self._filters = tuple(filter(None, filters))  # a sender must pass each
        self._drops = 0
        self._is_gro_on = False
        self._message_bytes = 1  # the largest of the last read, to judge how many fit a batch
        last_arrival(self.socket)  # the first call turns the kernel's stamps on

    def close(self) -> None:
        self.count_drops()
        self.socket.close()

    def count_drops(self) -> None:
        """Adds the datagrams that found the socket buffer full to `traffic`. Only Linux tells."""
        with contextlib.suppress(OSError, struct.error):
            if LINUX:
                info = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
                before, self._drops = self._drops, _MEMINFO_DROPS.unpack(info)[0]
                self.traffic.kernel_drops += (self._drops - before) % 2**32

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        """Returns what has arrived, as `Link.read` does. `may_join` applies to plain MPEG-TS."""
        datagrams: list[bytes] = []
        traffic, drained = self.traffic, False
        had, stop_at_bytes = traffic.datagrams, traffic.bytes + enough_bytes
        while not drained and traffic.datagrams - had < _BATCH_DATAGRAMS:
            if (room := stop_at_bytes - traffic.bytes) <= 0:
                break
            some, drained = self._read_batched(may_join, room) if LINUX else self._read_singly()
            datagrams += some
        # With the kernel's time stamp, the wait in the socket's queue counts as latency, and does
        # not use up the pipeline's timeouts.
        arrived = last_arrival(self.socket) if traffic.datagrams > had else time.monotonic()
        return Batch(datagrams, arrived, drained)

    def _read_batched(self, may_join: bool, room: int) -> tuple[list[bytes], bool]:
        """Reads about `room` bytes in one call. Returns the datagrams, and whether that was all."""
        reader = recvmmsg.shared()
        most = min(max(room, _MIN_READ_BYTES) // self._message_bytes, recvmmsg.SLOTS)
        if not (count := reader.read(self.socket, most)):
            return [], True
        self.traffic.datagrams += count
        self.traffic.bytes += sum(reader.lengths)
        self._message_bytes, drained = max(reader.lengths) or 1, len(reader.lengths) < most
        if self._filters:
            self.traffic.refused += reader.filter_senders(self.socket.family, self._is_allowed)
        if not (may_join and is_whole_packets(joined := reader.joined(SYNC))):
            return reader.datagrams(), drained
        if not self._is_gro_on:
            # GRO is for plain TS only, because tcpdump then captures merged datagrams too. RTP
            # packets in such a capture could not be split again.
            self._is_gro_on = True
            with contextlib.suppress(OSError):  # before Linux 5.0
                self.socket.setsockopt(socket.IPPROTO_UDP, recvmmsg.UDP_GRO, 1)
        return [joined], drained

    def _read_singly(self) -> tuple[list[bytes], bool]:
        """Reads with a call for each datagram. Returns them, and whether that was all."""
        datagrams: list[bytes] = []
        for _ in range(recvmmsg.SLOTS):
            try:
                datagram, (host, *_) = self.socket.recvfrom(65536)
            except OSError:
                return datagrams, True
            self.traffic.datagrams += 1
            self.traffic.bytes += len(datagram)
            if self._is_allowed(socket.inet_pton(self.socket.family, host.partition("%")[0])):
                datagrams.append(datagram)
            else:
                self.traffic.refused += 1
        return datagrams, False

    def _is_allowed(self, packed: bytes) -> bool:
        return _passes_filters(packed, self._filters)


def last_arrival(sock: socket.socket) -> float:
    """Returns when the datagram last read reached the kernel, on the monotonic clock.

    Without a usable time stamp from the kernel, it returns the present.
    """
    now = time.monotonic()
    with contextlib.suppress(OSError):
        if LINUX:
            stamp = fcntl.ioctl(sock, _SIOCGSTAMP, bytes(_TIMEVAL.size))
            seconds, microseconds = _TIMEVAL.unpack(stamp)
            queued: float = time.time() - seconds - microseconds / 1e6
            return now - queued if 0 < queued < _MAX_QUEUE_S else now
    return now


@lru_cache(maxsize=4096)
def _passes_filters(packed: bytes, filters: tuple[tuple[Network, ...], ...]) -> bool:
    return all(is_allowed(packed, networks) for networks in filters)
