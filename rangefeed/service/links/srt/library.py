"""The few calls of libsrt 1.4 and 1.5 that we need. The numbers are those of its `srt.h`."""

import atexit
import ctypes
import ctypes.util
from enum import IntEnum
from functools import cache

from rangefeed.config.errors import UserError

_NAMES = [f"libsrt{tls}.so.{abi}" for abi in ("1.5", "1.4") for tls in ("", "-gnutls", "-openssl")]
_LOG_ONLY_FATAL = 2


class SrtOption(IntEnum):
    SNDSYN = 1
    RCVSYN = 2
    FC = 4
    RCVBUF = 6
    SNDDATA = 19
    RCVDATA = 20
    LATENCY = 23
    PASSPHRASE = 26
    PBKEYLEN = 27
    CONNTIMEO = 36
    RCVLATENCY = 43
    PEERLATENCY = 44
    STREAMID = 46
    IPV6ONLY = 54
    PEERIDLETIMEO = 55


class SocketState(IntEnum):
    CONNECTING = 4
    CONNECTED = 5


class RejectReason(IntEnum):
    BAD_SECRET = 10
    UNSECURE = 11


class SrtErrno(IntEnum):
    PORT_HAS_LISTENER = 5011
    PORT_IS_OURS = 5015
    SEND_BUFFER_FULL = 6001


class SrtStatistics(ctypes.Structure):
    """`CBytePerfMon`, which grows only at its end."""

    _fields_ = (
        ("_times_and_totals", ctypes.c_byte * 28),
        ("lost", ctypes.c_int),  # pktRcvLossTotal
        ("_acknowledgements", ctypes.c_byte * 36),
        ("dropped", ctypes.c_int),  # pktRcvDropTotal
        ("_bytes_and_intervals", ctypes.c_byte * 256),
        ("round_trip_ms", ctypes.c_double),  # msRTT
        ("_rest", ctypes.c_byte * 2048),
    )


# Its own value, the new socket, the handshake's version, the caller's address and its stream id.
ListenCallback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p
)


def _find() -> ctypes.CDLL | None:
    for name in _NAMES:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    return ctypes.CDLL(path) if (path := ctypes.util.find_library("srt")) else None


@cache
def load() -> ctypes.CDLL:
    if (library := _find()) is None:
        raise UserError(
            "srt:// needs libsrt: apt install libsrt1.5-gnutls, dnf install srt-libs "
            "or brew install srt"
        )
    library.srt_getlasterror_str.restype = ctypes.c_char_p
    library.srt_rejectreason_str.restype = ctypes.c_char_p
    library.srt_setloglevel(_LOG_ONLY_FATAL)
    library.srt_startup()
    atexit.register(library.srt_cleanup)
    return library
