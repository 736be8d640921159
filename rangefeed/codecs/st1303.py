"""MISB ST 1303 multi-dimensional arrays, with all five algorithms.

`parse` checks everything and allocates nothing in proportion to a declared size, so reading the
values of a parsed array cannot fail and can wait until the caller knows where they go.
"""

import math
import struct
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.codecs import klv, st1303_header
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits, check_limit
from rangefeed.codecs.st1201 import Imap

_MAX_OVERPAINT = 16  # patches may cover an array this many times over


class Algorithm(IntEnum):
    NATURAL = 1
    IMAP = st1303_header.IMAP
    BOOLEAN = 3
    UNSIGNED_INTEGER = 4
    RUN_LENGTH = 5


_RAW = (Algorithm.NATURAL, Algorithm.RUN_LENGTH)


class Array(NamedTuple):
    shape: tuple[int, ...]
    element_bytes: int
    algorithm: Algorithm
    data: Buffer
    imap: Imap | None = None
    bias: int = 0
    patches: tuple[tuple[int, tuple[slice, ...]], ...] = ()

    @property
    def is_empty(self) -> bool:
        return self.element_bytes == 0

    @property
    def holds_floats(self) -> bool:
        """Whether `floats` has a meaning: raw elements are floats only at 4 or 8 bytes."""
        return self.algorithm not in _RAW or self.element_bytes in (0, 4, 8)

    def integers(self) -> NDArray[Any]:
        """The elements as unsigned integers; for IMAP, the codes. May be a view of the packet."""
        if self.is_empty:
            raise DecodeError("an array holds no data")
        if self.algorithm is Algorithm.BOOLEAN:
            bits = np.unpackbits(np.frombuffer(self.data, np.uint8), count=math.prod(self.shape))
            return bits.reshape(self.shape)
        if self.algorithm is Algorithm.UNSIGNED_INTEGER:
            return (_oid_elements(self.data) + np.uint64(self.bias)).reshape(self.shape)
        if self.algorithm is Algorithm.RUN_LENGTH:
            dtype = np.uint32 if self.element_bytes <= 4 else np.uint64
            values = np.full(self.shape, int.from_bytes(self.data), dtype)
            for value, region in self.patches:
                values[region] = value
            return values
        return _big_endian(self.data, self.element_bytes).reshape(self.shape)

    def floats(self) -> NDArray[np.float64]:
        """The elements as numbers, NaN where there is no value."""
        if not self.holds_floats:
            raise DecodeError(f"array elements of {self.element_bytes} bytes are not floats")
        if self.is_empty:
            return np.full(self.shape, np.nan)
        codes = self.integers()
        if self.imap:
            return self.imap.decode(codes)
        if self.algorithm in _RAW:
            codes = codes.view(codes.dtype.str.replace("u", "f"))
        with np.errstate(invalid="ignore"):  # signalling NaNs
            return codes.astype(np.float64)


def parse(value: Buffer, limits: Limits = DEFAULT_LIMITS) -> Array:
    header = st1303_header.read_header(np.frombuffer(value, np.uint8), 0, len(value), limits.pixels)
    return array_at(value, header, limits)


def array_at(value: Buffer, header: st1303_header.ArrayHeader, limits: Limits) -> Array:
    """The array whose head was read from `value`."""
    if header.error_code:
        raise st1303_header.error(header.error_code, header.number)
    shape = tuple(klv.read_oids(value, header.sizes_at, header.rank)[0])
    size, algorithm = header.element_bytes, Algorithm(header.algorithm)
    data = value[header.start : header.end]
    if size == 0:
        return Array(shape, 0, algorithm, b"")
    if algorithm is Algorithm.IMAP:
        return Array(shape, size, algorithm, data, Imap(header.origin, header.step, size))
    if algorithm is Algorithm.UNSIGNED_INTEGER:
        return _parse_oids(shape, data)
    if algorithm is Algorithm.RUN_LENGTH:
        return _parse_patches(shape, size, data, limits)
    expected = (
        (header.elements + 7) // 8 if algorithm is Algorithm.BOOLEAN else header.elements * size
    )
    if len(data) != expected:
        raise DecodeError(f"an array of {shape} has {len(data)} bytes, not {expected}")
    return Array(shape, size, algorithm, data)


def _parse_oids(shape: tuple[int, ...], data: Buffer) -> Array:
    bias, at = klv.read_oid(data)
    is_last = np.frombuffer(data[at:], np.uint8) < 0x80
    if np.count_nonzero(is_last) != math.prod(shape) or not is_last[-1]:
        raise DecodeError(f"a BER-OID array does not hold the elements of {shape}")
    if bytes(9) in is_last.tobytes():
        raise DecodeError("a BER-OID array has an element of over 63 bits")
    return Array(shape, 1, Algorithm.UNSIGNED_INTEGER, data[at:], bias=bias)


