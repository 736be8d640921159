"""KLV primitives (SMPTE ST 336): BER lengths, BER-OID integers, local sets and the MISB CRC."""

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
Octets = NDArray[np.uint8]  # the same, for kernels
_P = ParamSpec("_P")
_R = TypeVar("_R")

KEY_PREFIX = bytes.fromhex("060E2B34")
KEY_BYTES = 16
_MAX_OID_BYTES = 9  # 63 bits
_FLOATS = {2: struct.Struct(">e"), 4: struct.Struct(">f"), 8: struct.Struct(">d")}


@kernel_part
def length_at(data: Buffer | Octets, at: int, end: int) -> tuple[int, int]:
    """The BER length at `at`, and the offset after it. It is negative if invalid or cut short."""
    if at >= end:
        return -1, at
    first = int(data[at])
    if first < 0x80:
        return first, at + 1
    length, stop = 0, at + 1 + (first & 0x7F)
    if not 0x81 <= first <= 0x88 or stop > end:
        return -1, at
    for place in range(at + 1, stop):
        length = length << 8 | int(data[place])
    return length, stop


@kernel_part
def oid_at(data: Buffer | Octets, at: int, end: int) -> tuple[int, int]:
    """The same for a BER-OID integer."""
    value = 0
    for place in range(at, min(at + _MAX_OID_BYTES, end)):
        value = value << 7 | int(data[place]) & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return -1, at


@kernel_part
def float_at(data: Octets, at: int, size: int) -> float:
    """Of 2, 4 or 8 bytes, which the caller knows to be there. Kernels have no `struct`."""
    bits, width = 0, 10 if size == 2 else 23 if size == 4 else 52  # of the fraction
    for place in range(at, at + size):
        bits = bits << 8 | int(data[place])
    top = (1 << 8 * size - 1 - width) - 1
    exponent, fraction = bits >> width & top, bits & (1 << width) - 1
    whole = float(fraction + (int(exponent > 0) << width))
    value = math.ldexp(whole, max(exponent, 1) - top // 2 - width)
    if exponent == top:
        value = math.nan if fraction else math.inf
    return -value if data[at] >= 0x80 else value


def read_length(data: Buffer, at: int) -> tuple[int, int]:
    length, end = length_at(data, at, len(data))
    if length < 0:
        raise DecodeError("a BER length is missing, invalid or cut short")
    return length, end


def read_oid(data: Buffer, at: int = 0) -> tuple[int, int]:
    if at < len(data) and data[at] < 0x80:
        return data[at], at + 1
    value, end = oid_at(data, at, len(data))
    if value < 0:
        raise DecodeError("a BER-OID integer is cut short or too long")
    return value, end


def read_oids(data: Buffer, at: int, count: int) -> tuple[list[int], int]:
    values = [0] * count
    for index in range(count):
        values[index], at = read_oid(data, at)
    return values, at


def read_value(data: Buffer, at: int) -> tuple[Buffer, int]:
    """The length-prefixed value at `at`, and the offset after it."""
    length, start = read_length(data, at)
    if (end := start + length) > len(data):
        raise _overrun(length)
    return data[start:end], end


def _overrun(length: int) -> DecodeError:
    return DecodeError(f"an item of {length} bytes runs past the end of its set")


def read_float(value: Buffer) -> float:
    if (layout := _FLOATS.get(len(value))) is None:
        raise DecodeError(f"a float has {len(value)} bytes, not 2, 4 or 8")
    number: float = layout.unpack(value)[0]
    return number


def local_items(value: Buffer) -> Iterator[tuple[int, Buffer]]:
    """Each (tag, value) of a local set, without copying."""
    view = memoryview(value)
    at, size = 0, len(view)
    while at < size:
        tag, at = (first, at + 1) if (first := view[at]) < 0x80 else read_oid(view, at)
        if at < size and view[at] < 0x80:
            length, start = view[at], at + 1
        else:
            length, start = read_length(view, at)
        if (at := start + length) > size:
            raise _overrun(length)
        yield tag, view[start:at]


def universal_items(value: Buffer) -> Iterator[tuple[int, Buffer]]:
    """Each (designator, value) of a universal set, without copying."""
    view, at = memoryview(value), 0
    while at < len(view):
        if view[at : at + len(KEY_PREFIX)] != KEY_PREFIX:
            raise DecodeError("an item does not begin with a key")
        name = designator(view[at : at + KEY_BYTES])
        item, at = read_value(view, at + KEY_BYTES)
        yield name, item


def designator(key: Buffer) -> int:
    """The last eight bytes of a key. Producers differ in the registry version before them."""
    return int.from_bytes(key[8:KEY_BYTES])


def packet_value(packet: Buffer) -> Buffer:
    """The value of a whole KLV packet: what follows its key and length."""
    return read_value(memoryview(packet), KEY_BYTES)[0]


def crc(data: Buffer) -> int:
    """The CRC of ST 1002 and ST 1107: polynomial 0x1021 from 0x1D0F, not reflected."""
    return crc16.spi_fujitsu(data)


def memoized(
    max_bytes: int,
) -> Callable[[Callable[Concatenate[Buffer, _P], _R]], Callable[Concatenate[Buffer, _P], _R]]:
    """For a decoder of a short value that comes unchanged with packet after packet."""

    def decorate(decode: Callable[..., _R]) -> Callable[..., _R]:
        cached = lru_cache(maxsize=256)(decode)

        @wraps(decode)
        def recall(value: Buffer, *rest: Hashable) -> _R:
            return cached(bytes(value), *rest) if len(value) <= max_bytes else decode(value, *rest)

        return recall

    return decorate


def encode_length(length: int) -> bytes:
    if length < 0x80:
        return bytes([length])
    size = (length.bit_length() + 7) // 8
    return bytes([0x80 | size]) + length.to_bytes(size)


def encode_oid(value: int) -> bytes:
    groups = [value & 0x7F]
    while (value := value >> 7) > 0:
        groups.append(0x80 | value & 0x7F)
    return bytes(reversed(groups))


def encode_float(value: float) -> bytes:
    return struct.pack(">d", value)


def encode_value(value: bytes) -> bytes:
    return encode_length(len(value)) + value


def encode_item(tag: int, value: bytes) -> bytes:
    return encode_oid(tag) + encode_value(value)


def encode_crc_packet(key: bytes, items: bytes, crc_tag: int) -> bytes:
    """A whole packet whose last item is the CRC of every byte before the CRC's value."""
    covered = key + encode_length(len(items) + 4) + items + bytes([crc_tag, 2])
    return covered + crc(covered).to_bytes(2)
