"""Encodes and decodes messages that hold arrays, as CBOR (RFC 8949) with typed arrays (RFC 8746).

Every CBOR item opens with a head. Its first three bits are the major type, and the rest encode one
unsigned argument: a length, a count or a tag's number. A message is one map, with its arrays last:

    map of n fields                         major type 5
      name, value                           each plain field, as cbor2 writes it
      name, tag 40                          major type 6: a row-major array of any rank
              array of 2                    major type 4
                [rows, columns, ...]        the shape
                tag 85 or 86                little-endian float32 or float64
                  byte string               major type 2: the elements

So an array of 2 × 3 float32 is `D8 28 82 82 02 03 D8 55 58 18`, and then its 24 bytes. Those are
just as NumPy holds them. We frame arrays ourselves, because cbor2 would copy each three times.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import cbor2
import numpy as np

from rangefeed.products.payload import Payload, gather

_ROW_MAJOR_TAG = 40
_TYPED_ARRAYS: dict[int, np.dtype[Any]] = {85: np.dtype("<f4"), 86: np.dtype("<f8")}  # by tag
_TAGS = {dtype.itemsize: tag for tag, dtype in _TYPED_ARRAYS.items()}
_BYTES, _ARRAY, _MAP, _TAG = 2, 4, 5, 6  # major types


@lru_cache(maxsize=256)
def _head(major_type: int, argument: int) -> bytes:
    """Returns an item's head: that of the integer `argument`, with another major type."""
    as_integer = cbor2.dumps(argument)
    return bytes([as_integer[0] | major_type << 5]) + as_integer[1:]


@lru_cache(maxsize=256)
def _array_prefix(name: str, shape: tuple[int, ...], tag: int, size: int) -> bytes:
    """Returns all that comes before an array field's elements, from its name on."""
    opening = cbor2.dumps(name) + _head(_TAG, _ROW_MAJOR_TAG) + _head(_ARRAY, 2)
    return opening + cbor2.dumps(shape) + _head(_TAG, tag) + _head(_BYTES, size)


def encode(fields: Mapping[str, Any]) -> Payload:
    """Encodes a message's fields. A large payload refers to its arrays without copying them."""
    others = dict(fields)
    arrays = {name: others.pop(name) for name, value in fields.items() if type(value) is np.ndarray}
    plain, plain_head = cbor2.dumps(others), _head(_MAP, len(others))
    # Swap the head of cbor2's map for one that counts the arrays too.
    parts: list[bytes | memoryview] = [_head(_MAP, len(fields)) + plain[len(plain_head) :]]
    for name, array in arrays.items():
        tag = _TAGS[array.itemsize]
        parts.append(_array_prefix(name, array.shape, tag, array.nbytes))
        parts.append(np.ascontiguousarray(array, _TYPED_ARRAYS[tag]).ravel().data.cast("B"))
    return gather(parts)


def decode(payload: bytes) -> dict[str, Any]:
    """Decodes a message to its fields, with each array as a writable NumPy array."""
    return {name: _untagged(value) for name, value in cbor2.loads(payload).items()}


def _untagged(value: object) -> object:
    """Returns the NumPy array that a tag 40 holds, and any other value as it is."""
    if not (isinstance(value, cbor2.CBORTag) and value.tag == _ROW_MAJOR_TAG):
        return value
    shape, typed = value.value
    return np.frombuffer(typed.value, _TYPED_ARRAYS[typed.tag]).reshape(shape).copy()
