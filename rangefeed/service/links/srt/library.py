"""Loads the system's libsrt, 1.4 or 1.5, and names the numbers of its `srt.h` that we use."""

import atexit
import ctypes
import ctypes.util
from enum import IntEnum
from functools import cache

from rangefeed.config.errors import UserError

_NAMES = [f"libsrt{tls}.so.{abi}" for abi in ("1.5", "1.4") for tls in ("", "-gnutls", "-openssl")]
_LOG_ONLY_FATAL = 2


class SrtOption(IntEnum):
    """The socket options that we set or read, named as in `srt.h` without `SRTO_`."""

    SNDSYN = 1  # whether sending blocks
    RCVSYN = 2  # whether receiving, accepting and connecting block
    FC = 4  # the flow control window, in packets
    RCVBUF = 6  # bytes
    SNDDATA = 19  # how much is still in the send buffer
    RCVDATA = 20  # how much is still in the receive buffer
    LATENCY = 23  # milliseconds, like the other times
    PASSPHRASE = 26
    PBKEYLEN = 27  # bytes of the AES key
    CONNTIMEO = 36
    RCVLATENCY = 43  # ours as a receiver, as agreed in the handshake
    PEERLATENCY = 44  # the peer's
    STREAMID = 46
    IPV6ONLY = 54
    PEERIDLETIMEO = 55


class SocketState(IntEnum):
    """The states of an SRT socket that we tell apart."""

    CONNECTING = 4
    CONNECTED = 5


class RejectReason(IntEnum):
    """The reasons for a rejected handshake that we explain in our own words."""

    BAD_SECRET = 10
    UNSECURE = 11


class SrtErrno(IntEnum):
    """The error codes of libsrt that we handle."""

    PORT_HAS_LISTENER = 5011
    PORT_IS_OURS = 5015
    SEND_BUFFER_FULL = 6001


class SrtStatistics(ctypes.Structure):
    """The three fields of libsrt's `CBytePerfMon` that we read, with padding for the others.

    That structure grows only at its end, for which `_rest` leaves room.
    """

    _fields_ = (
        ("_times_and_totals", ctypes.c_byte * 28),
        ("lost", ctypes.c_int),  # pktRcvLossTotal
        ("_acknowledgements", ctypes.c_byte * 36),
        ("dropped", ctypes.c_int),  # pktRcvDropTotal
        ("_bytes_and_intervals", ctypes.c_byte * 256),
        ("round_trip_ms", ctypes.c_double),  # msRTT
        ("_rest", ctypes.c_byte * 2048),
    )


# Gets our opaque value, the new socket, the handshake version, the caller's address and stream ID.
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
    """Returns libsrt, loaded and started once. Raises `UserError` if it is not installed."""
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
