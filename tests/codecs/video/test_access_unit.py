"""Picture sizes, key frames and ST 0604 times, checked against FFmpeg and stanag4609."""

import subprocess

import av
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stanag4609 import st0604 as oracle

from rangefeed.codecs import st0601
from rangefeed.codecs.video import Codec, encode_time_sei, scan, sniff
from rangefeed.codecs.video.access_unit import PictureHeader
from rangefeed.codecs.video.bitstream import escape, unescape
from tests.support.needs import corpus, program
from tests.support.recordings import klv_packets

TIME = 1_700_000_000_000_000
SLICES = {Codec.H264: b"\0\0\1\x41\x9a", Codec.H265: b"\0\0\1\x02\x01", Codec.MPEG2: b"\0\0\1\x01"}
STREAM_TYPES = {Codec.H264: 0x1B, Codec.H265: 0x24, Codec.MPEG2: 0x02}
RAMP = ",".join(str(8 + step) for step in range(16))


def check_against_ffmpeg(path):
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        codec, shape = Codec(stream.codec_context.name), (stream.height, stream.width)
        packets = [(bytes(p), p.is_keyframe) for p in container.demux(stream) if p.size]
    pictures = [scan(codec, data) for data, _ in packets]
    assert {picture.shape for picture in pictures} - {None} == {shape}
    assert [picture.is_key for picture in pictures] == [is_key for _, is_key in packets]
    assert all(picture.reached_slice for picture in pictures)
    assert {sniff(data) for data, _ in packets} == {codec}
    return pictures


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ("64x48", "libx264 -pix_fmt yuv420p -profile:v baseline"),
        ("70x38", "libx264 -pix_fmt yuv420p"),
        ("70x37", "libx264 -pix_fmt yuv422p"),
        ("71x37", "libx264 -pix_fmt yuv444p"),
        ("71x37", "libx264 -pix_fmt gray"),
        ("70x44", "libx264 -pix_fmt yuv420p -flags +ildct"),
        ("70x38", f"libx264 -pix_fmt yuv420p -x264-params cqm4={RAMP}:open-gop=1"),
        ("70x66", "libx265 -pix_fmt yuv420p -x265-params log-level=none"),
        ("71x67", "libx265 -pix_fmt yuv444p -x265-params log-level=none:temporal-layers=1"),
        ("70x38", "mpeg2video"),
    ],
)
def test_size_and_key_frames_agree_with_ffmpeg(tmp_path, size, options):
    command = f"-v error -f lavfi -i testsrc=size={size} -frames:v 8 -g 4 -c:v {options}"
    subprocess.run([program("ffmpeg"), *command.split(), tmp_path / "video.ts"], check=True)
    assert len(check_against_ffmpeg(tmp_path / "video.ts")) == 8


@pytest.mark.parametrize("name", ["aphill_klv_10s", "h264_klv", "h264_no_klv", "h265_tricky_klv"])
def test_recordings_agree_with_ffmpeg(name):
    assert check_against_ffmpeg(corpus(f"recordings/{name}.ts"))


@pytest.mark.parametrize("name", ["geo/flight-perspective.ts", "geo/flight-depth.ts"])
def test_flights_carry_the_times_of_their_metadata(name):
    times = {picture.time_us for picture in check_against_ffmpeg(corpus(name))}
    assert times == {
        int.from_bytes(p[p.index(b"\2\x08", 16) + 2 :][:8]) for p in klv_packets(name, st0601.KEY)
    }


def golomb(value):
    return f"{value + 1:b}".zfill(2 * (value + 1).bit_length() - 1)


def test_scaling_lists_and_a_picture_order_cycle_in_the_sps():
    # Encoders at hand put their scaling lists in the PPS, so this SPS is spelled out.
    lists = "1" + golomb(1) * 16 + "1" + golomb(16) + "0000" + "1" + golomb(0) * 64 + "0"
    order = golomb(1) + "0" + golomb(3) + golomb(4) + golomb(2) + golomb(5) * 2
    bits = f"{100:08b}{40:016b}" + "1" + golomb(1) + "11" + "0" + "1" + lists + "1" + order
    bits += golomb(4) + "0" + golomb(119) + golomb(67) + "11" + "1" + "111" + golomb(4) + "01"
    bits += "0" * (-len(bits) % 8)
    unit = b"\0\0\1\x67" + escape(int(bits, 2).to_bytes(len(bits) // 8))
    assert scan(Codec.H264, unit).shape == (1080, 1920)
    assert scan(Codec.H264, unit[:-3]).shape is None


@given(st.sampled_from(Codec), st.integers(0, 2**64 - 1))
def test_time_round_trips_and_stanag4609_reads_it(codec, time_us):
    data = encode_time_sei(codec, time_us) + SLICES[codec]
    assert scan(codec, data) == PictureHeader(None, time_us, False, True)
    parser = oracle.VideoTimestampStreamParser(STREAM_TYPES[codec])
    if codec is not Codec.MPEG2 or time_us % 256:  # it takes a last zero byte for padding
        assert [stamp.value for stamp in parser.feed(data)] == [time_us]


def test_nanoseconds_from_stanag4609():
    resolution = oracle.TimestampResolution.NANOSECONDS
    unit = oracle.encode_hevc_timestamp_sei(TIME * 1000 + 700, resolution=resolution)
    assert scan(Codec.H265, unit).time_us == TIME + 1


def test_time_after_other_messages_with_emulation_prevention():
    stamp = unescape(encode_time_sei(Codec.H264, TIME)[5:])
    others = b"\x05\xff\x2d" + bytes(300) + b"\xff\x01\x02\0\0"
    assert scan(Codec.H264, b"\0\0\1\x06" + escape(others + stamp)).time_us == TIME


def test_a_cut_head_gives_no_wrong_time_and_asks_for_more():
    data = encode_time_sei(Codec.H264, TIME) + SLICES[Codec.H264]
    for end in range(len(data) - 1):
        picture = scan(Codec.H264, data[:end])
        assert picture.time_us in (None, TIME)
        assert not picture.reached_slice


def test_sniff_declines_what_is_not_video():
    assert sniff(st0601.KEY + b"\0\0\1\x09") is None
    assert sniff(b"") is None


@given(st.lists(st.tuples(st.sampled_from(b"\x67\x06\x42\x4e\xb3\xb2\x00"), st.binary())))
def test_garbage_never_raises(units):
    data = b"".join(b"\0\0\1" + bytes([first]) + body for first, body in units)
    assert sniff(data) in (None, *Codec)
    for codec in Codec:
        assert min(scan(codec, data).shape or [1]) > 0
