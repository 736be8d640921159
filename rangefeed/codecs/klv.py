"""Key-Length-Value coding (SMPTE ST 336), as MISB ST 0107.5 profiles it.

Every number is big-endian (ST 0107.2-02). A packet is a key, a length and a value:

    key (16 bytes)                                     length    value
    06 0E 2B 34   02 0B 01   01   0E 01 03 03 0C ...   BER       that many bytes
    prefix        coding     |    designator: which set this is
                             registry version

The value of a *local set* is a series of items. Each has a small tag in place of a key, and a
reader skips the tags that it does not know (§6.3, ST 0107.3-04). In a *universal set*, each item
has a whole key. In a *pack*, items have no tag and are known by their order.

    tag (BER-OID)   length (BER)   value   tag   length   value   ...

Two codings of integers recur:

    BER length (§6.3.2)   under 128, one byte                            5 is 05
                          else 0x80 + n, and then n bytes              300 is 82 01 2C
    BER-OID (§6.3.1)      seven bits a byte, with the top bit set
                          on every byte but the last                   300 is 82 2C

The functions named `*_at` can run inside a compiled kernel, so they do not raise: a negative
length or integer is an error. Those named `read_*` are for Python, and raise `DecodeError`.
"""

import math
import struct
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from fastcrc import crc16
from numpy.typing import NDArray

from rangefeed.codecs.faults import DecodeError
from rangefeed.compiled import kernel_part

Buffer = bytes | memoryview
Octets = NDArray[np.uint8]  # a buffer, in the form that kernels take
_P = ParamSpec("_P")
_R = TypeVar("_R")

KEY_PREFIX = bytes.fromhex("060E2B34")
KEY_BYTES = 16
LONG_FORM = 0x80  # in a BER length's first byte, whose low bits then count the bytes that follow
CONTINUES = 0x80  # in every byte of a BER-OID integer but the last
LOW_BITS = 0x7F
MAX_LENGTH_BYTES, MAX_OID_BYTES = 8, 9  # what fits in 64 bits
_FLOATS = {2: struct.Struct(">e"), 4: struct.Struct(">f"), 8: struct.Struct(">d")}


@kernel_part
def length_at(data: Buffer | Octets, at: int, end: int) -> tuple[int, int]:
    """Returns the BER length at `at` and the offset after it, or a negative length on error.

    A length in more bytes than it needs is accepted, although ST 0107.3-05 forbids sending one.
    """
    if at >= end:
        return -1, at
    first = int(data[at])
    if first < LONG_FORM:
        return first, at + 1
    length, stop = 0, at + 1 + (first & LOW_BITS)
    if not 1 <= first & LOW_BITS <= MAX_LENGTH_BYTES or stop > end:
        return -1, at
    for place in range(at + 1, stop):
        length = length << 8 | int(data[place])
    return length, stop


@kernel_part
def oid_at(data: Buffer | Octets, at: int, end: int) -> tuple[int, int]:
    """Returns the BER-OID integer at `at` and the offset after it, or -1 and `at` on error."""
    value = 0
    for place in range(at, min(at + MAX_OID_BYTES, end)):
        value = value << 7 | int(data[place]) & LOW_BITS
        if data[place] < CONTINUES:
            return value, place + 1
    return -1, at


