"""MISB ST 1303.2 multi-dimensional array pack (MDAP), with all five of its algorithms.

A pack has no tags or inner lengths. Its header is a run of BER-OID integers (§7, Table 1):

    NDim   Dim1 ... DimN   EBytes   APA   APAS   elements

    NDim     the number of dimensions
    Dim      the size of each; for an image, the rows and then the columns
    EBytes   the bytes in an element; 0 means that the array holds no data (§7.2.3)
    APA      the array processing algorithm, which says how to read the rest
    APAS     that algorithm's parameters, if it has any

Elements are in row-major order (§7.2.6.1). The algorithms are those of Appendix D:

    APA                  APAS                     elements
    1 natural            none                     EBytes each, of the parent standard's type
    2 IMAP (D.1)         minimum and maximum,     ST 1201 IMAPB(minimum, maximum, EBytes) codes
                         both float32 or float64
    3 Boolean (D.2)      none                     one bit each, padded to a whole byte
    4 unsigned (D.3)     a bias, as BER-OID       BER-OID integers, to which the bias is added
    5 run-length (D.4)   the default element      patches: an element, then as BER-OID a start in
                                                  each dimension, then a run length in each

For example, `01 03 01 02  00000000 42C80000  00 32 D0` has one dimension of three one-byte IMAP
elements between 0.0 and 100.0. The step is 1, so they are 0, 50 and NaN.

`parse` checks the whole pack, and allocates nothing in proportion to a declared size. So decoding
the elements can wait until the caller knows where they go. It then fails only if the caller asks
for a type that the array does not hold. The header is read by a kernel, which ST 1002's section
kernels call too.
"""

import math
import struct
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.codecs import klv
from rangefeed.codecs.faults import DecodeError, Reason
from rangefeed.codecs.klv import Buffer, Octets, float_at, length_at, oid_at
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits, check_limit
from rangefeed.codecs.st1201 import MAX_LENGTH, Imap, origin_and_step
from rangefeed.compiled import kernel, kernel_part

IMAP, _LAST_ALGORITHM = 2, 5  # `Algorithm` values as plain integers, for the kernels
_MAX_DIMENSIONS = 8
_MAX_OVERPAINT = 16  # patches may cover an array this many times over

# A kernel cannot raise, so `read_header` returns one of these codes and `array_at` raises.
_RANK, _CUT, _ZERO, _LIMIT, _ALGORITHM, _ELEMENT, _BOUND_BYTES, _BOUNDS = range(1, 9)
_ERRORS = {
    _RANK: "an array has {} dimensions",
    _CUT: "an array's header is cut short, or has an integer that is too long",
    _ZERO: "an array has a dimension of zero",
    _LIMIT: "array elements: there are more than the limit of {}",
    _ALGORITHM: "array algorithm {} is unknown",
    _ELEMENT: "array elements of {} bytes are not supported",
    _BOUND_BYTES: "an IMAP array leaves {} bytes for its bounds",
    _BOUNDS: "an IMAP array's bounds are not a finite interval",
}


class Algorithm(IntEnum):
    """The array processing algorithm, or APA (Appendix D, Table 3)."""

    NATURAL = 1
    IMAP = IMAP
    BOOLEAN = 3
    UNSIGNED_INTEGER = 4
    RUN_LENGTH = 5


_RAW = (Algorithm.NATURAL, Algorithm.RUN_LENGTH)  # the parent standard gives the elements' type


class ArrayHeader(NamedTuple):
    """All that precedes an array's elements, as plain numbers that a kernel can return.

    Its offsets are into the bytes that it was read from. An array that is absent, or in error,
    has zero in every field from `rank` on.
    """

    error_code: int  # 0 if the header is valid
    error_value: int  # what the error's message quotes
    rank: int  # NDim
    sizes_at: int  # the offset of Dim1
    rows: int  # Dim1
    elements: int  # the product of the dimensions
    element_bytes: int  # EBytes
    algorithm: int  # APA
    end: int  # the offset after the array
    start: int  # the offset after APA; in an IMAP array, after the bounds too
    origin: float  # this and `step` are those of an `Imap`, and 0 for other algorithms
    step: float


class Array(NamedTuple):
    """A checked array that still lies in its packet. `integers` and `floats` decode it."""

    shape: tuple[int, ...]
    element_bytes: int
    algorithm: Algorithm
    data: Buffer  # the elements as sent; in a run-length array, the default element
    imap: Imap | None = None
    bias: int = 0  # added to each BER-OID element
    patches: tuple[tuple[int, tuple[slice, ...]], ...] = ()  # each one's value and region

    @property
    def is_empty(self) -> bool:
        """Whether the pack has a shape but no elements (§7.2.3)."""
        return self.element_bytes == 0

    @property
    def holds_floats(self) -> bool:
        """Whether `floats` has a meaning: raw elements are floats only at 4 or 8 bytes."""
        return self.algorithm not in _RAW or self.element_bytes in (0, 4, 8)

    def integers(self) -> NDArray[Any]:
        """Returns the elements as unsigned integers, or IMAP codes. It may view the packet."""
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
        """Returns the elements as numbers, with NaN where there is no value."""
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
    """Checks a pack's value and returns its array, whose elements are not yet decoded."""
    header = read_header(np.frombuffer(value, np.uint8), 0, len(value), limits.pixels)
    return array_at(value, header, limits)


