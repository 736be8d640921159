"""Wraps libsrt's sockets so that no call blocks. libsrt's own threads do the protocol's work."""

import ctypes
import errno
import os
import socket
import struct
import sys
from collections.abc import Callable

from rangefeed.config.link_urls import SrtUrl
from rangefeed.config.urls import Address
from rangefeed.service.links.hosts import look_up
from rangefeed.service.links.srt import library
from rangefeed.service.links.srt.library import RejectReason, SocketState, SrtErrno, SrtOption

MAX_PAYLOAD = 1456  # of a message: 1500 bytes, less the IPv4, UDP and SRT headers
_MIN_FLOW_WINDOW = 25_600  # packets; libsrt's default
_BACKLOG = 2
_HAS_LENGTH_BYTE = sys.platform == "darwin" or "bsd" in sys.platform  # in a sockaddr
_FIRST_APPLICATION_CODE = 1000  # from here on, reject reasons are the listener's own

AccessCheck = Callable[[str, bytes], bool]  # whether to admit a caller, by host and stream ID
_ACCESS_CHECKS: dict[int, AccessCheck] = {}  # by listener


def _sockaddr(address: Address) -> bytes:
    """Packs an address as a C socket address.

    sockaddr_in    family (2), port (2), host (4), zeros (8)
    sockaddr_in6   family (2), port (2), flow info (4), host (16), scope (4)

    On macOS and BSD, the first two bytes are the length and the family.
    """
    family, (host, port, *scope) = look_up(address)
    packed = socket.inet_pton(family, host.partition("%")[0])
    rest = bytes(4) + packed + struct.pack("I", scope[1]) if scope else packed + bytes(8)
    head = bytes([len(rest) + 4, family]) if _HAS_LENGTH_BYTE else struct.pack("H", family)
    return head + struct.pack(">H", port) + rest


def _host_at(pointer: int) -> str:
    """Returns the host of the C socket address at this pointer."""
    head = ctypes.string_at(pointer, 8)
    if (head[1] if _HAS_LENGTH_BYTE else struct.unpack_from("H", head)[0]) == socket.AF_INET:
        return socket.inet_ntoa(head[4:])
    return socket.inet_ntop(socket.AF_INET6, ctypes.string_at(pointer + 8, 16))


@library.ListenCallback  # type: ignore[untyped-decorator]
def _on_handshake(listener: int, _: int, __: int, caller: int, stream_id: bytes | None) -> int:
    """Tells libsrt whether to admit a caller: 0 for yes, and -1 for no.

    One callback serves all listeners and is never freed, as libsrt may still call it after a close.
    """
    admits = _ACCESS_CHECKS.get(listener)
    return 0 if admits and admits(_host_at(caller), stream_id or b"") else -1


