"""Reads a UDP socket in batches, from the senders that are allowed."""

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
_SO_MEMINFO, _SIOCGSTAMP = 55, 0x8906
_MEMINFO_DROPS = struct.Struct("32xI")
_TIMEVAL = struct.Struct("ll")
_MAX_QUEUE_S = 10.0  # an older stamp means that the wall clock was set


class UdpReceiver:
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
        self._filters = tuple(filter(None, filters))
        self._drops = 0
        self._is_gro_on = False
        self._message_bytes = 1  # the most in the last read
        last_arrival(self.socket)  # the first call turns the kernel's stamps on

    def close(self) -> None:
        self.count_drops()
        self.socket.close()

    def count_drops(self) -> None:
        """Of datagrams that found the socket's buffer full. Only Linux tells."""
        with contextlib.suppress(OSError, struct.error):
            if LINUX:
                info = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
                before, self._drops = self._drops, _MEMINFO_DROPS.unpack(info)[0]
                self.traffic.kernel_drops += (self._drops - before) % 2**32

    def read(self, may_join: bool = False, enough_bytes: int = BATCH_BYTES) -> Batch:
        """With `may_join`, plain MPEG-TS datagrams, whose bounds mean nothing, may come as one."""
        datagrams: list[bytes] = []
        traffic, drained = self.traffic, False
        had, enough_bytes = traffic.datagrams, traffic.bytes + enough_bytes
        while not drained and traffic.datagrams - had < _BATCH_DATAGRAMS:
            if (room := enough_bytes - traffic.bytes) <= 0:
                break
            some, drained = self._read_batched(may_join, room) if LINUX else self._read_singly()
            datagrams += some
        # Time spent in the socket's queue counts as latency, and not against a timeout.
        arrived = last_arrival(self.socket) if traffic.datagrams > had else time.monotonic()
        return Batch(datagrams, arrived, drained)

    def _read_batched(self, may_join: bool, room: int) -> tuple[list[bytes], bool]:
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
            # Only for plain TS: tcpdump sees merged datagrams too, and could not part RTP's.
            self._is_gro_on = True
            with contextlib.suppress(OSError):  # before Linux 5.0
                self.socket.setsockopt(socket.IPPROTO_UDP, recvmmsg.UDP_GRO, 1)
        return [joined], drained

    def _read_singly(self) -> tuple[list[bytes], bool]:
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
    """When the datagram last read reached the kernel, on the monotonic clock; else the present."""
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