@kernel("uint8[1] int64 int64 int64")
def read_header(data: Octets, start: int, end: int, max_elements: int) -> ArrayHeader:
    """Reads the header of the array in `data[start:end]`. An IMAP array is checked in full."""
    # Some producers repeat the pack's length before NDim. The two cannot be confused, since an
    # array of n dimensions has more than n bytes after NDim.
    length, at = length_at(data, start, end)
    if length < 0:
        return empty_header(_CUT, 0)
    start = at if length == end - at else start
    rank = data[start] & 0xFF if start < end else 0  # the mask makes Numba widen the byte
    if not 1 <= rank <= _MAX_DIMENSIONS:  # at least one (ST 1303-07); the upper bound is ours
        return empty_header(_RANK, rank)
    # `count` is a float, because an integer product of the sizes could wrap around.
    rows, count, at = oid_at(data, start + 1, end)[0], 1.0, start + 1
    for _ in range(rank):
        size, at = oid_at(data, at, end)
        count *= size
    # An integer that cannot be read leaves `at` where it was, so testing the last tests them all.
    element_bytes, at = oid_at(data, at, end)
    algorithm, at = oid_at(data, at, end)
    if algorithm < 0:
        return empty_header(_CUT, 0)
    if count == 0:  # ST 1303-09
        return empty_header(_ZERO, 0)
    if count > min(max_elements, 2**53):  # beyond that, the float is not exact
        return empty_header(_LIMIT, max_elements)
    if not 1 <= algorithm <= _LAST_ALGORITHM:  # ST 1303-14
        return empty_header(_ALGORITHM, algorithm)
    if element_bytes > MAX_LENGTH:
        return empty_header(_ELEMENT, element_bytes)
    header = ArrayHeader(
        0, 0, rank, start + 1, rows, int(count), element_bytes, algorithm, end, at, 0.0, 0.0
    )
    return _with_imap_bounds(data, header) if algorithm == IMAP and element_bytes else header


