"""Reads the displayed image size from an H.264 or H.265 sequence parameter set (SPS).

An SPS is a string of bit fields, most of them of variable length, so every field before the size
must be read to find it. The comments give the names of the standards' syntax elements
(seq_parameter_set_data in H.264, seq_parameter_set_rbsp in H.265).
"""

from functools import lru_cache

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.video.bitstream import Codec, unescape

MAX_BYTES = 2048  # the size comes well before this, even after the longest scaling lists
_MAX_SIDE = 32768
# The values of profile_idc whose SPS states its chroma format. The others are 4:2:0.
_H264_CHROMA_PROFILES = {44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 144, 244}
# Cropping is counted in chroma samples. This is the (rows, columns) of luma that one covers, by
# chroma_format_idc: monochrome, 4:2:0, 4:2:2 and 4:4:4.
_CROP_UNITS = ((1, 1), (2, 2), (1, 2), (1, 1))


class BitReader:
    """Reads bit fields, most significant bit first. Its methods have the standards' names."""

    def __init__(self, payload: bytes) -> None:
        self._bits = int.from_bytes(payload)
        self._left = 8 * len(payload)

    def u(self, count: int) -> int:
        """Reads an unsigned integer of `count` bits."""
        if count > self._left:
            raise DecodeError("a parameter set is cut short")
        self._left -= count
        value = self._bits >> self._left
        self._bits -= value << self._left
        return value

    def ue(self, maximum: int = 2**32) -> int:
        """Reads an unsigned Exp-Golomb code: n zeros, then the value plus one in n + 1 bits."""
        zeros = self._left - self._bits.bit_length()
        value = self.u(2 * zeros + 1) - 1
        if value > maximum:
            raise DecodeError("a number in a parameter set is out of range")
        return value

    def se(self) -> int:
        """Reads a signed Exp-Golomb code, in which 0, 1, 2, 3, 4 stand for 0, 1, −1, 2, −2."""
        code = self.ue()
        return (code + 1) // 2 if code % 2 else -code // 2


@lru_cache(maxsize=64)
def image_shape(codec: Codec, payload: bytes) -> tuple[int, int] | None:
    """Returns (rows, columns) from the bytes after the NAL header, or None if they are invalid."""
    read = _h264_shape if codec is Codec.H264 else _h265_shape
    try:
        shape = read(BitReader(unescape(payload)))
    except DecodeError:
        return None
    return shape if all(0 < side <= _MAX_SIDE for side in shape) else None


def _h264_shape(bits: BitReader) -> tuple[int, int]:
    """Reads an H.264 sequence parameter set as far as the cropped (rows, columns)."""
    profile = bits.u(8)  # profile_idc
    bits.u(16)  # constraint flags, level_idc
    bits.ue(31)  # seq_parameter_set_id
    chroma = _read_h264_chroma(bits) if profile in _H264_CHROMA_PROFILES else 1
    bits.ue(12)  # log2_max_frame_num_minus4
    _skip_h264_picture_order(bits)
    bits.ue(16)  # max_num_ref_frames
    bits.u(1)  # gaps_in_frame_num_value_allowed_flag
    columns = 16 * (bits.ue() + 1)  # pic_width_in_mbs_minus1; a macroblock is 16 × 16
    rows = 16 * (bits.ue() + 1)  # pic_height_in_map_units_minus1; of one field, if interlaced
    fields = 1 if bits.u(1) else 2  # frame_mbs_only_flag
    bits.u(fields)  # mb_adaptive_frame_field_flag if interlaced, direct_8x8_inference_flag
    rows, columns = _crop(bits, rows, columns, chroma)
    return rows * fields, columns


def _read_h264_chroma(bits: BitReader) -> int:
    """Reads the fields that only the higher profiles have, and returns chroma_format_idc."""
    chroma = bits.ue(3)  # chroma_format_idc
    bits.u(chroma == 3)  # separate_colour_plane_flag
    bits.ue(6)  # bit_depth_luma_minus8
    bits.ue(6)  # bit_depth_chroma_minus8
    bits.u(1)  # qpprime_y_zero_transform_bypass_flag
    if bits.u(1):  # seq_scaling_matrix_present_flag
        for index in range(12 if chroma == 3 else 8):
            if bits.u(1):  # seq_scaling_list_present_flag
                _skip_scaling_list(bits, 16 if index < 6 else 64)
    return chroma


def _skip_scaling_list(bits: BitReader, size: int) -> None:
    scale = 8
    for _ in range(size):
        scale = (scale + bits.se()) % 256  # delta_scale
        if scale == 0:  # the list ends early
            return


def _skip_h264_picture_order(bits: BitReader) -> None:
    kind = bits.ue(2)  # pic_order_cnt_type
    if kind == 0:
        bits.ue(12)  # log2_max_pic_order_cnt_lsb_minus4
    elif kind == 1:
        bits.u(1)  # delta_pic_order_always_zero_flag
        bits.se()  # offset_for_non_ref_pic
        bits.se()  # offset_for_top_to_bottom_field
        for _ in range(bits.ue(255)):  # num_ref_frames_in_pic_order_cnt_cycle
            bits.se()  # offset_for_ref_frame


def _h265_shape(bits: BitReader) -> tuple[int, int]:
    bits.u(4)  # sps_video_parameter_set_id
    sub_layers = bits.u(3)  # sps_max_sub_layers_minus1
    bits.u(1 + 96)  # sps_temporal_id_nesting_flag; the general part of profile_tier_level
    # Whether each sub-layer states a profile and a level, padding to 8 pairs, then what is stated.
    present = [(bits.u(1), bits.u(1)) for _ in range(sub_layers)]
    bits.u(2 * (8 - sub_layers) if sub_layers else 0)
    bits.u(sum(88 * profile + 8 * level for profile, level in present))
    bits.ue(15)  # sps_seq_parameter_set_id
    chroma = bits.ue(3)  # chroma_format_idc
    bits.u(chroma == 3)  # separate_colour_plane_flag
    columns, rows = bits.ue(), bits.ue()  # pic_width_in_luma_samples, pic_height_in_luma_samples
    return _crop(bits, rows, columns, chroma)


def _crop(bits: BitReader, rows: int, columns: int, chroma: int) -> tuple[int, int]:
    """Reads the cropping window, and returns the size that it leaves of the coded picture."""
    if not bits.u(1):  # frame_cropping_flag, or conformance_window_flag in H.265
        return rows, columns
    left, right, top, bottom = (bits.ue() for _ in range(4))
    down, across = _CROP_UNITS[chroma]
    return rows - down * (top + bottom), columns - across * (left + right)
