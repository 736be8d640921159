"""The head of an ST 1303 array, and all of an IMAP one but its values. Kernels can read it."""

import math
from typing import NamedTuple

from rangefeed.codecs.faults import DecodeError, Reason
from rangefeed.codecs.klv import Octets, float_at, length_at, oid_at
from rangefeed.codecs.st1201 import MAX_LENGTH, origin_and_step
from rangefeed.compiled import kernel, kernel_part

IMAP, _LAST_ALGORITHM = 2, 5
_MAX_DIMENSIONS = 8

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


class ArrayHeader(NamedTuple):
    """Its offsets are those of the bytes that it was read from."""

    error_code: int  # for `error`; 0 if there is none
    number: int  # that the problem is about
    rank: int
    sizes_at: int
    rows: int  # the first size
    elements: int
    element_bytes: int
    algorithm: int
    start: int  # of what follows the head, and in IMAP the bounds
    end: int
    origin: float
    step: float


def error(error_code: int, number: int) -> DecodeError:
    reason = Reason.LIMIT if error_code == _LIMIT else Reason.MALFORMED
    return DecodeError(_ERRORS[error_code].format(number), reason)


@kernel_part
def empty_header(error_code: int, number: int) -> ArrayHeader:
    return ArrayHeader(error_code, number, 0, 0, 0, 0, 0, 0, 0, 0, 0.0, 0.0)


@kernel_part
def _has_numbers(data: Octets, start: int, end: int, length: int) -> bool:
    for at in range(start, end, length):
        rest = 0
        for place in range(at + 1, at + length):
            rest |= data[place]
        if data[at] < 0x80 or (data[at] == 0x80 and not rest):
            return True
    return False


@kernel("uint8[1] int64 int64 int64")
def read_header(data: Octets, start: int, end: int, max_elements: int) -> ArrayHeader:
    """Of the array in `data[start:end]`."""
    # Some producers repeat the length. It cannot be mistaken: n dimensions take over n bytes.
    length, at = length_at(data, start, end)
    if length < 0:
        return empty_header(_CUT, 0)
    start = at if length == end - at else start
    rank = data[start] & 0xFF if start < end else 0  # the mask widens it
    if not 1 <= rank <= _MAX_DIMENSIONS:
        return empty_header(_RANK, rank)
    rows, product, at = oid_at(data, start + 1, end)[0], 1.0, start + 1  # a float cannot wrap
    for _ in range(rank):
        size, at = oid_at(data, at, end)
        product *= size
    # An integer that cannot be read leaves `at` where it was, so the last one fails too.
    element_bytes, at = oid_at(data, at, end)
    algorithm, at = oid_at(data, at, end)
    if algorithm < 0:
        return empty_header(_CUT, 0)
    if product == 0:
        return empty_header(_ZERO, 0)
    if product > min(max_elements, 2**53):
        return empty_header(_LIMIT, max_elements)
    if not 1 <= algorithm <= _LAST_ALGORITHM:
        return empty_header(_ALGORITHM, algorithm)
    if element_bytes > MAX_LENGTH:
        return empty_header(_ELEMENT, element_bytes)

    count, origin, step = int(product), 0.0, 0.0
    if algorithm == IMAP and element_bytes:
        left = end - at - count * element_bytes
        if left != 8 and left != 16:
            return empty_header(_BOUND_BYTES, left)
        minimum, maximum = float_at(data, at, left // 2), float_at(data, at + left // 2, left // 2)
        (origin, step), at = origin_and_step(minimum, maximum, element_bytes), at + left
        if math.isnan(step):
            # An array with no numbers has no bounds either, and its producer may write anything.
            if _has_numbers(data, at, end, element_bytes):
                return empty_header(_BOUNDS, 0)
            origin = step = 0.0
    return ArrayHeader(
        0, 0, rank, start + 1, rows, count, element_bytes, algorithm, at, end, origin, step
    )
