"""Messages with arrays as CBOR, the arrays as RFC 8746 typed arrays."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import cbor2
import numpy as np

from rangefeed.products.payload import Payload, gather

_ROW_MAJOR_TAG = 40
_TYPED_ARRAYS: dict[int, np.dtype[Any]] = {85: np.dtype("<f4"), 86: np.dtype("<f8")}
_TAGS = {dtype.itemsize: tag for tag, dtype in _TYPED_ARRAYS.items()}
_BYTES, _ARRAY, _MAP, _TAG = 2, 4, 5, 6


@lru_cache(maxsize=256)
def _head(major_type: int, argument: int) -> bytes:
    """Every CBOR item opens as an unsigned integer does, with its type in the top three bits."""
    as_integer = cbor2.dumps(argument)
    return bytes([as_integer[0] | major_type << 5]) + as_integer[1:]


@lru_cache(maxsize=256)
def _array_prefix(name: str, shape: tuple[int, ...], tag: int, size: int) -> bytes:
    opening = cbor2.dumps(name) + _head(_TAG, _ROW_MAJOR_TAG) + _head(_ARRAY, 2)
    return opening + cbor2.dumps(shape) + _head(_TAG, tag) + _head(_BYTES, size)


def encode(fields: Mapping[str, Any]) -> Payload:
    """Arrays are framed here, since cbor2 would copy each three times."""
    others = dict(fields)
    arrays = {name: others.pop(name) for name, value in fields.items() if type(value) is np.ndarray}
    plain, plain_head = cbor2.dumps(others), _head(_MAP, len(others))
    parts: list[bytes | memoryview] = [_head(_MAP, len(fields)) + plain[len(plain_head) :]]
    for name, array in arrays.items():
        tag = _TAGS[array.itemsize]
        parts.append(_array_prefix(name, array.shape, tag, array.nbytes))
        parts.append(np.ascontiguousarray(array, _TYPED_ARRAYS[tag]).ravel().data.cast("B"))
    return gather(parts)


def decode(payload: bytes) -> dict[str, Any]:
    return {name: _untagged(value) for name, value in cbor2.loads(payload).items()}


def _untagged(value: object) -> object:
    if not (isinstance(value, cbor2.CBORTag) and value.tag == _ROW_MAJOR_TAG):
        return value
    shape, typed = value.value
    return np.frombuffer(typed.value, _TYPED_ARRAYS[typed.tag]).reshape(shape).copy()
