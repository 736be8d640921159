"""SMPTE ST 2022-1 forward error correction (FEC): parity packets over rows and columns of RTP.

The media packets fill a matrix of L columns and D rows, row by row. With L = 4:

    0   1   2   3    a row's parity covers 4 packets, 1 apart, and repairs a single loss
    4   5   6   7
    8   9   10  11
    12  13  14  15
    |
    a column's parity covers D packets, L apart, so the columns repair a burst of up to L

A parity packet's payload is the XOR of the payloads that it covers. XORing it with all of those
but one gives back that one. Payloads are XORed as little-endian integers, which pads the shorter
ones with zeros as the standard asks.

A parity packet is itself RTP, with this FEC header between the RTP header and the payload:

    byte  mask  field
    0-1         SNBase: the first sequence number covered
    2-3         length recovery: the XOR of the payloads' lengths
    4     0x80  E, always set
          0x7F  PT recovery: the XOR of the payload types
    5-7         mask, always 0
    8-11        TS recovery: the XOR of the timestamps
    12    0x40  D: set for a row and clear for a column; the other bits are 0
    13          offset: the step between the sequence numbers covered
    14          NA: how many are covered
    15          SNBase extension, which RTP's 16-bit numbers do not need
"""

import operator
import struct
from collections import deque
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from rangefeed.codecs import rtp

COLUMN_PORT, ROW_PORT = 2, 4  # added to the media's port
MAX_MATRIX = 1024  # packets; the standard stops at 100, and some senders go further
_HEADER = struct.Struct(">HHB3sIBBBx")
_PAYLOAD_START = rtp.HEADER_BYTES + _HEADER.size
_PAYLOAD_TYPE = 96  # the one that we send
_EXTENDED, _IS_ROW, _NO_MASK = 0x80, 0x40, bytes(3)


class FecPacket(NamedTuple):
    """The parity of one FEC row or column, and the sequence numbers that it covers."""

    base: int  # the first sequence number that it covers
    offset: int  # the step between those: 1 for a row, L for a column
    size: int  # how many it covers
    is_row: bool
    length_recovery: int  # the XOR of their lengths
    payload: bytes

    @property
    def port_offset(self) -> int:
        """What the standard adds to the media's port for this packet."""
        return ROW_PORT if self.is_row else COLUMN_PORT

    @property
    def members(self) -> list[int]:
        """The sequence numbers that it covers."""
        return [(self.base + index * self.offset) % 2**16 for index in range(self.size)]

    def recover(self, payloads: Sequence[bytes]) -> bytes | None:
        """Returns the payload of the one member that is not among `payloads`.

        Given all the members, it returns no bytes if the parity matches them. It returns None if
        the lengths do not fit, which shows that the parity is of other packets.
        """
        length = _xor([self.length_recovery, *map(len, payloads)])
        value = _xor_bytes([self.payload, *payloads])
        if max(length, *map(len, payloads), 0) > len(self.payload) or value >> 8 * length:
            return None
        return value.to_bytes(length, "little")


def _xor(values: Iterable[int]) -> int:
    return reduce(operator.xor, values, 0)


def _xor_bytes(pieces: Iterable[bytes]) -> int:
    return _xor(int.from_bytes(piece, "little") for piece in pieces)


def parse(datagram: bytes) -> FecPacket | None:
    """Returns the parity packet in a datagram, or None if it is something else.

    The sender picks the payload type, so the fixed fields of the FEC header have to tell.
    """
    if len(datagram) <= _PAYLOAD_START or datagram[0] & rtp.VERSION_MASK != rtp.VERSION_2:
        return None
    if datagram[1] & rtp.PAYLOAD_TYPE == rtp.MPEG_TS:
        return None
    base, length, kind, mask, _, flags, step, size = _HEADER.unpack_from(datagram, rtp.HEADER_BYTES)
    if not kind & _EXTENDED or mask != _NO_MASK or flags & ~_IS_ROW or not step or not size:
        return None
    return FecPacket(base, step, size, bool(flags), length, datagram[_PAYLOAD_START:])


def check_matrix(columns: int, rows: int) -> None:
    """Raises `ValueError` unless a matrix is within the standard's limits for a sender."""
    if not (1 <= columns <= 20 and 4 <= rows <= 20 and columns * rows <= 100):
        raise ValueError("an FEC matrix has 1 to 20 columns, 4 to 20 rows and at most 100 cells")


class FecEncoder:
    """Adds row and column parity to RTP packets that have fixed headers and consecutive numbers.

    A matrix's column packets are spread over the next matrix, so that one burst does not take both
    a packet and its parity.
    """

    def __init__(self, columns: int = 10, rows: int = 10) -> None:
        check_matrix(columns, rows)
        self._columns, self._rows = columns, rows
        self._matrix: list[bytes] = []
        self._due: deque[list[bytes]] = deque()  # the last matrix's columns, not yet sent
        self._sent = {COLUMN_PORT: 0, ROW_PORT: 0}  # each port has its own sequence numbers

    def add(self, datagram: bytes) -> list[tuple[int, bytes]]:
        """Returns what to send now as (port offset, datagram) pairs, starting with `datagram`."""
        matrix, columns, out = self._matrix, self._columns, [(0, datagram)]
        if self._due and len(matrix) % self._rows == 0:
            out.append(self._encode(self._due.popleft(), COLUMN_PORT))
        matrix.append(datagram)
        if columns >= 4 and len(matrix) % columns == 0:  # rows of under 4 get no parity
            out.append(self._encode(matrix[-columns:], ROW_PORT))
        if len(matrix) == columns * self._rows:
            self._due.extend(matrix[column::columns] for column in range(columns))
            self._matrix = []
        return out

    def flush(self) -> list[tuple[int, bytes]]:
        """Returns the column packets that are still due, at the end of a stream or at a pause."""
        due, self._due = self._due, deque()
        return [self._encode(group, COLUMN_PORT) for group in due]

    def _encode(self, group: list[bytes], port: int) -> tuple[int, bytes]:
        """Returns the port offset and the parity packet of one row or column."""
        payloads = [datagram[rtp.HEADER_BYTES :] for datagram in group]
        timestamps = [int.from_bytes(datagram[4:8]) for datagram in group]
        marker_and_type = _xor(datagram[1] for datagram in group)
        base, length = int.from_bytes(group[0][2:4]), _xor(map(len, payloads))
        kind = _EXTENDED | marker_and_type & rtp.PAYLOAD_TYPE
        flags, step = (_IS_ROW, 1) if port == ROW_PORT else (0, self._columns)
        data = _HEADER.pack(base, length, kind, _NO_MASK, _xor(timestamps), flags, step, len(group))
        data += _xor_bytes(payloads).to_bytes(max(map(len, payloads)), "little")
        sequence, self._sent[port] = self._sent[port], self._sent[port] + 1
        own_kind = marker_and_type & rtp.MARKER | _PAYLOAD_TYPE
        return port, rtp.encode(data, sequence, timestamps[0], ssrc=0, kind=own_kind)