@kernel_part
def _with_imap_bounds(data: Octets, header: ArrayHeader) -> ArrayHeader:
    """Reads an IMAP array's bounds, and returns the header with its last three fields set."""
    # The bounds have no length of their own. They fill what the elements leave (Appendix D.1).
    at, length = header.start, header.element_bytes
    left = header.end - at - header.elements * length
    if left != 8 and left != 16:  # two floats of one size (ST 1303-19)
        return empty_header(_BOUND_BYTES, left)
    minimum, maximum = float_at(data, at, left // 2), float_at(data, at + left // 2, left // 2)
    origin, step = origin_and_step(minimum, maximum, length)
    if math.isnan(step):
        # An array with no numbers has no bounds either, and its producer may write anything.
        if _has_numbers(data, at + left, header.end, length):
            return empty_header(_BOUNDS, 0)
        origin = step = 0.0
    return ArrayHeader(*header[:-3], at + left, origin, step)


@kernel_part
def _has_numbers(data: Octets, start: int, end: int, length: int) -> bool:
    """Whether any IMAP code is a number: its top bit is clear, or is the only one set."""
    for at in range(start, end, length):
        rest = 0
        for place in range(at + 1, at + length):
            rest |= data[place]
        if data[at] < 0x80 or (data[at] == 0x80 and not rest):
            return True
    return False


@kernel_part
def empty_header(error_code: int, error_value: int) -> ArrayHeader:
    """Returns the header of an array that is in error, or with a code of 0, that is absent."""
    return ArrayHeader(error_code, error_value, 0, 0, 0, 0, 0, 0, 0, 0, 0.0, 0.0)


def array_at(value: Buffer, header: ArrayHeader, limits: Limits) -> Array:
    """Checks the rest of an array whose header was read from `value`, and returns the array."""
    if header.error_code:
        reason = Reason.LIMIT if header.error_code == _LIMIT else Reason.MALFORMED
        raise DecodeError(_ERRORS[header.error_code].format(header.error_value), reason)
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
    count = header.elements
    expected = (count + 7) // 8 if algorithm is Algorithm.BOOLEAN else count * size
    if len(data) != expected:
        raise DecodeError(f"an array of {shape} has {len(data)} bytes, not {expected}")
    return Array(shape, size, algorithm, data)


def _parse_oids(shape: tuple[int, ...], data: Buffer) -> Array:
    """Checks an unsigned integer array (D.3): a bias, then one BER-OID integer an element."""
    bias, at = klv.read_oid(data)
    is_last = np.frombuffer(data[at:], np.uint8) < klv.CONTINUES
    if np.count_nonzero(is_last) != math.prod(shape) or not is_last[-1]:
        raise DecodeError(f"a BER-OID array does not hold the elements of {shape}")
    if bytes(klv.MAX_OID_BYTES) in is_last.tobytes():  # a run of that many that all continue
        raise DecodeError("a BER-OID array has an element of over 63 bits")
    return Array(shape, 1, Algorithm.UNSIGNED_INTEGER, data[at:], bias=bias)


def _parse_patches(shape: tuple[int, ...], size: int, data: Buffer, limits: Limits) -> Array:
    """Checks a run-length array (D.4). Patches may overlap, so the area they paint is bounded."""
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
    """Reads unsigned integers of `size` bytes, also of the sizes that NumPy has no type for."""
    if size in (1, 2, 4, 8):
        return np.frombuffer(data, f">u{size}")
    # Read overlapping words, each reaching into the next element, and shift the excess away.
    word = 4 if size == 3 else 8
    padded = b"".join((data, bytes(word - size)))
    words: NDArray[Any] = np.ndarray(len(data) // size, f">u{word}", padded, strides=size)
    return words >> 8 * (word - size)


def _oid_elements(data: Buffer) -> NDArray[np.uint64]:
    """Decodes a run of BER-OID integers all at once, from each one's last byte backwards."""
    octets = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(octets < klv.CONTINUES)
    lengths = np.diff(ends, prepend=-1)
    values = octets[ends].astype(np.uint64)
    for place in range(1, int(lengths.max())):
        longer = lengths > place
        groups = octets[ends[longer] - place] & klv.LOW_BITS
        values[longer] |= groups.astype(np.uint64) << 7 * place
    return values


def _encode_oids(values: Iterable[int]) -> bytes:
    return b"".join(map(klv.encode_oid, values))


def _encode_header(shape: Sequence[int], element_bytes: int, algorithm: Algorithm) -> bytes:
    return _encode_oids([len(shape), *shape, element_bytes, algorithm])


def _pack(codes: NDArray[Any], size: int) -> bytes:
    """Returns each code as `size` big-endian bytes."""
    word = 1 << (size - 1).bit_length()
    octets = codes.astype(f">u{word}", order="C").reshape(-1, 1).view(np.uint8)
    return octets[:, word - size :].tobytes()


def encode_floats(values: ArrayLike, element_bytes: int = 8) -> bytes:
    """Encodes a natural array of IEEE 754 floats."""
    array = np.asarray(values, f">f{element_bytes}")
    return _encode_header(array.shape, element_bytes, Algorithm.NATURAL) + array.tobytes()


def encode_integers(values: ArrayLike, element_bytes: int) -> bytes:
    """Encodes a natural array of unsigned integers."""
    array = np.asarray(values, np.uint64)
    if int(array.max()) >> 8 * element_bytes:
        raise ValueError(f"an element does not fit in {element_bytes} bytes")
    return _encode_header(array.shape, element_bytes, Algorithm.NATURAL) + _pack(
        array, element_bytes
    )


def encode_imap(values: ArrayLike, minimum: float, maximum: float, element_bytes: int) -> bytes:
    """Encodes an IMAP array, with its bounds as float64."""
    codes = Imap.between(minimum, maximum, element_bytes).encode(values)
    header = _encode_header(codes.shape, element_bytes, Algorithm.IMAP)
    return header + struct.pack(">dd", minimum, maximum) + _pack(codes, element_bytes)


def encode_bits(values: ArrayLike) -> bytes:
    """Encodes a Boolean array."""
    array = np.asarray(values, bool)
    return _encode_header(array.shape, 1, Algorithm.BOOLEAN) + np.packbits(array).tobytes()


def encode_oids(values: ArrayLike) -> bytes:
    """Encodes an unsigned integer array, with its smallest element as the bias."""
    array = np.asarray(values, np.uint64)
    bias = array.min()
    body = _encode_oids([int(bias), *(array - bias).ravel().tolist()])
    return _encode_header(array.shape, 1, Algorithm.UNSIGNED_INTEGER) + body


def encode_patches(
    shape: Sequence[int],
    default: bytes,
    patches: Iterable[tuple[bytes, Sequence[int], Sequence[int]]],
) -> bytes:
    """Encodes a run-length array from its default element and (element, start, extent) patches."""
    body = b"".join(value + _encode_oids([*start, *extent]) for value, start, extent in patches)
    return _encode_header(shape, len(default), Algorithm.RUN_LENGTH) + default + body
