"""Linux's `recvmmsg`, which Python lacks: many datagrams for one system call."""

import ctypes
import mmap
import socket
from functools import cache

import numpy as np

SLOTS = 64
_SLOT_BYTES = 65536 + 1344  # the excess keeps the slots from sharing cache sets
_NAME_BYTES = 28  # sockaddr_in6

_WORD = np.uintp
_HEADER = np.dtype(
    [
        ("name", _WORD),
        ("name_bytes", np.uint32),
        ("vector", _WORD),
        ("vectors", _WORD),
        ("control", _WORD),
        ("control_bytes", _WORD),
        ("flags", np.int32),
    ],
    align=True,
)
_MESSAGE = np.dtype([("header", _HEADER), ("length", np.uint32)], align=True)


class BatchReader:
    def __init__(self) -> None:
        self._call = ctypes.CDLL(None).recvmmsg
        self._call.argtypes = [
            ctypes.c_int,
            ctypes.c_void_p,
            ctypes.c_uint,
            ctypes.c_int,
            ctypes.c_void_p,
        ]
        self._data = mmap.mmap(-1, SLOTS * _SLOT_BYTES)  # slices of it are bytes, in one step
        self._starts = range(0, SLOTS * _SLOT_BYTES, _SLOT_BYTES)
        self._names = np.zeros((SLOTS, _NAME_BYTES), np.uint8)
        self._slots = np.frombuffer(self._data, np.uint8).reshape(SLOTS, _SLOT_BYTES)
        base = self._slots.ctypes.data
        self._vectors = np.array([(base + start, _SLOT_BYTES) for start in self._starts], _WORD)
        self._messages = np.zeros(SLOTS, _MESSAGE)
        headers = self._messages["header"]
        headers["name"] = [row.ctypes.data for row in self._names]
        headers["vector"] = [row.ctypes.data for row in self._vectors]
        headers["vectors"] = 1
        self._name_bytes, self._lengths = headers["name_bytes"], self._messages["length"]
        self._address = self._messages.ctypes.data

    def read(self, sock: socket.socket) -> int:
        """Takes in what is waiting, up to `SLOTS` datagrams, and returns how many."""
        self._name_bytes.fill(_NAME_BYTES)
        count = self._call(sock.fileno(), self._address, SLOTS, socket.MSG_DONTWAIT, None)
        return max(int(count), 0)

    def datagrams(self, count: int) -> list[bytes]:
        data, lengths = self._data, self._lengths[:count].tolist()
        return [data[at : at + length] for at, length in zip(self._starts, lengths, strict=False)]

    def joined(self, count: int, first_byte: int) -> bytes | None:
        """All in one copy, if they are of one length and all start with this byte."""
        lengths = self._lengths[:count].tolist()
        firsts = self._data[: count * _SLOT_BYTES : _SLOT_BYTES]
        if count and lengths.count(lengths[0]) == firsts.count(first_byte) == count:
            return self._slots[:count, : lengths[0]].tobytes()
        return None

    def senders(self, family: socket.AddressFamily, count: int) -> list[bytes]:
        """The packed addresses behind the last `read`."""
        start, size = (4, 4) if family == socket.AF_INET else (8, 16)
        packed = self._names[:count, start : start + size].tobytes()
        return [packed[at : at + size] for at in range(0, len(packed), size)]


@cache
def shared() -> BatchReader:
    """One serves every socket, since the event loop reads one socket at a time."""
    return BatchReader()
