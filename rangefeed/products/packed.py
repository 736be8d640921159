"""Compresses a float32 image to about a fifth of its size, with its holes and a bounded error.

Neighbouring ranges are close, and the producer has already rounded them. So small integer
differences say as much as the floats do, and deflate well:

1. Scan the pixels row by row, or column by column if the image is smoother that way.
2. Quantise each value to a signed 32-bit code, round(value / step). The step is a power of two, so
   scaling adds no error of its own. With a step of 0, the code is the float32's own bits.
3. Take each code's difference from the one before, modulo 2³². The first is from 0, and holes (NaN)
   are skipped.
4. Zigzag the difference, so that 0, -1, 1, -2 become 0, 1, 2, 3.
5. Write the bytes below, and compress them as one zlib stream.

For an image of P pixels, of which E have an escape:

    P bytes    one for each pixel:  0 to 253   its zigzag difference
                                    254        escape: the difference is in the planes
                                    255        a hole
    E bytes    plane 0: bits 0 to 7 of each escaped difference, in scan order
    E bytes    plane 1: bits 8 to 15
    E bytes    plane 2: bits 16 to 23
    E bytes    plane 3: bits 24 to 31

The high planes are mostly zeros, which cost next to nothing when they are together. At a step of
0.5, the row [1.0, NaN, 0.6, 200] has the codes 2, 1 and 400, and the bytes
`04 FF 01 FE 1E 03 00 00`.

docs/reference/messages.md gives the same format to subscribers.
"""

import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Octets
from rangefeed.codecs.limits import DEFAULT_LIMITS, check_limit
from rangefeed.compiled import kernel, kernel_part
from rangefeed.geometry.sensor import Image

_ESCAPE, _HOLE = 254, 255
_PLANES = 4
_FINEST_STEP, _COARSEST_STEP = 2.0**-64, 2.0**64  # so that every code times its step is a float32
_SAMPLE_SIDE = 48  # about this many rows and columns are sampled to choose the scan order
_MIN_FLUSH_BYTES = 512
_BLOCK = 2048  # pixels quantised at a time, to fit the CPU's L1 cache


class Packed(NamedTuple):
    """A compressed image, with all that is needed to unpack it."""

    rows: int
    columns: int
    step: float  # metres for one code; 0 if the codes are float32 bits
    by_columns: bool  # the scan order
    data: bytes  # the zlib stream

    @property
    def max_error(self) -> float:
        """The most by which an unpacked value differs from the original, in metres."""
        return self.step / 2


class Packer:
    """Compresses one image, in two stages so that a worker thread can run the first.

    `step` is rounded down to a power of two, and values are rounded to multiples of that. With no
    step, or with a value of 2**31 steps or more, the image is kept exactly.
    """

    def __init__(self, image: Image, step: float | None) -> None:
        self._image = image = np.ascontiguousarray(image, np.float32)
        is_usable = step is not None and step >= _FINEST_STEP
        step = 2.0 ** (math.frexp(min(step, _COARSEST_STEP))[1] - 1) if step and is_usable else 0.0
        self._step, self._by_columns = step, _is_smoother_downwards(image, step)
        self._compressor = isal_zlib.compressobj(1)

    def begin(self) -> Callable[[], Packed]:
        """Encodes the image and compresses the pixel bytes. Returns a function that does the rest.

        This is four fifths of the work, in two long calls that release the GIL. Only long calls
        gain from a second thread, since that must wait for the GIL after each call.
        """
        values = (self._image.T.copy() if self._by_columns else self._image).ravel()
        bits, octets = values.view(np.int32), np.empty((1 + _PLANES) * len(values), np.uint8)
        # If there is no step, or a code overflows, encode the floats' bits instead.
        if not self._step or (large := _delta_encode(values, bits, 1 / self._step, octets)) < 0:
            self._step, large = 0.0, _delta_encode(values, bits, 0, octets)
        planes = octets[len(values) :][: _PLANES * large].reshape(_PLANES, large)
        return partial(self._finish, self._compressor.compress(octets[: len(values)].data), planes)

    def _finish(self, first_part: bytes, planes: Octets) -> Packed:
        """Compresses the 4 × E `planes`, and ends the stream that `first_part` began."""
        compressor, pieces = self._compressor, [first_part]
        for plane in planes:
            # A flush gives the plane a Huffman table of its own, which a short one does not repay.
            if len(plane) >= _MIN_FLUSH_BYTES:
                pieces.append(compressor.flush(isal_zlib.Z_FULL_FLUSH))
            pieces.append(compressor.compress(plane.data))
        rows, columns = self._image.shape
        data = b"".join([*pieces, compressor.flush()])
        return Packed(rows, columns, self._step, self._by_columns, data)


