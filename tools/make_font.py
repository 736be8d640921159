"""Writes the previews' glyphs, from the Aileron typeface (CC0) that comes with Pillow.

Pillow is over 20 MB, too much to install for a few labels. In the file, `greys` holds the printable
ASCII characters side by side, in 16 shades, and `ends` the column at which each one ends.
"""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SIZE, HEIGHT, BASELINE = 13, 18, 13
OUTPUT = Path(__file__).resolve().parents[1] / "rangefeed" / "products" / "font.npz"


def main() -> None:
    font, letters = ImageFont.load_default(SIZE), []
    for letter in map(chr, range(32, 127)):
        left, _, right, _ = font.getbbox(letter)
        picture = Image.new("L", (round(max(right, font.getlength(letter)) - left), HEIGHT))
        ImageDraw.Draw(picture).text((-left, BASELINE), letter, 255, font, anchor="ls")
        letters.append(np.asarray(picture) >> 4)
    ends = np.cumsum([letter.shape[1] for letter in letters])
    np.savez_compressed(OUTPUT, greys=np.hstack(letters), ends=ends)


if __name__ == "__main__":
    main()