@kernel_part
def float_at(data: Octets, at: int, size: int) -> float:
    """Returns the IEEE 754 float of 2, 4 or 8 bytes at `at`, which must lie within `data`.

    Kernels have no `struct`, so this takes the sign, the exponent and the fraction apart itself.
    """
    bits, width = 0, 10 if size == 2 else 23 if size == 4 else 52  # the fraction's width in bits
    for place in range(at, at + size):
        bits = bits << 8 | int(data[place])
    max_exponent = (1 << 8 * size - 1 - width) - 1  # all ones; half of it is the bias
    exponent, fraction = bits >> width & max_exponent, bits & (1 << width) - 1
    significand = float(fraction + (int(exponent > 0) << width))  # a subnormal has no leading 1
    value = math.ldexp(significand, max(exponent, 1) - max_exponent // 2 - width)
    if exponent == max_exponent:
        value = math.nan if fraction else math.inf
    return -value if data[at] >= 0x80 else value  # the sign is the first bit


def read_length(data: Buffer, at: int) -> tuple[int, int]:
    """Returns the BER length at `at`, and the offset after it."""
    length, end = length_at(data, at, len(data))
    if length < 0:
        raise DecodeError("a BER length is missing, invalid or cut short")
    return length, end


def read_oid(data: Buffer, at: int = 0) -> tuple[int, int]:
    """Returns the BER-OID integer at `at`, and the offset after it."""
    if at < len(data) and data[at] < CONTINUES:
        return data[at], at + 1
    value, end = oid_at(data, at, len(data))
    if value < 0:
        raise DecodeError("a BER-OID integer is cut short or too long")
    return value, end


def read_oids(data: Buffer, at: int, count: int) -> tuple[list[int], int]:
    """Returns `count` consecutive BER-OID integers, and the offset after the last."""
    values = [0] * count
    for index in range(count):
        values[index], at = read_oid(data, at)
    return values, at


def read_value(data: Buffer, at: int) -> tuple[Buffer, int]:
    """Returns the value whose BER length is at `at`, and the offset after that value."""
    length, start = read_length(data, at)
    if (end := start + length) > len(data):
        raise _overrun(length)
    return data[start:end], end


def _overrun(length: int) -> DecodeError:
    return DecodeError(f"an item of {length} bytes runs past the end of its set")


def read_float(value: Buffer) -> float:
    """Decodes an IEEE 754 float of 2, 4 or 8 bytes (ST 0107.5-20)."""
    if (layout := _FLOATS.get(len(value))) is None:
        raise DecodeError(f"a float has {len(value)} bytes, not 2, 4 or 8")
    number: float = layout.unpack(value)[0]
    return number


def local_items(value: Buffer) -> Iterator[tuple[int, Buffer]]:
    """Yields the tag and the value of each item of a local set, without copying."""
    view = memoryview(value)
    at, size = 0, len(view)
    while at < size:
        # Nearly every tag and length is one byte, so those are read here, without a call.
        tag, at = (first, at + 1) if (first := view[at]) < CONTINUES else read_oid(view, at)
        if at < size and view[at] < LONG_FORM:
            length, start = view[at], at + 1
        else:
            length, start = read_length(view, at)
        if (at := start + length) > size:
            raise _overrun(length)
        yield tag, view[start:at]


def universal_items(value: Buffer) -> Iterator[tuple[int, Buffer]]:
    """Yields the designator and the value of each item of a universal set, without copying."""
    view, at = memoryview(value), 0
    while at < len(view):
        if view[at : at + len(KEY_PREFIX)] != KEY_PREFIX:
            raise DecodeError("an item does not begin with a key")
        name = designator(view[at : at + KEY_BYTES])
        item, at = read_value(view, at + KEY_BYTES)
        yield name, item


def designator(key: Buffer) -> int:
    """Returns a key's last eight bytes. Producers differ in the registry version before them."""
    return int.from_bytes(key[8:KEY_BYTES])


def packet_value(packet: Buffer) -> Buffer:
    """Returns the value of a whole KLV packet: what follows its key and length."""
    return read_value(memoryview(packet), KEY_BYTES)[0]


def crc(data: Buffer) -> int:
    """Computes the CRC-16-CCITT of ST 1002 and ST 1107.

    The polynomial is 0x1021 and the initial value 0x1D0F, with no reflection and no final XOR. CRC
    catalogues call that SPI-FUJITSU. The standards print each key's CRC, which serves as a check.
    """
    return crc16.spi_fujitsu(data)


def memoized(
    max_bytes: int,
) -> Callable[[Callable[Concatenate[Buffer, _P], _R]], Callable[Concatenate[Buffer, _P], _R]]:
    """Caches a decoder's results, for a value that is sent unchanged in packet after packet.

    Values longer than `max_bytes` are not cached, which bounds the cache's memory.
    """

    def decorate(decode: Callable[..., _R]) -> Callable[..., _R]:
        cached = lru_cache(maxsize=256)(decode)

        @wraps(decode)
        def recall(value: Buffer, *rest: Hashable) -> _R:
            return cached(bytes(value), *rest) if len(value) <= max_bytes else decode(value, *rest)

        return recall

    return decorate


def encode_length(length: int) -> bytes:
    if length < LONG_FORM:
        return bytes([length])
    size = (length.bit_length() + 7) // 8
    return bytes([LONG_FORM | size]) + length.to_bytes(size)


def encode_oid(value: int) -> bytes:
    groups = [value & LOW_BITS]
    while (value := value >> 7) > 0:
        groups.append(CONTINUES | value & LOW_BITS)
    return bytes(reversed(groups))


def encode_float(value: float) -> bytes:
    return struct.pack(">d", value)


def encode_value(value: bytes) -> bytes:
    """Returns a value's BER length, followed by the value."""
    return encode_length(len(value)) + value


def encode_item(tag: int, value: bytes) -> bytes:
    """Returns one item of a local set: tag, length and value."""
    return encode_oid(tag) + encode_value(value)


def encode_crc_packet(key: bytes, items: bytes, crc_tag: int) -> bytes:
    """Returns a whole packet, whose last item is the CRC of every byte before the CRC's value."""
    covered = key + encode_length(len(items) + 4) + items + bytes([crc_tag, 2])
    return covered + crc(covered).to_bytes(2)
