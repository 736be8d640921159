"""Streams that are not what the standards ask for, though no link has damaged them."""

import struct
import subprocess

import pytest

from rangefeed.codecs import klv, rtp, st0601, st1002, st1107
from rangefeed.codecs.faults import Fault, Reason
from rangefeed.codecs.mpegts import pes
from rangefeed.pipeline.ingest.ingested import KlvPacket
from rangefeed.pipeline.ingest.reader import SourceReader
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.pipeline import Pipeline
from tests.support.needs import program
from tests.support.streams import PID, cut, flight, muxer, run, transport

SETS = flight(4)


def uas_set(index, *items, error=0, has_checksum=True):
    value = klv.encode_item(2, (10**15 + index).to_bytes(8)) + klv.encode_item(3, b"m" * 400)
    value += b"".join(items)
    if not has_checksum:
        return st0601.KEY + klv.encode_value(value)
    covered = st0601.KEY + klv.encode_length(len(value) + 4) + value + b"\1\2"
    return covered + (st0601.checksum(covered) ^ error).to_bytes(2)


def corrupted(packet):
    return packet[:-1] + bytes([packet[-1] ^ 1])


def read(datagrams, **options):
    reader = SourceReader(Options(**options), 2**20)
    items = [item for d in datagrams for item in reader.feed_datagrams([d], 0)]
    items += reader.finish()
    packets = [(bytes(i.data), i.is_unchecked) for i in items if isinstance(i, KlvPacket)]
    return packets, [i.reason for i in items if isinstance(i, Fault) for _ in range(i.count)]


WRONG = [uas_set(index, error=0x100) for index in range(6)]


def test_a_producer_that_sums_wrongly_is_named_from_its_first_set():
    assert read(cut(transport(WRONG))) == ([], [Reason.PRODUCER_CHECKSUM] * 6)
    by_chance = uas_set(9)
    assert read([*WRONG, by_chance, *WRONG])[1] == [Reason.PRODUCER_CHECKSUM] * 12


@pytest.mark.parametrize("pattern", ["x", "xx....", "....xxx.", ".x.x.x.x"])
def test_isolated_checksum_failures_are_blamed_on_the_link(pattern):
    packets, reasons = read([uas_set(i, error=mark == "x") for i, mark in enumerate(pattern)])
    assert (len(packets), reasons) == (pattern.count("."), [Reason.CRC] * pattern.count("x"))


def test_a_lone_failure_is_reported_in_seconds_though_only_other_sets_follow():
    pipeline, reported = Pipeline(), []
    for second, packet in enumerate([SETS[0], corrupted(SETS[1]), *map(uas_set, range(6))]):
        events = [*pipeline.feed_datagrams([packet], second), *pipeline.tick(second)]
        reported += [event.reason for event in events if isinstance(event, Fault)]
    assert reported == [Reason.CRC]


def test_accept_bad_checksums_marks_sets_unchecked_but_never_accepts_ranges():
    metric = corrupted(klv.encode_crc_packet(st1107.KEY, klv.encode_item(43, bytes(8)), 45))
    stream = transport([WRONG[0], uas_set(1), metric, corrupted(SETS[0])])
    assert read(cut(stream), accept_bad_checksums=True) == (
        [(WRONG[0], True), (uas_set(1), False), (metric, True)],
        [Reason.CRC],
    )


@pytest.mark.parametrize("wrap", [b"".join, transport])
@pytest.mark.parametrize("lost", range(1, 12))
def test_accept_bad_checksums_accepts_no_set_that_lost_bytes(wrap, lost):
    datagrams = cut(wrap(WRONG), 188)
    del datagrams[lost]
    packets, _ = read(datagrams, accept_bad_checksums=True)
    assert len(packets) >= 4
    assert {data for data, is_unchecked in packets if is_unchecked} <= set(WRONG)


def test_accept_bad_checksums_accepts_a_producer_that_never_sends_a_checksum():
    sets = [uas_set(index, has_checksum=False) for index in range(3)]
    assert read(sets, accept_bad_checksums=True)[0] == [(sets[1], True), (sets[2], True)]


@pytest.mark.parametrize("in_segment", [False, True])
def test_nested_ranges_need_their_own_crc_once_the_outer_sum_is_waived(in_segment):
    def holding(range_set):
        item = klv.encode_item(97, bytes(klv.packet_value(range_set)))
        return uas_set(0, klv.encode_item(100, item) if in_segment else item, error=1)

    sets = [holding(SETS[0]), holding(corrupted(SETS[0]))]
    assert read(sets, accept_bad_checksums=True) == ([(sets[0], True)], [Reason.CRC])


@pytest.mark.parametrize("size", [7, 188, 10**6])
@pytest.mark.parametrize("wrap", [b"".join, lambda sets: transport(sets, synchronous=False)])
def test_cut_keys_are_restored_if_the_checksum_then_passes(wrap, size):
    sets = [SETS[0], uas_set(0), SETS[1], WRONG[0], SETS[2]]
    packets, reasons = read(cut(wrap([s[5:] for s in sets]), size), accept_bad_checksums=True)
    assert packets == [(s, False) for s in sets if s != WRONG[0]]
    assert sorted(reasons) == [*[Reason.DEVIATION] * 4, Reason.KEY_CUT]


def test_keys_that_ffmpeg_cuts_are_restored(tmp_path):
    mux = muxer(synchronous=True)
    units = (pes.encode(pes.METADATA_STREAM, s, 9000 * i) for i, s in enumerate(SETS))
    (tmp_path / "in.ts").write_bytes(b"".join(mux.tables() + mux.unit(PID, u) for u in units))
    arguments = ["-v", "error", "-i", tmp_path / "in.ts", "-map", "0", "-c", "copy"]
    copied = subprocess.check_output([program("ffmpeg"), *arguments, "-f", "mpegts", "-"])
    assert st1002.KEY not in copied
    assert run(copied).indices == [0, 1, 2, 3]


@pytest.mark.parametrize("size", [1316, 5000, 10**6])
@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("padding", [b"", bytes(30)], ids=len)
def test_bare_klv_before_a_transport_stream(size, count, padding):
    header = [uas_set(index) for index in range(count)]
    packets, _ = read(cut(b"".join(header) + padding + transport(SETS), size))
    assert [data for data, _ in packets] == header + SETS


SENDER_REPORT = struct.pack(">BBHI20x", 0x80, 200, 6, 7)
RECEIVER_REPORT = struct.pack(">BBHI", 0x80, 201, 1, 7)


def parity(number):
    header = struct.pack(">BBH8xHHB3x4xBBBx", 0x80, 96, number, 60_000, 0, 0x80, 0x40, 1, 4)
    return header + st1002.KEY + bytes(1300)


@pytest.mark.parametrize("in_rtp", [False, True])
@pytest.mark.parametrize("first", [SENDER_REPORT, RECEIVER_REPORT, parity(0)], ids=len)
def test_rtcp_and_fec_on_the_media_port(first, in_rtp):
    datagrams = [first] * 3
    for number, payload in enumerate(cut(transport(SETS), 376)):
        extras = [parity(number), parity(number + 1), SENDER_REPORT, RECEIVER_REPORT]
        datagrams += [rtp.encode(payload, number, 0), *extras] if in_rtp else [payload]
    result = run(datagrams)
    assert (result.indices, result.faults) == ([0, 1, 2, 3], [])
