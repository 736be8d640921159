"""A float32 image in about a fifth of the bytes, with its holes and a known largest error.

docs/reference/messages.md has the format.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.limits import DEFAULT_LIMITS, check_limit
from rangefeed.compiled import kernel
from rangefeed.geometry.sensor import Image

_LARGE, _HOLE = 254, 255
_PLANES = 4
_FINEST_STEP, _COARSEST_STEP = 2.0**-64, 2.0**64  # so that every code times its step is a float32
_SAMPLE_SIDE = 48


class Packed(NamedTuple):
    rows: int
    columns: int
    step: float
    by_columns: bool
    data: bytes

    @property
    def max_error(self) -> float:
        """No value is further than this from the one that was packed."""
        return self.step / 2


def pack(image: Image, step: float | None) -> Packed:
    """Rounds to the largest power of two that is no coarser than `step`.

    With no step, or values of over 2**31 steps, the image is kept exactly.
    """
    image = np.asarray(image, np.float32)
    is_usable = step is not None and step >= _FINEST_STEP
    step = 2.0 ** (math.frexp(min(step, _COARSEST_STEP))[1] - 1) if step and is_usable else 0.0
    by_columns = _is_smoother_downwards(image, step)
    values = np.ascontiguousarray(image.T if by_columns else image).ravel()
    codes = np.empty(len(values), np.int32)
    if not (step and _round(values, 1 / step, codes)):
        step, codes = 0.0, values.view(np.int32)
    heads, large = np.empty(len(values), np.uint8), np.empty(len(values), np.uint32)
    large = large[: _fold(values, codes, heads, large)]

    squeezer, pieces = isal_zlib.compressobj(1), []
    for part in (heads, *large.astype("<u4").view(np.uint8).reshape(-1, _PLANES).T):
        # A flush gives each part Huffman codes of its own.
        pieces += [squeezer.compress(part.tobytes()), squeezer.flush(isal_zlib.Z_FULL_FLUSH)]
    return Packed(len(image), image.shape[1], step, by_columns, b"".join(pieces) + squeezer.flush())


def unpack(packed: Packed, max_pixels: int = DEFAULT_LIMITS.pixels) -> Image:
    """Raises `DecodeError` if the image is damaged or too large."""
    rows, columns, step, by_columns, data = packed
    if min(rows, columns) < 1 or not (step == 0 or _FINEST_STEP <= step <= _COARSEST_STEP):
        raise DecodeError(f"a packed image of {rows} × {columns} in steps of {step} is invalid")
    check_limit("pixels in a packed image", pixels := rows * columns, max_pixels)
    inflater = zlib.decompressobj()
    try:
        octets = np.frombuffer(inflater.decompress(data, (1 + _PLANES) * pixels + 1), np.uint8)
    except zlib.error as error:
        raise DecodeError(f"a packed image is damaged: {error}") from None
    heads = octets[:pixels]
    expected = pixels + _PLANES * np.count_nonzero(heads == _LARGE)
    if len(octets) != expected or not inflater.eof or inflater.unused_data:
        raise DecodeError(f"a packed image does not hold {rows} × {columns} pixels")
    known = heads != _HOLE
    folded = heads[known].astype(np.uint32)
    folded[folded == _LARGE] = octets[pixels:].reshape(_PLANES, -1).T.copy().view("<u4")[:, 0]
    codes = (folded >> 1 ^ -(folded & 1)).cumsum(dtype=np.uint32).view(np.int32)
    image = np.full(pixels, np.nan, np.float32)
    image[known] = codes * float(step) if step else codes.view(np.float32)
    return np.ascontiguousarray(image.reshape(rows, columns, order="F" if by_columns else "C"))


def _is_smoother_downwards(image: Image, step: float) -> bool:
    """By the bits that a sample's differences take. It is worth up to a fifth of the size."""
    rows, columns = (side // _SAMPLE_SIDE | 1 for side in image.shape)
    here = image[:-1:rows, :-1:columns]
    with np.errstate(all="ignore"):
        down = np.abs(image[1::rows, :-1:columns] - here) + step
        across = np.abs(image[:-1:rows, 1::columns] - here) + step
        saved = np.log2(across / down)
    return bool(saved[np.isfinite(saved)].sum() > 0)


@kernel("float32[1] float32 out:int32[1]")
def _round(values: Image, per_metre: float, codes: NDArray[np.int32]) -> bool:
    """False if a value has no code. A power of two scales exactly."""
    misfits = 0
    for at in range(len(values)):
        steps = np.rint(values[at] * per_metre)
        misfits += abs(steps) >= np.float32(2**31)
        codes[at] = np.int32(steps if abs(steps) < np.float32(2**31) else np.float32(0))
    return misfits == 0


@kernel("float32[1] int32[1] out:uint8[1] out:uint32[1]")
def _fold(
    values: Image, codes: NDArray[np.int32], heads: NDArray[np.uint8], large: NDArray[np.uint32]
) -> int:
    """Counts the large differences."""
    count, previous = 0, np.int32(0)
    for at in range(len(values)):
        if np.isnan(values[at]):
            heads[at] = _HOLE
            continue
        difference, previous = np.int32(codes[at] - previous), codes[at]
        large[count] = folded = np.uint32(difference << 1 ^ difference >> 31)
        heads[at] = min(int(folded), _LARGE)
        count += int(folded >= _LARGE)
    return count
