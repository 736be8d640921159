"""pcap and pcapng files, their link types and IP fragments, read through to frames."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rangefeed.codecs.faults import Reason
from rangefeed.files.decoding import RecordingDecoder
from rangefeed.files.recordings import Recording
from rangefeed.pipeline.options import Options
from tests.support.streams import Result, cut, flight, ipv4, pcap, transport, udp_over_ipv4

PACKETS = [udp_over_ipv4(datagram) for datagram in cut(transport(flight(3)))]


def decode(folder, data):
    (folder / "capture").write_bytes(data)
    return Result(event for _, event in RecordingDecoder(Recording(folder / "capture"), Options()))


def pcapng(frames, order):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks += [block(1, struct.pack(order + "HHIHHB", link, 0, 0, 9, 1, 9)) for link in (1, 101)]
    blocks += [block(6, struct.pack(order + "5I", 1, 0, 0, len(f), len(f)) + f) for f in frames]
    return b"".join(blocks)


def ipv6(data, protocol=17):
    return struct.pack(">IHBB", 6 << 28, len(data), protocol, 64) + bytes(31) + b"\1" + data


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, bytes(12) + b"\x08\0"),
        (1, bytes(12) + b"\x81\0\0\5\x08\0"),
        (0, b"\2\0\0\0"),
        (113, bytes(16)),
        (276, bytes(20)),
        (101, b""),
    ],
)
def test_link_types(tmp_path, link_type, header):
    result = decode(tmp_path, pcap([header + packet + b"FCS!" for packet in PACKETS], link_type))
    assert (result.indices, result.faults) == ([0, 1, 2], [])


@pytest.mark.parametrize("order", "<>")
def test_both_formats_in_both_byte_orders(tmp_path, order):
    assert decode(tmp_path, pcap(PACKETS, order=order)).indices == [0, 1, 2]
    assert decode(tmp_path, pcapng(PACKETS, order)).indices == [0, 1, 2]


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_are_reassembled_in_any_order(tmp_path, version):
    pieces = cut(udp_over_ipv4(flight(1)[0])[20:], 800)
    frames = [
        ipv4(piece, 100 * n | (n + 1 < len(pieces)) << 13)
        if version == 4
        else ipv6(struct.pack(">BxHI", 17, 800 * n | (n + 1 < len(pieces)), 9) + piece, 44)
        for n, piece in enumerate(pieces)
    ]
    assert decode(tmp_path, pcap(frames[::-1])).indices == [0]


def test_flows_are_kept_apart_and_other_traffic_is_ignored(tmp_path):
    second = [udp_over_ipv4(datagram, 5002) for datagram in cut(transport(flight(3, first=5)))]
    noise = [udp_over_ipv4(b"\x12\x34 a name query", 53)] * len(second)
    result = decode(
        tmp_path,
        pcap([frame for trio in zip(PACKETS, second, noise, strict=True) for frame in trio]),
    )
    assert (sorted(result.indices), result.faults) == ([0, 1, 2, 5, 6, 7], [])
    assert {frame.source for frame in result.frames} == {"capture", "capture-2"}


def test_a_capture_cut_short_gives_what_it_holds(tmp_path):
    result = decode(tmp_path, pcap(PACKETS)[:-100])
    assert result.indices == [0, 1]
    assert Reason.BAD_CAPTURE in result.reasons


@given(st.booleans(), st.integers(4, 400), st.binary(min_size=1, max_size=8))
def test_damaged_captures_give_no_wrong_value(tmp_path, new_format, at, junk):
    data = pcapng(PACKETS, "<") if new_format else pcap(PACKETS)
    decode(tmp_path, data[:at] + junk + data[at + len(junk) :]).assert_true_to_scene()
