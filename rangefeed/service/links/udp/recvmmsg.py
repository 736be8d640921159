"""Linux's `recvmmsg`, which Python lacks: many datagrams for one system call."""

import ctypes
import mmap
import socket
from collections.abc import Callable
from functools import cache

import numpy as np

SLOTS = 64
UDP_GRO = 104  # lets the kernel hand over a run of equal datagrams as one message
_SLOT_BYTES = 65536 + 1344  # the excess keeps the slots from sharing cache sets
_NAME_BYTES = 28  # sockaddr_in6
_REFUSED = -1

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
# The one control message that may come: how long each datagram of a merged message is.
_CONTROL = np.dtype(
    [("bytes", _WORD), ("level", np.int32), ("type", np.int32), ("segment_size", np.int32)],
    align=True,
)
_HEADERS = np.dtype([("messages", _MESSAGE, SLOTS), ("controls", _CONTROL, SLOTS)], align=True)


class BatchReader:
    """Its methods tell of the last `read`."""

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
        self._view = memoryview(self._data)
        self._starts = range(0, SLOTS * _SLOT_BYTES, _SLOT_BYTES)
        self._names = np.zeros((SLOTS, _NAME_BYTES), np.uint8)
        base = np.frombuffer(self._data, np.uint8).ctypes.data
        self._vectors = np.array([(base + start, _SLOT_BYTES) for start in self._starts], _WORD)
        self._headers = bytearray(_HEADERS.itemsize)
        fields = np.frombuffer(self._headers, _HEADERS)
        messages, controls = fields["messages"][0], fields["controls"][0]
        for name, rows in ("name", self._names), ("vector", self._vectors), ("control", controls):
            messages["header"][name] = rows.ctypes.data + rows.strides[0] * np.arange(SLOTS)
        messages["header"][["name_bytes", "vectors"]] = (_NAME_BYTES, 1)
        messages["header"]["control_bytes"] = _CONTROL.itemsize
        self._address, self._blank = messages.ctypes.data, bytes(self._headers)
        self._all_lengths, self._all_segment_sizes = messages["length"], controls["segment_size"]
        self.lengths: list[int] = []  # of each message
        self._segment_sizes: list[int] = []  # 0 for a message that is one datagram

    def read(self, sock: socket.socket, most: int) -> int:
        """Takes in up to `most` messages, and returns how many datagrams they hold."""
        self._headers[:] = self._blank
        count = self._call(sock.fileno(), self._address, most, socket.MSG_DONTWAIT, None)
        count = max(int(count), 0)
        self.lengths = self._all_lengths[:count].tolist()
        self._segment_sizes = self._all_segment_sizes[:count].tolist()
        if any(self._segment_sizes):
            pairs = zip(self.lengths, self._segment_sizes, strict=True)
            count += sum(
                (length - 1) // segment_size for length, segment_size in pairs if segment_size
            )
        return count

    def filter_senders(
        self, family: socket.AddressFamily, is_wanted: Callable[[bytes], bool]
    ) -> int:
        """Forgets what came from other packed addresses, and returns how many datagrams it was."""
        start, size = (4, 4) if family == socket.AF_INET else (8, 16)
        packed, refused = self._names[:, start : start + size].tobytes(), 0
        for slot, (length, segment_size) in enumerate(
            zip(self.lengths, self._segment_sizes, strict=True)
        ):
            if not is_wanted(packed[slot * size : (slot + 1) * size]):
                refused += -(-length // segment_size) if segment_size else 1
                self.lengths[slot], self._segment_sizes[slot] = _REFUSED, 0
        return refused

    def datagrams(self) -> list[bytes]:
        data, found = self._data, []
        for start, length, segment_size in zip(
            self._starts, self.lengths, self._segment_sizes, strict=False
        ):
            end = start + length
            if segment_size:
                found += [
                    data[at : min(at + segment_size, end)] for at in range(start, end, segment_size)
                ]
            elif length != _REFUSED:
                found.append(data[start:end])
        return found

    def joined(self, first_byte: int) -> bytes:
        """Empty unless it would start with this byte."""
        if self._data[0] != first_byte:
            return b""
        view, pairs = self._view, zip(self._starts, self.lengths, strict=False)
        return b"".join([view[start : start + length] for start, length in pairs if length > 0])


@cache
def shared() -> BatchReader:
    """One serves every socket, since the event loop reads one socket at a time."""
    return BatchReader()
