"""Reads a UDP socket in batches, from the senders that are allowed."""

import contextlib
import ipaddress
import socket
import struct
import time
from collections.abc import Iterable
from functools import lru_cache

from rangefeed.codecs.mpegts.framing import SYNC
from rangefeed.config.link_urls import UdpUrl
from rangefeed.config.urls import Address
from rangefeed.service.links.hosts import Network, is_allowed
from rangefeed.service.links.link import BATCH_BYTES, Batch, Traffic
from rangefeed.service.links.udp import recvmmsg, sockets
from rangefeed.service.links.udp.sockets import LINUX

if LINUX:
    import fcntl

_Taken = tuple[int, list[bytes], list[bytes]]  # how many datagrams, their bytes, their senders

_BATCH_DATAGRAMS = 1024
_SO_MEMINFO, _SIOCGSTAMP = 55, 0x8906
_MEMINFO_DROPS = struct.Struct("32xI")
_TIMEVAL = struct.Struct("ll")
_MAX_QUEUE_S = 10.0  # an older stamp means that the wall clock was set


class Receiver:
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
        count, size, drained = 0, 0, False
        while not drained and count < _BATCH_DATAGRAMS and size < enough_bytes:
            taken, some, senders = self._read_batched(may_join) if LINUX else self._read_singly()
            count, size = count + taken, size + sum(map(len, some))
            drained = taken < recvmmsg.SLOTS
            if self._filters:
                pairs = zip(some, senders, strict=True)
                some = [datagram for datagram, sender in pairs if _passes(sender, self._filters)]
                self.traffic.refused += taken - len(some)
            datagrams += some
        self.traffic.datagrams += count
        self.traffic.bytes += size
        # Time spent in the socket's queue counts as latency, and not against a timeout.
        return Batch(datagrams, last_arrival(self.socket) if count else time.monotonic(), drained)

    def _read_batched(self, may_join: bool) -> _Taken:
        reader = recvmmsg.shared()
        if not (count := reader.read(self.socket)):
            return 0, [], []
        if self._filters:
            return count, reader.datagrams(count), reader.senders(self.socket.family, count)
        joined = reader.joined(count, SYNC) if may_join else None
        return count, [joined] if joined else reader.datagrams(count), []

    def _read_singly(self) -> _Taken:
        datagrams, senders = [], []
        with contextlib.suppress(OSError):
            for _ in range(recvmmsg.SLOTS):
                datagram, (host, *_) = self.socket.recvfrom(65536)
                datagrams.append(datagram)
                senders.append(socket.inet_pton(self.socket.family, host.partition("%")[0]))
        return len(datagrams), datagrams, senders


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
def _passes(packed: bytes, filters: tuple[tuple[Network, ...], ...]) -> bool:
    return all(is_allowed(packed, networks) for networks in filters)
