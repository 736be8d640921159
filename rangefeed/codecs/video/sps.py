"""The displayed image size, from an H.264 or H.265 sequence parameter set."""

from functools import lru_cache

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.video.bitstream import BitReader, Codec, unescape

MAX_BYTES = 2048  # the size comes well before this, even after the longest scaling lists
_MAX_SIDE = 32768
_H264_CHROMA_PROFILES = {44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 144, 244}
# Cropping counts chroma samples: (rows, columns) of luma for each, by chroma_format_idc.
_CROP_UNITS = ((1, 1), (2, 2), (1, 2), (1, 1))


@lru_cache(maxsize=64)
def image_shape(codec: Codec, payload: bytes) -> tuple[int, int] | None:
    """(rows, columns) from the bytes after the NAL header; None if they make no sense."""
    read = _h264_shape if codec is Codec.H264 else _h265_shape
    try:
        shape = read(BitReader(unescape(payload)))
    except DecodeError:
        return None
    return shape if all(0 < side <= _MAX_SIDE for side in shape) else None


def _h264_shape(bits: BitReader) -> tuple[int, int]:
    profile = bits.u(8)
    bits.u(16)  # constraints and level
    bits.ue(31)  # id
    chroma = _read_h264_chroma(bits) if profile in _H264_CHROMA_PROFILES else 1
    bits.ue(12)  # frame number length
    _skip_h264_picture_order(bits)
    bits.ue(16)  # reference frames
    bits.u(1)  # gaps allowed
    columns = 16 * (bits.ue() + 1)
    rows = 16 * (bits.ue() + 1)
    fields = 1 if bits.u(1) else 2
    bits.u(fields)  # adaptive frame/field coding if interlaced, and direct inference
    rows, columns = _crop(bits, rows, columns, chroma)
    return rows * fields, columns


def _read_h264_chroma(bits: BitReader) -> int:
    chroma = bits.ue(3)
    bits.u(chroma == 3)  # separate colour planes
    bits.ue(6)  # luma depth
    bits.ue(6)  # chroma depth
    bits.u(1)  # transform bypass
    if bits.u(1):
        for index in range(12 if chroma == 3 else 8):
            if bits.u(1):
                _skip_scaling_list(bits, 16 if index < 6 else 64)
    return chroma


def _skip_scaling_list(bits: BitReader, size: int) -> None:
    scale = 8
    for _ in range(size):
        scale = (scale + bits.se()) % 256
        if scale == 0:  # the rest repeat the last
            return


def _skip_h264_picture_order(bits: BitReader) -> None:
    kind = bits.ue(2)
    if kind == 0:
        bits.ue(12)
    elif kind == 1:
        bits.u(1)
        bits.se()
        bits.se()
        for _ in range(bits.ue(255)):
            bits.se()


def _h265_shape(bits: BitReader) -> tuple[int, int]:
    bits.u(4)  # video parameter set
    sub_layers = bits.u(3)
    bits.u(1 + 96)  # temporal nesting; general profile, tier and level
    present = [(bits.u(1), bits.u(1)) for _ in range(sub_layers)]
    bits.u(2 * (8 - sub_layers) if sub_layers else 0)
    bits.u(sum(88 * profile + 8 * level for profile, level in present))
    bits.ue(15)  # id
    chroma = bits.ue(3)
    bits.u(chroma == 3)  # separate colour planes
    columns, rows = bits.ue(), bits.ue()
    return _crop(bits, rows, columns, chroma)


def _crop(bits: BitReader, rows: int, columns: int, chroma: int) -> tuple[int, int]:
    if not bits.u(1):
        return rows, columns
    left, right, top, bottom = (bits.ue() for _ in range(4))
    down, across = _CROP_UNITS[chroma]
    return rows - down * (top + bottom), columns - across * (left + right)
