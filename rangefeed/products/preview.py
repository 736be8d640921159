"""Draws a range frame as a PNG: near is yellow, far is violet, and no value is black.

From top to bottom, it has the security marking, the image, a colour bar and the bar's labels. It is
drawn in palette indices, which are a third as many bytes to compress as RGB. `font.npz` holds the
glyphs, and `tools/make_font.py` writes that.
"""

import struct
import textwrap
import zlib
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.geometry.sensor import Image

Picture = NDArray[np.uint8]  # rows × columns of palette indices

_MIN_WIDTH, _MAX_SIDE = 256, 512
_CHARACTER_WIDTH = 10  # pixels, for wrapping; more than capitals take on average
_MAX_MARKING_LINES = 8
_SAMPLE_SIDE = 64  # at most this many rows and columns set the colour scale
_OUTLIER_SHARE = 0.005  # left off each end of the scale, so that outliers do not stretch it

# The palette: greys from black, for text and gaps, and then the colours from near to far.
_GREYS, _COLOURS = 16, 240
_VIRIDIS = bytes.fromhex("fde725 addc30 5ec962 28ae80 21918c 2c728e 3b528b 472d7b 440154")
_SHADES = [np.interp(np.linspace(0, 8, _COLOURS), range(9), list(_VIRIDIS[c::3])) for c in range(3)]
_PALETTE = np.c_[[range(0, 256, 17)] * 3, _SHADES].T.round().astype(np.uint8).tobytes()


@cache
def _glyphs() -> dict[str, Picture]:
    """Loads each printable ASCII character's picture, in the palette's greys."""
    with files(__package__).joinpath("font.npz").open("rb") as file:
        font = np.load(file)
        glyphs = np.hsplit(font["greys"], font["ends"][:-1])
    return {chr(code): letter for code, letter in enumerate(glyphs, start=ord(" "))}


@lru_cache(maxsize=256)
def _text_line(width: int, *texts: tuple[str, float]) -> Picture:
    """Draws one line of text, `width` pixels wide. A text that would not fit is narrowed.

    Each text comes with its alignment: 0 is left, 0.5 centred and 1 right.
    """
    glyphs = _glyphs()
    line, room = np.zeros((len(glyphs[" "]), width), np.uint8), (width - 6) // len(texts)
    for text, share in texts:
        drawn = np.hstack([glyphs.get(letter, glyphs["?"]) for letter in text or " "])
        if drawn.shape[1] > room:
            drawn = np.maximum.reduceat(drawn, np.arange(room) * drawn.shape[1] // room, axis=1)
        left = 3 + int((width - 6 - drawn.shape[1]) * share)
        line[:, left : left + drawn.shape[1]] = drawn
    return line


def _scale_ends(ranges: Image) -> tuple[float, float] | None:
    """Returns the near and far ends of the colour scale, or None if no pixel has a value.

    It looks at a sample, and at the whole image only if the sample has no value.
    """
    rows, columns = (side // _SAMPLE_SIDE + 1 for side in ranges.shape)
    for sample in (ranges[::rows, ::columns], ranges):
        if len(known := np.sort(sample[np.isfinite(sample)])):
            outliers = int(len(known) * _OUTLIER_SHARE)
            return float(known[outliers]), float(known[-1 - outliers])
    return None


def _coloured(ranges: Image, near: float, far: float) -> Picture:
    """Returns the palette index of each range, on a scale from `near` to `far`."""
    picture = np.empty(ranges.shape, np.uint8)
    per_metre = (_COLOURS - 1) / (far - near or 1)
    _colour(np.ascontiguousarray(ranges, np.float32).ravel(), near, per_metre, picture.ravel())
    return picture


@kernel("float32[1] float64 float64 out:uint8[1]")
def _colour(ranges: Image, near: float, per_metre: float, picture: Picture) -> None:
    for at in range(len(ranges)):
        shade = min(max((ranges[at] - near) * per_metre, 0.0), _COLOURS - 1.0)
        picture[at] = np.int32(0.0 if np.isnan(ranges[at]) else _GREYS + shade)


def _png(picture: Picture) -> bytes:
    """Encodes a picture as a PNG with a palette.

    After the signature come the chunks, each a length, a type, its data and a CRC-32 of the last
    two. IHDR gives the size, 8 bits a pixel and colour type 3, which is indexed. In IDAT, each row
    opens with filter type 2, "Up", and holds its difference from the row above.
    """
    height, width = picture.shape
    filtered = np.full((height, 1 + width), 2, np.uint8)
    filtered[:, 1:] = picture
    filtered[1:, 1:] -= picture[:-1]
    chunks = (
        b"IHDR" + struct.pack(">IIBB3x", width, height, 8, 3),
        b"PLTE" + _PALETTE,
        b"IDAT" + isal_zlib.compress(filtered.tobytes(), 1),
        b"IEND",
    )
    framed = ((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def render(ranges: Image, marking: str | None, max_side: int = _MAX_SIDE) -> bytes:
    """Returns the PNG of a rows × columns image of metres, under its security `marking`."""
    # A large image is thinned and a small one magnified, by whole factors. -(-a // b) rounds up.
    stride = -(-max(ranges.shape) // max_side)
    shown = ranges[::stride, ::stride]
    zoom = max(1, min(-(-_MIN_WIDTH // max(shown.shape)), max_side // max(shown.shape)))
    near, far = (ends := _scale_ends(shown)) or (0.0, 0.0)
    image = _coloured(shown, near, far)
    if zoom > 1:
        image = image.repeat(zoom, axis=1).repeat(zoom, axis=0)

    width = max(image.shape[1], _MIN_WIDTH)
    body, left = np.zeros((len(image) + 2, width), np.uint8), (width - image.shape[1]) // 2
    body[:-2, left : left + image.shape[1]] = image
    if ends:
        bar = _coloured(np.arange(width, dtype=np.float32)[None], 0, width - 1).repeat(8, axis=0)
        digits = 0 if far - near > 50 else 2
        labels = [(f"{near + (far - near) * share:.{digits}f} m", share) for share in (0, 0.5, 1)]
        legend = [bar, _text_line(width, *labels)]
    else:
        legend = [_text_line(width, ("no range values", 0.5))]
    lines = textwrap.wrap(marking or "", width // _CHARACTER_WIDTH, max_lines=_MAX_MARKING_LINES)
    return _png(np.vstack([*(_text_line(width, (line, 0.5)) for line in lines), body, *legend]))
