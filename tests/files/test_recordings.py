"""Files as they really come."""

import bz2
import gzip
import lzma
import struct
import subprocess

import pytest

from rangefeed.codecs import ip, pcap, rtp
from rangefeed.codecs.faults import Reason
from rangefeed.files.decoding import RecordingDecoder
from rangefeed.files.recordings import Recording
from rangefeed.pipeline.options import Options
from tests.support.needs import program
from tests.support.peers import RANGEFEED
from tests.support.streams import Result, cut, flight, ipv4, transport, udp_over_ipv4

STREAM = transport(flight(6))
PACKETS = [udp_over_ipv4(datagram) for datagram in cut(STREAM)]
ALL = list(range(6))


def capture(packets, start=0):
    records = (pcap.encode_record(start + index, packet) for index, packet in enumerate(packets))
    return pcap.encode_header(ip.RAW_IP) + b"".join(records)


def decode(path, data=None):
    if data is not None:
        path = path / "file"
        path.write_bytes(data)
    return Result(event for _, event in RecordingDecoder(Recording(path), Options()))


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
@pytest.mark.parametrize("data", [STREAM, capture(PACKETS)], ids=["ts", "pcap"])
def test_compression_is_detected_by_content(tmp_path, codec, data):
    result = decode(tmp_path, codec.compress(data[:5]) + codec.compress(data[5:]))
    assert (result.indices, result.faults) == (ALL, [])


def test_compressed_standard_input():
    done = subprocess.run(
        [*RANGEFEED, "decode", "-"], input=gzip.compress(STREAM), capture_output=True
    )
    assert done.stdout.count(b'"type":"frame"') == 6


@pytest.mark.parametrize("data", [STREAM, capture(PACKETS)], ids=["ts", "pcap"])
def test_gzip_cut_short_gives_what_it_holds(tmp_path, data):
    packed = gzip.compress(data, 0)
    result = decode(tmp_path, packed[: len(packed) * 3 // 4])
    assert (result.indices, result.reasons) == (ALL[:4], [Reason.BAD_COMPRESSION])


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_damaged_compression_is_a_fault(tmp_path, codec):
    packed = codec.compress(STREAM)
    assert Reason.BAD_COMPRESSION in decode(tmp_path, packed[:40] + bytes(9) + packed[49:]).reasons


def test_a_capture_cut_short_does_not_blame_the_link(tmp_path):
    result = decode(tmp_path, capture(PACKETS)[:-100])
    assert (result.indices, result.reasons) == (ALL[:5], [Reason.BAD_CAPTURE])


@pytest.mark.parametrize("snap_length", [28, 40, 96, 600])
@pytest.mark.parametrize("wrap", [lambda data, _: data, lambda data, n: rtp.encode(data, n, 0)])
def test_a_short_snap_length_is_the_only_fault_reported(tmp_path, wrap, snap_length):
    packets = [udp_over_ipv4(wrap(data, n))[:snap_length] for n, data in enumerate(cut(STREAM))]
    assert set(decode(tmp_path, capture(packets)).reasons) == {Reason.SNAP_LENGTH}


def test_the_snap_length_is_named_for_fragments_too(tmp_path):
    udp = udp_over_ipv4(STREAM[:3760])[20:]
    packets = [ipv4(udp[:2000], 0x2000)[:500], ipv4(udp[2000:], 250)[:500]]
    assert decode(tmp_path, capture(packets)).reasons == [Reason.SNAP_LENGTH]


def test_a_folder_is_read_in_the_order_of_its_times(tmp_path):
    third = len(PACKETS) // 3
    middle = capture(PACKETS[third : 2 * third], start=100)
    files = {
        "ring.pcap9": capture(PACKETS[:third]),
        "b.pcap": middle,
        "b.pcap.gz": gzip.compress(middle),
        "a.gz": gzip.compress(capture(PACKETS[2 * third :], start=200)),
        "just-opened.pcap": b"",
        "notes.txt": b"wind from the west",
        "log.gz": gzip.compress(b"x")[:11],
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    result = decode(tmp_path)
    assert (result.indices, result.faults) == (ALL, [])
    (tmp_path / "cut.pcap").write_bytes(middle[:30])
    assert [fault.detail[-11:] for fault in decode(tmp_path).faults] == ["in cut.pcap"]


@pytest.mark.parametrize(
    ("head", "name"),
    [
        (struct.pack(">I", 10) + b"ftypisom", "MP4"),
        (b"\x1aE\xdf\xa3", "Matroska"),
        (b"PK\3\4", "ZIP"),
    ],
)
def test_other_formats_are_named(tmp_path, head, name):
    (fault,) = decode(tmp_path, head + bytes(range(256))).faults
    assert name in fault.detail


def test_the_command_that_is_advised_for_mov_works(tmp_path):
    def ffmpeg(arguments):
        subprocess.run(
            [program("ffmpeg"), "-v", "error", *arguments.split()], cwd=tmp_path, check=True
        )

    (tmp_path / "in.ts").write_bytes(STREAM)
    ffmpeg("-i in.ts -map 0 -c copy in.mov")
    assert Reason.CONTAINER in decode(tmp_path / "in.mov").reasons
    ffmpeg(Reason.CONTAINER.advice.split("ffmpeg ")[1].replace("FILE", "in.mov"))
    assert decode(tmp_path / "out.ts").indices == ALL
