"""Calls Linux's `recvmmsg`, which Python lacks, to read many datagrams in one system call.

The call takes an array of C structures, which are laid out here as NumPy records. They are built
once, and each points to a slot of its own for the data, the sender's address and a control message.

A message is what the kernel puts in one slot. Usually that is one datagram. With `UDP_GRO` it may
be a run of them from one sender, each of the segment size but for a shorter last one.
"""

import ctypes
import mmap
import socket
from collections.abc import Callable
from functools import cache

import numpy as np

SLOTS = 64
UDP_GRO = 104  # the socket option that lets the kernel merge a run of datagrams
_SLOT_BYTES = 65536 + 1344  # the excess keeps the slots from sharing CPU cache sets
_NAME_BYTES = 28  # sockaddr_in6
_REFUSED = -1  # in place of the length of a message that was filtered out

_WORD = np.uintp
# struct msghdr. Its "name" is the sender's address, and its "vector" an iovec.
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
_MESSAGE = np.dtype([("header", _HEADER), ("length", np.uint32)], align=True)  # struct mmsghdr
# The one control message that may come: struct cmsghdr, then the segment size of a merged message.
_CONTROL = np.dtype(
    [("bytes", _WORD), ("level", np.int32), ("type", np.int32), ("segment", np.int32)], align=True
)
_HEADERS = np.dtype([("messages", _MESSAGE, SLOTS), ("controls", _CONTROL, SLOTS)], align=True)


class BatchReader:
    """Owns the buffers for `recvmmsg`. Its other methods work on the result of the last `read`."""

    def __init__(self) -> None:
        self._call = ctypes.CDLL(None).recvmmsg
        integer, pointer = ctypes.c_int, ctypes.c_void_p
        self._call.argtypes = [integer, pointer, ctypes.c_uint, integer, pointer]
        self._data = mmap.mmap(-1, SLOTS * _SLOT_BYTES)  # slicing it gives `bytes` in one copy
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
        self._all_lengths, self._all_segment_sizes = messages["length"], controls["segment"]
        self.lengths: list[int] = []  # of each message
        self._segment_sizes: list[int] = []  # 0 for a message that is one datagram

    def read(self, sock: socket.socket, most: int) -> int:
        """Reads up to `most` messages without waiting, and returns how many datagrams they hold."""
        self._headers[:] = self._blank  # the kernel has overwritten parts of them
        count = self._call(sock.fileno(), self._address, most, socket.MSG_DONTWAIT, None)
        count = max(int(count), 0)
        self.lengths = self._all_lengths[:count].tolist()
        self._segment_sizes = self._all_segment_sizes[:count].tolist()
        if any(self._segment_sizes):
            pairs = zip(self.lengths, self._segment_sizes, strict=True)
            count += sum((length - 1) // segment for length, segment in pairs if segment)
        return count

    def filter_senders(self, family: int, is_wanted: Callable[[bytes], bool]) -> int:
        """Discards the messages from unwanted packed addresses. Returns their datagram count."""
        # Where the host lies in a sockaddr_in, or in a sockaddr_in6.
        start, size = (4, 4) if family == socket.AF_INET else (8, 16)
        packed, refused = self._names[:, start : start + size].tobytes(), 0
        for slot, segment in enumerate(self._segment_sizes):
            if not is_wanted(packed[slot * size : (slot + 1) * size]):
                refused += -(-self.lengths[slot] // segment) if segment else 1
                self.lengths[slot], self._segment_sizes[slot] = _REFUSED, 0
        return refused

    def datagrams(self) -> list[bytes]:
        """Returns the datagrams, with merged messages split again."""
        data, found = self._data, []
        messages = zip(self._starts, self.lengths, self._segment_sizes, strict=False)
        for start, length, segment in messages:
            end = start + length
            if segment:
                found += [data[at : min(at + segment, end)] for at in range(start, end, segment)]
            elif length != _REFUSED:
                found.append(data[start:end])
        return found

    def joined(self, first_byte: int) -> bytes:
        """Returns all messages as one piece, or nothing if the first byte is not `first_byte`."""
        if self._data[0] != first_byte:
            return b""
        view, pairs = self._view, zip(self._starts, self.lengths, strict=False)
        return b"".join([view[start : start + length] for start, length in pairs if length > 0])


@cache
def shared() -> BatchReader:
    """Returns the one reader that serves every socket, as the event loop reads one at a time."""
    return BatchReader()
