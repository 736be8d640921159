"""A test for each numbered requirement of ST 1002.1, as docs/reference/conformance.md lists."""

import re
import struct

import numpy as np
import pytest

from rangefeed.codecs import klv, st1002, st1303
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.st1002_section import parse_contents
from rangefeed.pipeline.events import Point
from tests.support.needs import ROOT
from tests.support.streams import T0, frame_sets, pack, range_set, run

TIME = klv.encode_item(1, T0.to_bytes(8))
VERSION, ENUMERATIONS = bytes.fromhex("0b0101"), bytes.fromhex("0c0140")
SECTION = klv.encode_item(20, pack((1, 1), [[5.0, 6.0]]))


def packet(*items):
    return klv.encode_crc_packet(st1002.KEY, b"".join(items), 21)


def tags(data):
    return [tag for tag, _ in klv.local_items(klv.packet_value(data))]


def raw_section(*parts):
    return b"".join(map(klv.encode_value, parts))


def test_01_key():
    written = frame_sets()[0]
    assert written[:16].hex() == "060e2b34020b01010e0103030c000000"
    assert klv.crc(written[:16]) == 41152
    other_key = st1002.KEY[:12] + b"\x0d\0\0\0"
    assert not run(klv.encode_crc_packet(other_key, TIME + VERSION + SECTION, 21)).frames


def test_02_big_endian():
    written = range_set([pack((1, 1), [[1.5]])], time_us=0x0102030405060708)
    assert bytes.fromhex("01080102030405060708") in written
    assert bytes.fromhex("3ff8000000000000") in written
    assert run(written).frames[0].time_us == 0x0102030405060708


@pytest.mark.parametrize("version", [1, 2, 3])
def test_03_version(version):
    written = range_set([pack((1, 1), [[1.0]])], version=version)
    assert bytes([11, 1, version]) in written
    assert not run(written).faults
    with pytest.raises(ValueError, match="version"):
        range_set([], version=None)
    without = run(packet(TIME, ENUMERATIONS, SECTION))
    assert (len(without.frames), without.reasons) == (1, [Reason.DEVIATION])


def test_04_crc():
    written = range_set([pack((1, 1), [[1.0]])])
    assert tags(written)[-1] == 21
    assert int.from_bytes(written[-2:]) == klv.crc(written[:-2])
    for bit in range(8 * 5, 8 * len(written)):  # a key is repaired in its first five bytes
        damaged = bytearray(written)
        damaged[bit // 8] ^= 1 << bit % 8
        assert not run(bytes(damaged)).frames
    without = st1002.KEY + klv.encode_value(TIME + VERSION + ENUMERATIONS + SECTION)
    assert run(without).reasons == [Reason.CRC]


def test_05_time_stamp():
    assert 1 in tags(frame_sets()[0])
    without = run(packet(VERSION, ENUMERATIONS, SECTION))
    assert (without.frames, without.reasons) == ([], [Reason.MALFORMED])


def test_06_time_stamp_first():
    assert tags(frame_sets()[0])[0] == 1
    later = run(packet(VERSION, TIME, ENUMERATIONS, SECTION))
    assert (later.frames[0].time_us, later.reasons) == (T0, [Reason.DEVIATION])


def test_07_default_row():
    written = range_set([], point=st1002.SinglePoint(900.0, column=7.0))
    (point,) = run(written, video_size=(480, 640)).of(Point)
    assert (point.measurement.row, point.measurement.column) == (240, 7)


def test_08_default_column():
    written = range_set([], point=st1002.SinglePoint(900.0, row=7.0))
    (point,) = run(written, video_size=(480, 640)).of(Point)
    assert (point.measurement.row, point.measurement.column) == (7, 320)


def test_09_simple_layout():
    with pytest.raises(ValueError, match="strips"):
        range_set([], grid=(2, 2))
    cells = [
        raw_section(bytes([x]), bytes([y]), st1303.encode_floats([[1.0]]))
        for x in (1, 2)
        for y in (1, 2)
    ]
    items = [klv.encode_item(20, cell) for cell in cells]
    result = run(packet(TIME, VERSION, ENUMERATIONS, bytes.fromhex("110102 120102"), *items))
    assert (result.frames, result.reasons) == ([], [Reason.BAD_LAYOUT])


def test_10_section_numbers():
    assert pack((1, 3), [[1.0]]).startswith(bytes.fromhex("0101 0103"))
    result = run(range_set([raw_section(b"", b"", st1303.encode_floats([[1.0]]), b"")]))
    assert (result.frames, result.reasons) == ([], [Reason.MALFORMED])


def test_11_one_number_is_one():
    with pytest.raises(ValueError, match="must be 1"):
        pack((2, 2), [[1.0]])
    diagonal = [raw_section(bytes([n]), bytes([n]), st1303.encode_floats([[1.0]])) for n in (1, 2)]
    result = run(range_set(diagonal, grid=(1, 2)))
    assert (result.frames, result.reasons) == ([], [Reason.BAD_LAYOUT])


def test_12_assembly_order():
    rows = range_set([pack((1, n), [[n, n]]) for n in (3, 1, 2)], grid=(1, 3))
    assert run(rows).frames[0].range.tolist() == [[1, 1], [2, 2], [3, 3]]
    columns = range_set([pack((n, 1), [[n], [n]]) for n in (2, 3, 1)], grid=(3, 1))
    assert run(columns).frames[0].range.tolist() == [[1, 2, 3], [1, 2, 3]]


def test_13_uncertainty_matches_range():
    result = run(range_set([pack((1, 1), [[5.0, 6.0]], st1303.encode_floats([[1.0]]))]))
    assert result.frames[0].range.tolist() == [[5, 6]]
    assert (result.frames[0].sigma, result.reasons) == (None, [Reason.MALFORMED])


def test_14_uncertainty_from_zero():
    written = st1002.decode(klv.packet_value(frame_sets()[0]))
    assert [parse_contents(section)[1].imap.origin for section in written.sections] == [0] * 4
    negative = st1303.encode_imap([[-1.0, 1.0]], -2, 2, 1)
    assert struct.pack(">d", -2) in negative
    result = run(range_set([pack((1, 1), [[5.0, 6.0]], negative)]))
    np.testing.assert_array_equal(result.frames[0].sigma, [[np.nan, 1]])
    assert result.reasons == [Reason.DEVIATION]


def test_15_no_uncertainty_is_a_zero_length():
    section = pack((1, 1), [[5.0]], plane=(0.0, 0.0, 100.0))
    assert st1303.encode_floats([[5.0]]) + b"\x00\x08" in section
    (frame,) = run(range_set([section], planar_fit=True)).frames
    assert (frame.range.tolist(), frame.sigma) == ([[105]], None)


def test_the_manual_lists_each_of_these():
    listed = re.findall(r"`(test_\d\d_\w+)`", (ROOT / "docs/reference/conformance.md").read_text())
    assert listed == [name for name in globals() if re.match(r"test_\d\d_", name)]
