"""MISB ST 1202 generalized transformation: a homography from one image plane to another.

ST 1002 uses it to map the range image (the child) onto the collaborative image (the parent), and
ST 1107 to describe chipping (cropping and scaling) and the focal plane. It is a local set:

    tags 1 to 8   the coefficients A to H, as floats; one that is left out is 0
    tag 9         their ST 1010 covariance, which is not read
    tag 10        the document's version
    tag 11        the `TransformationType`

    x' = ((1 − A) x + B y + C) / w
    y' = (D x + (1 − E) y + F) / w        where w = G x + H y + 1

So all zeros is the identity. The standard's text was not at hand: this layout comes from other
implementations (KWIVER, jMISB and stanag4609). They disagree on the axes and the units of x and y,
so `pipeline/align/transform.py` applies those from the source's options.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import klv
from rangefeed.codecs.faults import DecodeError

KEY = bytes.fromhex("060E2B34020B01010E01030505000000")
_VERSION_TAG, _KIND_TAG = 10, 11
_VERSION = 2
_CACHED_BYTES = 256


class TransformationType(IntEnum):
    """What a transformation maps between (tag 11). ST 1002.2 §6.4.3 asks for `CHILD_PARENT`."""

    UNSTATED = 0
    CHIPPING = 1
    CHILD_PARENT = 2
    PIXEL_TO_IMAGE = 3
    OPTICAL = 4


@dataclass(frozen=True, slots=True)
class Transformation:
    """The contents of an ST 1202 set: a homography, in the producer's own axes and units."""

    coefficients: tuple[float, ...]  # A to H; all zeros is the identity
    kind: int = TransformationType.CHILD_PARENT

    @classmethod
    def from_matrix(cls, matrix: NDArray[np.float64]) -> "Transformation":
        """Returns the child-parent transformation of a 3 × 3 homography."""
        a, b, c, d, e, f, g, h, _ = (matrix / matrix[2, 2]).ravel().tolist()
        return cls((1 - a, b, c, d, 1 - e, f, g, h))

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The 3 × 3 homography, which maps (x, y, 1) to (x', y', 1) up to scale."""
        a, b, c, d, e, f, g, h = self.coefficients
        return np.array([[1 - a, b, c], [d, 1 - e, f], [g, h, 1.0]])


@klv.memoized(_CACHED_BYTES)  # it seldom changes, except when a lens zooms
def decode(value: klv.Buffer) -> Transformation:
    """Decodes a set's value, or a whole packet if the producer left the key on."""
    if value[: klv.KEY_BYTES] == KEY:
        value = klv.packet_value(value)
    coefficients = [0.0] * 8
    kind: int = TransformationType.UNSTATED
    for tag, item in klv.local_items(value):
        if 1 <= tag <= 8 and len(item):
            coefficients[tag - 1] = klv.read_float(item)
        elif tag == _KIND_TAG:
            kind = int.from_bytes(item[-8:])
    if not all(map(math.isfinite, coefficients)):
        raise DecodeError("an ST 1202 coefficient is not a finite number")
    return Transformation(tuple(coefficients), kind)


def encode(transformation: Transformation) -> bytes:
    """Returns the set's value, as it is nested in ST 1002 or ST 1107."""
    items = [
        klv.encode_item(tag, klv.encode_float(coefficient))
        for tag, coefficient in enumerate(transformation.coefficients, start=1)
    ]
    items.append(klv.encode_item(_VERSION_TAG, bytes([_VERSION])))
    items.append(klv.encode_item(_KIND_TAG, bytes([transformation.kind])))
    return b"".join(items)
