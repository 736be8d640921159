"""SMPTE ST 2022-1 parity packets: the XOR of a row or a column of RTP datagrams.

The media fill a matrix of L columns and D rows, row by row. Payloads are XORed as little-endian
integers, which pads the shorter ones with zeros as the standard asks.
"""

import struct
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rangefeed.codecs import rtp

COLUMN_PORT, ROW_PORT = 2, 4  # added to the media's port
MAX_MATRIX = 1024  # datagrams; the standard stops at 100, and some senders go further
# After the RTP header: base, length, E and type, mask, time stamp, flags, offset, count, extension.
_HEADER = struct.Struct(">12xHHB3sIBBBB")
_RTP_BYTES = 12
_PAYLOAD_TYPE = 96
_EXTENDED, _IS_ROW = 0x80, 0x40


class FecPacket(NamedTuple):
    base: int  # the first sequence number that it covers
    offset: int
    size: int  # how many it covers
    is_row: bool
    length_recovery: int  # the XOR of their lengths
    payload: bytes

    @property
    def port_offset(self) -> int:
        return ROW_PORT if self.is_row else COLUMN_PORT

    @property
    def members(self) -> list[int]:
        return [(self.base + index * self.offset) % 2**16 for index in range(self.size)]

    def recover(self, payloads: Sequence[bytes]) -> bytes | None:
        """Given all members but one, that one; given all, nothing. None if they do not fit."""
        length_recovery = _xor([self.length_recovery, *map(len, payloads)])
        value = _xor_bytes([self.payload, *payloads])
        if (
            max(length_recovery, *map(len, payloads), 0) > len(self.payload)
            or value >> 8 * length_recovery
        ):
            return None
        return value.to_bytes(length_recovery, "little")


def _xor(values: Iterable[int]) -> int:
    result = 0
    for value in values:
        result ^= value
    return result


def _xor_bytes(pieces: Iterable[bytes]) -> int:
    return _xor(int.from_bytes(piece, "little") for piece in pieces)


def parse(datagram: bytes) -> FecPacket | None:
    """None if this is no parity packet. The sender picks the payload type, so other fields tell."""
    if len(datagram) <= _HEADER.size or datagram[0] >> 6 != 2 or datagram[1] & 0x7F == rtp.MPEG_TS:
        return None
    base, length_recovery, kind, mask, _, flags, offset, size, _ = _HEADER.unpack_from(datagram)
    if not kind & _EXTENDED or any(mask) or flags & ~_IS_ROW or not offset or not size:
        return None
    return FecPacket(base, offset, size, bool(flags), length_recovery, datagram[_HEADER.size :])


def check_matrix(columns: int, rows: int) -> None:
    if not (1 <= columns <= 20 and 4 <= rows <= 20 and columns * rows <= 100):
        raise ValueError("an FEC matrix has 1 to 20 columns, 4 to 20 rows and at most 100 cells")


class FecEncoder:
    """Makes the parity of RTP datagrams that have plain headers and consecutive numbers.

    A matrix's column packets are spread over the next matrix, so that one burst does not take both
    a datagram and its parity.
    """

    def __init__(self, columns: int = 10, rows: int = 10) -> None:
        check_matrix(columns, rows)
        self._columns, self._rows = columns, rows
        self._matrix: list[bytes] = []
        self._due: deque[list[bytes]] = deque()
        self._sent = {COLUMN_PORT: 0, ROW_PORT: 0}

    def add(self, datagram: bytes) -> list[tuple[int, bytes]]:
        """What to send now, the datagram first, each with the number to add to the media's port."""
        matrix, columns, out = self._matrix, self._columns, [(0, datagram)]
        if self._due and len(matrix) % self._rows == 0:
            out.append(self._encode(self._due.popleft(), COLUMN_PORT))
        matrix.append(datagram)
        if columns >= 4 and len(matrix) % columns == 0:  # shorter rows get no parity
            out.append(self._encode(matrix[-columns:], ROW_PORT))
        if len(matrix) == columns * self._rows:
            self._due.extend(matrix[column::columns] for column in range(columns))
            self._matrix = []
        return out

    def flush(self) -> list[tuple[int, bytes]]:
        """The column packets that are still due, for the end of a stream or a pause in it."""
        due, self._due = self._due, deque()
        return [self._encode(group, COLUMN_PORT) for group in due]

    def _encode(self, group: list[bytes], port: int) -> tuple[int, bytes]:
        payloads = [datagram[_RTP_BYTES:] for datagram in group]
        headers = _xor_bytes(datagram[:8] for datagram in group).to_bytes(8, "little")
        header = _HEADER.pack(
            int.from_bytes(group[0][2:4]),
            _xor(map(len, payloads)),
            _EXTENDED | headers[1] & 0x7F,
            bytes(3),
            int.from_bytes(headers[4:]),
            _IS_ROW * (port == ROW_PORT),
            1 if port == ROW_PORT else self._columns,
            len(group),
            0,
        )
        number, self._sent[port] = self._sent[port], (self._sent[port] + 1) % 2**16
        start = bytes([0x80, headers[1] & 0x80 | _PAYLOAD_TYPE]) + number.to_bytes(2)
        body = _xor_bytes(payloads).to_bytes(max(map(len, payloads)), "little")
        return port, start + group[0][4:8] + bytes(4) + header[_RTP_BYTES:] + body
