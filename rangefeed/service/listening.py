"""Opens the listening TCP sockets of the HTTP server and the embedded broker."""

import os
import socket

from rangefeed.config.errors import UserError
from rangefeed.config.urls import Address


def listen(address: Address, purpose: str) -> socket.socket:
    """Returns a listening socket, or raises a `UserError` that names its `purpose`."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server((address.host, address.port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise UserError(f"cannot listen on {address} for {purpose}: {cause}") from None
