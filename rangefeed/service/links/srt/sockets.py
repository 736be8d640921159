"""SRT sockets that never wait. libsrt's own threads do the protocol's work."""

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
from rangefeed.service.links.srt.library import Failure, Option, Rejection, SocketState

MAX_PAYLOAD = 1456
_LEAST_WINDOW = 25_600  # packets; libsrt's default
_BACKLOG = 2
_HAS_LENGTH_BYTE = sys.platform == "darwin" or "bsd" in sys.platform
_FIRST_APPLICATION_CODE = 1000

Gate = Callable[[str, bytes], bool]  # whether to let in a caller with this host and stream id
_GATES: dict[int, Gate] = {}  # by listener


def _packed(address: Address) -> bytes:
    family, (host, port, *scope) = look_up(address)
    packed = socket.inet_pton(family, host.partition("%")[0])
    rest = bytes(4) + packed + struct.pack("I", scope[1]) if scope else packed + bytes(8)
    head = bytes([len(rest) + 4, family]) if _HAS_LENGTH_BYTE else struct.pack("H", family)
    return head + struct.pack(">H", port) + rest


def _host_at(pointer: int) -> str:
    head = ctypes.string_at(pointer, 8)
    if (head[1] if _HAS_LENGTH_BYTE else struct.unpack_from("H", head)[0]) == socket.AF_INET:
        return socket.inet_ntoa(head[4:])
    return socket.inet_ntop(socket.AF_INET6, ctypes.string_at(pointer + 8, 16))


@library.ListenHook  # type: ignore[untyped-decorator]
def _ask_gate(listener: int, _: int, __: int, caller: int, stream_id: bytes | None) -> int:
    """One for all listeners and never freed, as libsrt may still call it after a close."""
    gate = _GATES.get(listener)
    return 0 if gate and gate(_host_at(caller), stream_id or b"") else -1


class Socket:
    def __init__(self, handle: int | None = None) -> None:
        self._srt = library.load()
        self._handle = self._checked(self._srt.srt_create_socket()) if handle is None else handle
        self._space = ctypes.create_string_buffer(MAX_PAYLOAD)

    def configure(self, url: SrtUrl, buffer_bytes: int = 0) -> None:
        """The sockets that a listener accepts inherit this."""
        settings: dict[Option, int | str] = {
            Option.LATENCY: url.latency_ms,
            Option.PEERIDLETIMEO: url.idle_ms,
            Option.FC: max(_LEAST_WINDOW, buffer_bytes // MAX_PAYLOAD),
            Option.RCVBUF: buffer_bytes,
            Option.PASSPHRASE: url.passphrase,
            Option.PBKEYLEN: url.key_bytes,
            Option.STREAMID: "" if url.listens else url.stream_id,
        }
        for option, value in settings.items():
            if value or option is Option.LATENCY:
                self._set(option, value)
        self._set(Option.SNDSYN, 0)
        self._set(Option.RCVSYN, 0)

    def listen(self, address: Address, gate: Gate) -> int:
        """Returns the port. `gate` runs in a thread of libsrt's, before the passphrase is tried."""
        if address.host == "::":
            self._set(Option.IPV6ONLY, 0)
        name = _packed(address)
        self._checked(self._srt.srt_bind(self._handle, name, len(name)))
        _GATES[self._handle] = gate
        self._checked(
            self._srt.srt_listen_callback(self._handle, _ask_gate, ctypes.c_void_p(self._handle))
        )
        self._checked(self._srt.srt_listen(self._handle, _BACKLOG))
        self._srt.srt_getsockname(self._handle, self._space, ctypes.byref(ctypes.c_int(128)))
        return int.from_bytes(self._space.raw[2:4])

    def accept(self) -> "Socket | None":
        handle = self._srt.srt_accept(self._handle, None, None)
        return Socket(handle) if handle >= 0 else None

    def call(self, address: Address, seconds: float, udp: socket.socket | None = None) -> None:
        """Starts to connect, through a copy of `udp` if that is given."""
        self._set(Option.CONNTIMEO, round(seconds * 1000))
        if udp:
            self._checked(self._srt.srt_bind_acquire(self._handle, udp.dup().detach()))
        name = _packed(address)
        self._checked(self._srt.srt_connect(self._handle, name, len(name)))

    def is_answered(self) -> bool:
        """After `call`. Raises once it has failed."""
        state = self._srt.srt_getsockstate(self._handle)
        code = self._srt.srt_getrejectreason(self._handle)
        if state == SocketState.CONNECTED or (state == SocketState.CONNECTING and not code):
            return bool(state == SocketState.CONNECTED)
        if code == Rejection.BAD_SECRET:
            raise OSError("the passphrase is wrong")
        if code == Rejection.UNSECURE:
            raise OSError("only one of the two ends has a passphrase")
        if code >= _FIRST_APPLICATION_CODE:
            raise OSError(f"the listener refuses the call with code {code}; check streamid")
        cause = self._srt.srt_rejectreason_str(code).decode()
        raise OSError("it does not answer" if not code or "timeout" in cause else cause)

    @property
    def is_connected(self) -> bool:
        return bool(self._srt.srt_getsockstate(self._handle) == SocketState.CONNECTED)

    def receive(self, most: int) -> list[bytes]:
        """The messages that are due."""
        read, handle, space = self._srt.srt_recvmsg, self._handle, self._space
        view, messages = memoryview(space), list[bytes]()
        while len(messages) < most and (size := read(handle, space, MAX_PAYLOAD)) > 0:
            messages.append(view[:size].tobytes())
        return messages

    def send(self, message: bytes) -> bool:
        """False if there is no room for it yet."""
        sent = self._srt.srt_send(self._handle, message, len(message))
        if sent < 0 and self._srt.srt_getlasterror(None) == Failure.SEND_BUFFER_FULL:
            return False
        return self._checked(sent) > 0

    def number(self, option: Option) -> int:
        """0 once the socket is gone."""
        value, size = ctypes.c_int(), ctypes.c_int(4)
        self._srt.srt_getsockflag(self._handle, option, ctypes.byref(value), ctypes.byref(size))
        return value.value

    def statistics(self) -> library.Statistics | None:
        found = library.Statistics()
        return found if self._srt.srt_bstats(self._handle, ctypes.byref(found), 0) == 0 else None

    def close(self) -> None:
        _GATES.pop(self._handle, None)
        self._srt.srt_close(self._handle)

    def _set(self, option: Option, value: int | str) -> None:
        data = value.encode() if isinstance(value, str) else struct.pack("i", value)
        self._checked(self._srt.srt_setsockflag(self._handle, option, data, len(data)))

    def _checked(self, result: int) -> int:
        if result >= 0:
            return result
        number = ctypes.c_int()
        text = self._srt.srt_getlasterror_str().decode(errors="replace")
        failure = self._srt.srt_getlasterror(ctypes.byref(number))
        if failure in (Failure.PORT_HAS_LISTENER, Failure.PORT_IS_OURS):
            number.value = errno.EADDRINUSE
        if number.value in (errno.EADDRINUSE, errno.EACCES, errno.EADDRNOTAVAIL):
            raise OSError(number.value, os.strerror(number.value))
        raise OSError(text)
