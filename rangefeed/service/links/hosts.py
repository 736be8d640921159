"""Resolves host names, and checks senders' addresses against the networks allowed."""

import asyncio
import contextlib
import ipaddress
import socket
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from rangefeed.config.urls import Address

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def look_up(address: Address, flags: int = 0) -> tuple[socket.AddressFamily, Any]:
    """Returns the family and socket address, IPv4 if there is a choice. It may block on a name."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM, flags=flags)
    except socket.gaierror as error:
        raise OSError(f"cannot resolve {address.host}: {error.strerror}") from None
    family, *_, socket_address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, socket_address


async def resolve(address: Address) -> Address:
    """Returns the address with a numeric host, without blocking the event loop.

    Each name gets a daemon thread of its own. In a pool, a dead name server would hold up other
    work, and the program's exit.
    """
    with contextlib.suppress(OSError):
        look_up(address, socket.AI_NUMERICHOST)
        return address
    answer: Future[Address] = Future()
    answer.set_running_or_notify_cancel()

    def ask() -> None:
        try:
            answer.set_result(Address(look_up(address)[1][0], address.port))
        except OSError as error:
            answer.set_exception(error)

    threading.Thread(target=ask, name="resolver", daemon=True).start()
    return await asyncio.wrap_future(answer)


def is_allowed(host: str | bytes, networks: Sequence[Network]) -> bool:
    """Whether a host, as text or packed, is in one of the networks. With none, every host is."""
    sender = ipaddress.ip_address(host)
    sender = getattr(sender, "ipv4_mapped", None) or sender
    return not networks or any(sender in network for network in networks)
