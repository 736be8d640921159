"""Opens UDP sockets: unicast or multicast, IPv4 or IPv6."""

import contextlib
import errno
import socket
import struct
import sys
from collections.abc import Iterator
from typing import Any

import psutil

from rangefeed.config.link_urls import UdpUrl
from rangefeed.config.urls import Address
from rangefeed.service.links.hosts import look_up

LINUX = sys.platform == "linux"
# Linux options that Python does not name.
_SO_RCVBUFFORCE, _SO_BINDTOIFINDEX, _MCAST_JOIN_SOURCE_GROUP = 33, 62, 46
_MULTICAST_ALL = {socket.AF_INET: 49, socket.AF_INET6: 29}  # IP_ and IPV6_MULTICAST_ALL
_LEVELS = {socket.AF_INET: socket.IPPROTO_IP, socket.AF_INET6: socket.IPPROTO_IPV6}


def _interface(name_or_address: str | None) -> tuple[int, bytes]:
    """Returns an interface's index and IPv4 address. For None, zeros let the routes choose."""
    if name_or_address is None:
        return 0, bytes(4)
    for name, addresses in psutil.net_if_addrs().items():
        if name_or_address in (name, *(entry.address.partition("%")[0] for entry in addresses)):
            ipv4 = next((a.address for a in addresses if a.family == socket.AF_INET), "0.0.0.0")
            return socket.if_nametoindex(name), socket.inet_aton(ipv4)
    raise OSError(f"there is no interface {name_or_address!r}")


def _ipv4_request(group: bytes, index: int, address: bytes) -> bytes:
    """Packs a struct ip_mreq, or on Linux an ip_mreqn, which adds the index of the interface."""
    return group + address + (struct.pack("i", index) if LINUX else b"")


def _sockaddr_storage(family: socket.AddressFamily, host: str) -> bytes:
    """Packs a host as a struct sockaddr_storage, with port 0."""
    before_address = 4 if family == socket.AF_INET else 8
    head = struct.pack("H", family).ljust(before_address, b"\0")
    return (head + socket.inet_pton(family, host)).ljust(128, b"\0")


def _join(sock: socket.socket, url: UdpUrl, group: str, index: int, address: bytes) -> None:
    """Joins a multicast group on an interface: for the URL's sources only, if it names any."""
    family, level = sock.family, _LEVELS[sock.family]
    if LINUX:
        # Otherwise the socket also hears what any other socket joined, on any interface.
        with contextlib.suppress(OSError):
            sock.setsockopt(level, _MULTICAST_ALL[family], 0)
            if index and family == socket.AF_INET6:  # IPv6 memberships ignore the interface
                sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, index)
    packed = socket.inet_pton(family, group)
    if url.sources and LINUX:  # elsewhere only `UdpReceiver` filters by source
        for source in url.sources:  # each request is a struct group_source_req
            hosts = _sockaddr_storage(family, group) + _sockaddr_storage(family, source)
            sock.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, struct.pack("I0P", index) + hosts)
    elif family == socket.AF_INET:
        sock.setsockopt(level, socket.IP_ADD_MEMBERSHIP, _ipv4_request(packed, index, address))
    else:
        sock.setsockopt(level, socket.IPV6_JOIN_GROUP, packed + struct.pack("I", index))


def set_receive_buffer(sock: socket.socket, wanted: int) -> None:
    """Sets the socket's receive buffer to `wanted` bytes, or to what the system allows."""
    # The forced option may exceed `rmem_max`, but needs CAP_NET_ADMIN. BSD refuses a size that it
    # cannot grant, so smaller ones are tried.
    attempts = [(_SO_RCVBUFFORCE, wanted)] * LINUX
    attempts += [(socket.SO_RCVBUF, wanted >> shift) for shift in range(8)]
    for option, size in attempts:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, size)
            return


def buffer_size(sock: socket.socket) -> int:
    """Returns the receive buffer granted. Linux reports twice that, to cover its own overhead."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if LINUX else 1)


def listen(url: UdpUrl, buffer_bytes: int) -> socket.socket:
    """Returns a non-blocking socket that is bound to the URL's address, and in its group if any."""
    family, address = look_up(url.address)
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        set_receive_buffer(sock, buffer_bytes)
        if url.address.is_multicast:
            index, local = _interface(url.interface)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with _explained(errno.ENODEV, "no route leads to the group; add ?interface=NAME"):
                _join(sock, url, address[0], index, local)
            if family == socket.AF_INET6:
                address = (*address[:3], index or address[3])
            if sys.platform == "win32":
                address = ("", *address[1:])
        _bind(sock, address)
        on_failure.pop_all()
    sock.setblocking(False)
    return sock


def check_is_local(address: Address) -> None:
    """Raises `OSError` unless an interface of this machine has the address."""
    family, (host, _, *scope) = look_up(address)
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        _bind(probe, (host, 0, *scope))


def _bind(sock: socket.socket, address: Any) -> None:
    with _explained(errno.EADDRNOTAVAIL, f"no interface here has the address {address[0]}"):
        sock.bind(address)


@contextlib.contextmanager
def _explained(number: int, meaning: str) -> Iterator[None]:
    """Replaces an `OSError` that has this errno by one that says what it means here."""
    try:
        yield
    except OSError as error:
        raise (OSError(meaning) if error.errno == number else error) from None


def has_input(sock: socket.socket) -> bool:
    """Whether a datagram waits on the socket. It is left there."""
    try:
        sock.recv(65536, socket.MSG_PEEK)
    except OSError:
        return False
    return True


def open_sender(url: UdpUrl) -> tuple[socket.socket, Any]:
    """Returns a socket for sending, and the address to send to.

    The socket is not connected, since a connected one would fail while nobody listens.
    """
    family, target = look_up(url.address)
    index, local = _interface(url.interface)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    if url.address.is_multicast and family == socket.AF_INET:
        chosen = _ipv4_request(bytes(4), index, local) if LINUX else local
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, chosen)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, url.hops)
    elif url.address.is_multicast:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, url.hops)
    return sock, target
