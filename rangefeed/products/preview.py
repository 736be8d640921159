"""A range frame as a picture: near is yellow, far is violet, no value is black.

It is drawn in palette indices, a third of the bytes to compress.
"""

import struct
import textwrap
import zlib
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry.sensor import Image

Picture = NDArray[np.uint8]

_MIN_WIDTH, _MAX_SIDE = 256, 512
_LINE_HEIGHT, _CHARACTER_WIDTH = 18, 10
_MAX_MARKING_LINES = 8
_FONT = (cv2.FONT_HERSHEY_SIMPLEX, 0.42)
_SAMPLE_SIDE = 64
_STEEPEST = 1e30  # colours a metre, within float32
_STRAY_SHARE = 0.005  # a few stray returns would otherwise flatten all the rest to one colour

# The palette: greys from black, for text and gaps, and then the colours from near to far.
_GREYS, _COLOURS = 16, 240
_SHADES = cv2.applyColorMap(np.linspace(255, 0, _COLOURS).astype(np.uint8), cv2.COLORMAP_VIRIDIS)
_PALETTE = bytes(17 * grey for grey in range(_GREYS) for _ in "rgb") + _SHADES[..., ::-1].tobytes()


@lru_cache(maxsize=256)
def _text_line(width: int, *texts: tuple[str, float]) -> Picture:
    """Each text at its share of the way across."""
    line = np.zeros((_LINE_HEIGHT, width), np.uint8)
    for text, share in texts:
        (text_width, _), _ = cv2.getTextSize(text, *_FONT, 1)
        origin = (3 + int((width - 6 - text_width) * share), _LINE_HEIGHT - 5)
        cv2.putText(line, text, origin, *_FONT, (255,), 1, cv2.LINE_AA)
    return (line >> 4).astype(np.uint8)


def _scale_ends(ranges: Image) -> tuple[float, float] | None:
    rows, columns = (side // _SAMPLE_SIDE + 1 for side in ranges.shape)
    for sample in (ranges[::rows, ::columns], ranges):
        if len(known := np.sort(sample[np.isfinite(sample)])):
            strays = int(len(known) * _STRAY_SHARE)
            return float(known[strays]), float(known[-1 - strays])
    return None


def _coloured(ranges: Image, near: float, far: float) -> Picture:
    with np.errstate(over="ignore"):
        colours = ranges - np.float32(near)
        colours *= min((_COLOURS - 1) / (far - near or 1), _STEEPEST)
    colours.clip(0, _COLOURS - 1, out=colours)
    colours += _GREYS
    return np.asarray(np.fmax(colours, 0, out=colours), np.uint8)


def _png(picture: Picture) -> bytes:
    """OpenCV cannot write a palette."""
    height, width = picture.shape
    filtered = np.full((height, 1 + width), 2, np.uint8)  # each row as its change from the last
    filtered[:, 1:] = picture
    filtered[1:, 1:] -= picture[:-1]
    squeezer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    chunks = (
        b"IHDR" + struct.pack(">IIBB3x", width, height, 8, 3),
        b"PLTE" + _PALETTE,
        b"IDAT" + squeezer.compress(filtered.tobytes()) + squeezer.flush(),
        b"IEND",
    )
    framed = ((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def render(ranges: Image, marking: str | None, max_side: int = _MAX_SIDE) -> bytes:
    """A PNG with a colour scale in metres, under the security marking."""
    every = -(-max(ranges.shape) // max_side)
    shown = ranges[::every, ::every]
    zoom = max(1, min(-(-_MIN_WIDTH // max(shown.shape)), max_side // max(shown.shape)))
    near, far = (ends := _scale_ends(shown)) or (0.0, 0.0)
    image = _coloured(shown, near, far).repeat(zoom, axis=1).repeat(zoom, axis=0)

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
    ascii_marking = (marking or "").encode("ascii", "replace").decode()
    lines = textwrap.wrap(ascii_marking, width // _CHARACTER_WIDTH, max_lines=_MAX_MARKING_LINES)
    return _png(np.vstack([*(_text_line(width, (line, 0.5)) for line in lines), body, *legend]))