class SrtSocket:
    """One non-blocking socket of libsrt. Its failures are raised as `OSError`."""

    def __init__(self, handle: int | None = None) -> None:
        self._srt = library.load()
        self._handle = self._checked(self._srt.srt_create_socket()) if handle is None else handle
        self._buffer = ctypes.create_string_buffer(MAX_PAYLOAD)

    def configure(self, url: SrtUrl, buffer_bytes: int = 0) -> None:
        """Sets the URL's options. The sockets that a listener accepts inherit them."""
        settings: dict[SrtOption, int | str] = {
            SrtOption.LATENCY: url.latency_ms,
            SrtOption.PEERIDLETIMEO: url.idle_ms,
            SrtOption.FC: max(_MIN_FLOW_WINDOW, buffer_bytes // MAX_PAYLOAD),
            SrtOption.RCVBUF: buffer_bytes,
            SrtOption.PASSPHRASE: url.passphrase,
            SrtOption.PBKEYLEN: url.key_bytes,
            SrtOption.STREAMID: "" if url.listens else url.stream_id,
        }
        for option, value in settings.items():
            if value or option is SrtOption.LATENCY:  # for the others, 0 or "" means the default
                self._set(option, value)
        self._set(SrtOption.SNDSYN, 0)
        self._set(SrtOption.RCVSYN, 0)

    def listen(self, address: Address, admits: AccessCheck) -> int:
        """Binds and listens, and returns the port.

        `admits` runs in a thread of libsrt's, before the passphrase is checked.
        """
        if address.host == "::":
            self._set(SrtOption.IPV6ONLY, 0)
        name = _sockaddr(address)
        self._checked(self._srt.srt_bind(self._handle, name, len(name)))
        _ACCESS_CHECKS[self._handle] = admits
        opaque = ctypes.c_void_p(self._handle)  # comes back as the callback's first argument
        self._checked(self._srt.srt_listen_callback(self._handle, _on_handshake, opaque))
        self._checked(self._srt.srt_listen(self._handle, _BACKLOG))
        self._srt.srt_getsockname(self._handle, self._buffer, ctypes.byref(ctypes.c_int(128)))
        return int.from_bytes(self._buffer.raw[2:4])  # the sockaddr's port

    def accept(self) -> "SrtSocket | None":
        """Returns the socket of a caller that has connected, or None if none waits."""
        handle = self._srt.srt_accept(self._handle, None, None)
        return SrtSocket(handle) if handle >= 0 else None

    def connect(self, address: Address, seconds: float, udp: socket.socket | None = None) -> None:
        """Starts to connect, through a copy of `udp` if that is given."""
        self._set(SrtOption.CONNTIMEO, round(seconds * 1000))
        if udp:
            self._checked(self._srt.srt_bind_acquire(self._handle, udp.dup().detach()))
        name = _sockaddr(address)
        self._checked(self._srt.srt_connect(self._handle, name, len(name)))

    def has_connected(self) -> bool:
        """Whether the handshake that `connect` began is complete. Raises once it has failed."""
        state = self._srt.srt_getsockstate(self._handle)
        code = self._srt.srt_getrejectreason(self._handle)
        if state == SocketState.CONNECTED or (state == SocketState.CONNECTING and not code):
            return bool(state == SocketState.CONNECTED)
        if code == RejectReason.BAD_SECRET:
            raise OSError("the passphrase is wrong")
        if code == RejectReason.UNSECURE:
            raise OSError("only one of the two ends has a passphrase")
        if code >= _FIRST_APPLICATION_CODE:
            raise OSError(f"the listener refuses the call with code {code}; check streamid")
        cause = self._srt.srt_rejectreason_str(code).decode()
        raise OSError("it does not answer" if not code or "timeout" in cause else cause)

    @property
    def is_connected(self) -> bool:
        return bool(self._srt.srt_getsockstate(self._handle) == SocketState.CONNECTED)

    def receive(self, most: int) -> list[bytes]:
        """Returns up to `most` of the messages whose latency has passed."""
        read, handle, buffer = self._srt.srt_recvmsg, self._handle, self._buffer
        view, messages = memoryview(buffer), list[bytes]()
        while len(messages) < most and (size := read(handle, buffer, MAX_PAYLOAD)) > 0:
            messages.append(view[:size].tobytes())
        return messages

    def send(self, message: bytes) -> bool:
        """Sends a message, or returns False if the send buffer has no room for it yet."""
        sent = self._srt.srt_send(self._handle, message, len(message))
        if sent < 0 and self._srt.srt_getlasterror(None) == SrtErrno.SEND_BUFFER_FULL:
            return False
        return self._checked(sent) > 0

    def get_option(self, option: SrtOption) -> int:
        """Returns an integer option, or 0 once the socket is gone."""
        value, size = ctypes.c_int(), ctypes.c_int(4)
        self._srt.srt_getsockflag(self._handle, option, ctypes.byref(value), ctypes.byref(size))
        return value.value

    def statistics(self) -> library.SrtStatistics | None:
        """Returns the connection's statistics, or None once it is gone."""
        found = library.SrtStatistics()
        return found if self._srt.srt_bstats(self._handle, ctypes.byref(found), 0) == 0 else None

    def close(self) -> None:
        _ACCESS_CHECKS.pop(self._handle, None)
        self._srt.srt_close(self._handle)

    def _set(self, option: SrtOption, value: int | str) -> None:
        data = value.encode() if isinstance(value, str) else struct.pack("i", value)
        self._checked(self._srt.srt_setsockflag(self._handle, option, data, len(data)))

    def _checked(self, result: int) -> int:
        """Returns the result of a call to libsrt, or raises its last error if that is negative."""
        if result >= 0:
            return result
        number = ctypes.c_int()
        text = self._srt.srt_getlasterror_str().decode(errors="replace")
        failure = self._srt.srt_getlasterror(ctypes.byref(number))
        if failure in (SrtErrno.PORT_HAS_LISTENER, SrtErrno.PORT_IS_OURS):
            number.value = errno.EADDRINUSE
        if number.value in (errno.EADDRINUSE, errno.EACCES, errno.EADDRNOTAVAIL):
            raise OSError(number.value, os.strerror(number.value))
        raise OSError(text)