def pack(image: Image, step: float | None) -> Packed:
    """Compresses an image in one call, as `Packer` does in two."""
    return Packer(image, step).begin()()


def unpack(packed: Packed, max_pixels: int = DEFAULT_LIMITS.pixels) -> Image:
    """Returns the rows × columns image. Raises `DecodeError` if it is corrupt or too large."""
    rows, columns, step, by_columns, data = packed
    if min(rows, columns) < 1 or not (step == 0 or _FINEST_STEP <= step <= _COARSEST_STEP):
        raise DecodeError(f"a packed image of {rows} × {columns} in steps of {step} is invalid")
    check_limit("pixels in a packed image", pixels := rows * columns, max_pixels)
    # Inflate at most one byte more than a valid image can hold, whatever the stream claims.
    inflater = zlib.decompressobj()
    try:
        octets = np.frombuffer(inflater.decompress(data, (1 + _PLANES) * pixels + 1), np.uint8)
    except zlib.error as error:
        raise DecodeError(f"a packed image is damaged: {error}") from None
    pixel_bytes = octets[:pixels]
    expected = pixels + _PLANES * np.count_nonzero(pixel_bytes == _ESCAPE)
    if len(octets) != expected or not inflater.eof or inflater.unused_data:
        raise DecodeError(f"a packed image does not hold {rows} × {columns} pixels")
    known = pixel_bytes != _HOLE
    zigzag = pixel_bytes[known].astype(np.uint32)
    zigzag[zigzag == _ESCAPE] = octets[pixels:].reshape(_PLANES, -1).T.copy().view("<u4")[:, 0]
    # Undo the zigzag, and sum the differences modulo 2³².
    codes = (zigzag >> 1 ^ -(zigzag & 1)).cumsum(dtype=np.uint32).view(np.int32)
    image = np.full(pixels, np.nan, np.float32)
    image[known] = codes * float(step) if step else codes.view(np.float32)
    return np.ascontiguousarray(image.reshape(rows, columns, order="F" if by_columns else "C"))


@kernel("float32[2] float64")
def _is_smoother_downwards(image: Image, step: float) -> bool:
    """Whether scanning by columns would give smaller differences than scanning by rows.

    It compares the bits that each would take, over a sample of the pixels. The right choice saves
    up to a fifth of the size.
    """
    rows, columns, saved = image.shape[0], image.shape[1], 0.0
    for i in range(0, rows - 1, rows // _SAMPLE_SIDE | 1):
        for j in range(0, columns - 1, columns // _SAMPLE_SIDE | 1):
            down = abs(image[i + 1, j] - image[i, j]) + step
            ratio = (abs(image[i, j + 1] - image[i, j]) + step) / down
            saved += math.log2(ratio) if 0 < ratio < math.inf else 0.0
    return saved > 0


@kernel_part
def _quantise(values: Image, per_metre: float, codes: NDArray[np.int32]) -> bool:
    """Writes each value's code, and returns False if one does not fit in 32 bits."""
    overflows = 0
    for at in range(len(values)):
        steps = np.rint(values[at] * per_metre)
        overflows += abs(steps) >= np.float32(2**31)
        codes[at] = np.int32(steps if abs(steps) < np.float32(2**31) else np.float32(0))
    return overflows == 0


@kernel("float32[1] int32[1] float32 out:uint8[1]")
def _delta_encode(values: Image, bits: NDArray[np.int32], per_metre: float, octets: Octets) -> int:
    """Writes the pixel bytes and the planes into `octets`, for `values` in scan order.

    Returns the number of escapes, or -1 if a code overflows. `per_metre` is 1 / step. If it is 0,
    the codes are `bits`, which is `values` viewed as integers.
    """
    rounded, large = np.empty(_BLOCK, np.int32), np.empty(len(values), np.uint32)
    count, previous = 0, np.int32(0)
    for start in range(0, len(values), _BLOCK):
        block, pixel_bytes = values[start : start + _BLOCK], octets[start:]
        if per_metre and not _quantise(block, per_metre, rounded):
            return -1
        codes = rounded if per_metre else bits[start:]
        for at in range(len(block)):
            if np.isnan(block[at]):
                pixel_bytes[at] = _HOLE
                continue
            difference, previous = np.int32(codes[at] - previous), codes[at]
            zigzag = np.uint32(difference << 1 ^ difference >> 31)
            pixel_bytes[at] = min(zigzag, np.uint32(_ESCAPE))
            if zigzag >= _ESCAPE:
                large[count], count = zigzag, count + 1
    for plane in range(_PLANES):
        for at in range(count):
            octets[len(values) + plane * count + at] = large[at] >> 8 * plane
    return count