def _parse_patches(shape: tuple[int, ...], size: int, data: Buffer, limits: Limits) -> Array:
    if len(data) < size:
        raise DecodeError("a run-length array lacks its default value")
    rank, at, painted = len(shape), size, 0
    patches: list[tuple[int, tuple[slice, ...]]] = []
    while at < len(data):
        check_limit("run-length patches", len(patches) + 1, limits.patches)
        value = int.from_bytes(data[at : at + size])
        numbers, at = klv.read_oids(data, at + size, 2 * rank)
        starts, runs = numbers[:rank], numbers[rank:]
        region = tuple(slice(start, start + run) for start, run in zip(starts, runs, strict=True))
        if any(part.stop > extent for part, extent in zip(region, shape, strict=True)):
            raise DecodeError("a run-length patch lies outside its array")
        painted += math.prod(runs)
        check_limit("run-length patch area", painted, _MAX_OVERPAINT * math.prod(shape))
        patches.append((value, region))
    return Array(shape, size, Algorithm.RUN_LENGTH, data[:size], patches=tuple(patches))


def _big_endian(data: Buffer, size: int) -> NDArray[Any]:
    if size in (1, 2, 4, 8):
        return np.frombuffer(data, f">u{size}")
    # Read overlapping words, each reaching into the next element, and shift the excess away.
    word = 4 if size == 3 else 8
    padded = b"".join((data, bytes(word - size)))
    words: NDArray[Any] = np.ndarray(len(data) // size, f">u{word}", padded, strides=size)
    return words >> 8 * (word - size)


def _oid_elements(data: Buffer) -> NDArray[np.uint64]:
    octets = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(octets < 0x80)
    lengths = np.diff(ends, prepend=-1)
    values = octets[ends].astype(np.uint64)
    for place in range(1, int(lengths.max())):
        longer = lengths > place
        values[longer] |= (octets[ends[longer] - place] & 0x7F).astype(np.uint64) << 7 * place
    return values


def _encode_oids(values: Iterable[int]) -> bytes:
    return b"".join(map(klv.encode_oid, values))


def _header(shape: Sequence[int], element_bytes: int, algorithm: Algorithm) -> bytes:
    return _encode_oids([len(shape), *shape, element_bytes, algorithm])


def _pack(codes: NDArray[Any], size: int) -> bytes:
    word = 1 << (size - 1).bit_length()
    octets = codes.astype(f">u{word}", order="C").reshape(-1, 1).view(np.uint8)
    return octets[:, word - size :].tobytes()


def encode_floats(values: ArrayLike, element_bytes: int = 8) -> bytes:
    array = np.asarray(values, f">f{element_bytes}")
    return _header(array.shape, element_bytes, Algorithm.NATURAL) + array.tobytes()


def encode_integers(values: ArrayLike, element_bytes: int) -> bytes:
    array = np.asarray(values, np.uint64)
    if int(array.max()) >> 8 * element_bytes:
        raise ValueError(f"an element does not fit in {element_bytes} bytes")
    return _header(array.shape, element_bytes, Algorithm.NATURAL) + _pack(array, element_bytes)


def encode_imap(values: ArrayLike, minimum: float, maximum: float, element_bytes: int) -> bytes:
    codes = Imap.between(minimum, maximum, element_bytes).encode(values)
    header = _header(codes.shape, element_bytes, Algorithm.IMAP)
    return header + struct.pack(">dd", minimum, maximum) + _pack(codes, element_bytes)


def encode_bits(values: ArrayLike) -> bytes:
    array = np.asarray(values, bool)
    return _header(array.shape, 1, Algorithm.BOOLEAN) + np.packbits(array).tobytes()


def encode_oids(values: ArrayLike) -> bytes:
    array = np.asarray(values, np.uint64)
    bias = array.min()
    body = _encode_oids([int(bias), *(array - bias).ravel().tolist()])
    return _header(array.shape, 1, Algorithm.UNSIGNED_INTEGER) + body


def encode_patches(
    shape: Sequence[int],
    default: bytes,
    patches: Iterable[tuple[bytes, Sequence[int], Sequence[int]]],
) -> bytes:
    """A run-length array from its default element and (element, start, extent) patches."""
    body = b"".join(value + _encode_oids([*start, *extent]) for value, start, extent in patches)
    return _header(shape, len(default), Algorithm.RUN_LENGTH) + default + body
