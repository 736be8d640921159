"""What producers do beyond the numbered requirements, and agreement with stanag4609."""

from datetime import UTC, datetime

import numpy as np
import pytest
from stanag4609 import st1002 as theirs
from stanag4609.imap import IMAPSpecialValue
from stanag4609.st1303 import MDAP, MDAPAlgorithm, MDAPElementType, decode_mdap

from rangefeed.codecs import klv, st0601, st1002, st1303
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.limits import Limits
from rangefeed.codecs.st1002_section import parse_contents
from rangefeed.pipeline.events import Point
from tests.support.streams import T0, frame_sets, pack, range_set, run, scene


def raw_section(x, y, values, *terms):
    parts = [bytes([x]), bytes([y]), st1303.encode_floats(values), b"", *terms]
    return b"".join(map(klv.encode_value, parts))


def test_plane_counts_rows_and_columns_from_one_within_each_section():
    sections = [pack((1, n), np.zeros((2, 2)), plane=(10.0, 1.0, 1000.0 * n)) for n in (1, 2)]
    data = range_set(sections, grid=(1, 2), planar_fit=True)
    assert run(data).frames[0].range.tolist() == [
        [1011, 1012],
        [1021, 1022],
        [2011, 2012],
        [2021, 2022],
    ]
    assert run(data, swap_plane_axes=True).frames[0].range[:2].tolist() == [
        [1011, 1021],
        [1012, 1022],
    ]


def test_missing_plane_terms_are_zero():
    two_terms = raw_section(1, 1, [[100.0]], b"\x40\0\0\0", klv.encode_float(3))
    assert run(range_set([two_terms], planar_fit=True)).frames[0].range.tolist() == [[105]]
    assert run(range_set([pack((1, 1), [[100.0]])], planar_fit=True)).frames[0].range.tolist() == [
        [100]
    ]


def test_the_counts_give_the_direction_and_the_varying_number_the_order():
    labelled_as_in_the_figures = [pack((n, 1), [[n, n]]) for n in (2, 1)]
    assert run(range_set(labelled_as_in_the_figures, grid=(1, 2))).frames[0].range.tolist() == [
        [1, 1],
        [2, 2],
    ]


def test_sections_may_count_from_zero():
    result = run(range_set([raw_section(0, n, [[n]]) for n in (1, 0)], grid=(1, 2)))
    assert (result.frames[0].range.tolist(), result.reasons) == ([[0], [1]], [Reason.DEVIATION])


def test_a_strip_that_claims_to_be_alone_is_not_taken_for_a_frame():
    assert run(range_set([pack((1, 3), [[1.0]])])).reasons == [Reason.BAD_LAYOUT]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_floats_that_are_no_range_become_nan(value):
    np.testing.assert_array_equal(
        run(range_set([pack((1, 1), [[value, 2]])])).frames[0].range, [[np.nan, 2]]
    )


@pytest.mark.parametrize(
    "array",
    [
        st1303.encode_oids([[700, 900]]),
        st1303.encode_patches((1, 2), b"\x44\x2f\0\0", [(b"\x44\x61\0\0", (0, 1), (1, 1))]),
        st1303.encode_floats([[700, 900]], 4),
    ],
    ids=["oid", "run-length", "float32"],
)
def test_ranges_by_other_algorithms(array):
    assert run(range_set([st1002.encode_section((1, 1), array)])).frames[0].range.tolist() == [
        [700, 900]
    ]


@pytest.mark.parametrize("length", range(1, 9))
def test_the_plane_sum_loses_nothing_beyond_float32(length):
    residuals = np.random.default_rng(length).uniform(-30, 30, (40, 50))
    array = st1303.encode_imap(residuals, -31.0, 31.0, length)
    section = st1002.encode_section((1, 1), array, plane=(101.37, -77.013, 9000.123))
    i, j = np.indices((40, 50)) + 1
    exact = st1303.parse(array).floats() + 101.37 * i - 77.013 * j + 9000.123
    allowed = max(st1303.parse(array).imap.step / 5, np.spacing(np.float32(exact.max())) * 0.51)
    assert (
        np.abs(run(range_set([section], planar_fit=True)).frames[0].range - exact).max() <= allowed
    )


@pytest.mark.parametrize("length", [1, 2, 3])
def test_every_kind_of_code_in_a_frame(length):
    firsts = [0x00, 0x01, 0x7F, 0x80, 0x81, 0xC8, 0xD0, 0xE1, 0xFF]
    codes = b"".join(bytes([first]).ljust(length, b"\0") for first in firsts)
    array = bytes([2, 1, len(firsts), length, 2]) + bytes.fromhex("00000000 43000000") + codes
    (frame,) = run(range_set([st1002.encode_section((1, 1), array, array)])).frames
    for values in (frame.range, frame.sigma):
        np.testing.assert_array_equal(values, [[0, 1, 127, 128] + [np.nan] * 5])


@pytest.mark.parametrize("vertical", [False, True])
def test_strips_of_mixed_codings_steps_and_sizes(vertical):
    random, packs, expected = np.random.default_rng(0), [], []
    for n, (length, span) in enumerate(
        [(2, 9), (2, 9), (2, 90), (1, 9), (3, 9), (3, 900), (0, 9), (2, 1)], start=1
    ):
        residuals = random.uniform(-span, span, (7, n) if vertical else (n, 7))
        array = (
            st1303.encode_imap(residuals, -span, span, length)
            if length
            else st1303.encode_floats(residuals)
        )
        packs.append(
            st1002.encode_section(
                (n, 1) if vertical else (1, n), array, plane=(n, -0.5 * n, 1000.0 + n)
            )
        )
        i, j = np.indices(residuals.shape) + 1
        expected.append(st1303.parse(array).floats() + n * i - 0.5 * n * j + 1000 + n)
    (frame,) = run(range_set(packs, grid=(8, 1) if vertical else (1, 8), planar_fit=True)).frames
    np.testing.assert_allclose(
        frame.range, np.concatenate(expected, int(vertical)), atol=2e-4, rtol=0
    )


def test_unknown_tags_are_skipped_and_leap_seconds_read():
    items = st1002.encode_items(
        st1002.RangeSet(T0, 3, "depth", leap_seconds=37), [pack((1, 1), [[4.0]])]
    )
    decoded = st1002.decode(items + klv.encode_item(300, b"future"))
    assert (decoded.leap_seconds, decoded.kind, decoded.faults) == (37, "depth", [])


@pytest.mark.parametrize("bits", [0x42, 0x50])
def test_a_reserved_compression_or_type_gives_no_values(bits):
    items = st1002.encode_items(st1002.RangeSet(T0, 1), [pack((1, 1), [[4.0]])])
    result = run(
        klv.encode_crc_packet(st1002.KEY, items.replace(b"\x0c\x01\x40", bytes([12, 1, bits])), 21)
    )
    assert (result.frames, result.reasons) == ([], [Reason.MALFORMED])


def test_a_value_only_crc_is_named_and_can_be_accepted():
    packet = frame_sets()[0]
    packet = packet[:-2] + klv.crc(klv.packet_value(packet)[:-2]).to_bytes(2)
    assert run(packet).reasons == [Reason.CRC_VALUE_ONLY]
    accepted = run(packet, accept_value_crc=True)
    assert (accepted.indices, accepted.faults) == ([0], [])


def test_a_nested_set_may_keep_a_meaningless_crc():
    nested = bytes(klv.packet_value(frame_sets()[0])[:-2]) + b"\0\0"
    result = run(st0601.encode({"time_us": T0}, klv.encode_item(97, nested)))
    assert result.indices == [0]
    result.assert_true_to_scene()


def test_point_coordinates_as_floats_or_as_version_1_prose_has_them():
    items = st1002.encode_items(st1002.RangeSet(T0, 1, point=st1002.SinglePoint(8000.5, 1.25)))
    items += bytes.fromhex("0f04 43c98000 1002 8623")
    (point,) = run(klv.encode_crc_packet(st1002.KEY, items, 21)).of(Point)
    assert point.measurement == st1002.SinglePoint(8000.5, 1.25, 403, 803)


@pytest.mark.parametrize(
    "limits", [Limits(sections=3), Limits(pixels=700), Limits(packet_bytes=1000)]
)
def test_limits_refuse_a_frame_and_spare_the_next(limits):
    result = run(frame_sets(0)[0] + frame_sets(1, (4, 4), strips=2)[0], limits)
    assert (result.indices, result.reasons) == ([1], [Reason.LIMIT])


@pytest.mark.parametrize("length", [1, 2, 3, 4])
def test_we_read_what_stanag4609_writes(length):
    def imap(values, bounds, size):
        return MDAP(
            values.shape,
            size,
            MDAPAlgorithm.IMAP,
            tuple(values.ravel().tolist()),
            MDAPElementType.IMAP,
            bounds,
            8,
        )

    residuals = np.random.default_rng(length).uniform(-20, 20, (2, 5, 7))
    sections = tuple(
        theirs.SectionData(
            1,
            n + 1,
            imap(strip, (-20.3, 20.7), length),
            imap(abs(strip), (0.0, 21.0), 1),
            (3.5, -0.25, 1200.0 + n),
        )
        for n, strip in enumerate(residuals)
    )
    kinds = theirs.RangeImageEnumerations(
        theirs.RangeImageSource(1), theirs.RangeDataType(1), theirs.RangeCompression(1)
    )
    when = datetime.fromtimestamp(T0 // 10**6, UTC)
    packet = theirs.encode_range_image_local_set(
        theirs.RangeImageLocalSet(when, 3, kinds, sections_y=2, sections=sections)
    )
    decoded = theirs.decode_range_image_local_set(packet).sections
    (frame,) = run(packet).frames
    assert (frame.time_us, frame.kind) == (T0, "depth")
    expected = [
        theirs.reverse_range_plane(section.range_values, section.plane) for section in decoded
    ]
    np.testing.assert_allclose(frame.range, np.reshape(expected, (10, 7)), atol=2e-4, rtol=0)
    np.testing.assert_allclose(
        frame.sigma, np.reshape([s.uncertainty.elements for s in decoded], (10, 7))
    )


def test_stanag4609_finds_our_values_in_our_arrays():
    section = st1002.decode(
        klv.packet_value(packet := frame_sets(strips=1, version=3)[0])
    ).sections[0]
    assert theirs.crc16_ccitt(packet) == 0
    raw = dict(klv.local_items(klv.packet_value(packet)))[20]
    array = decode_mdap(klv.encode_value(bytes(klv.read_value(raw, 4)[0])))
    values = [
        np.nan if isinstance(v, IMAPSpecialValue) else v
        for v in theirs.reverse_range_plane(array, parse_contents(section)[2])
    ]
    np.testing.assert_allclose(np.reshape(values, (24, 32)), scene(), atol=0.01)


@pytest.mark.parametrize(
    ("row", "expected"), [("5C02", 256.5), ("0000", 0), ("8200", 256), ("40", 64)]
)
def test_short_point_coordinates_are_binary16_unless_they_look_like_ber_oid(row, expected):
    items = bytes.fromhex("01 01 07  0B 01 02  0C 01 40  0D 02 63D0  0E 02 3800")
    found = st1002.decode(items + klv.encode_item(15, bytes.fromhex(row)))
    assert found.point == st1002.SinglePoint(1000, 0.5, expected)


def test_plane_terms_may_be_binary16_in_packs_that_repeat():
    parts = [b"\1", b"\1", st1303.encode_imap([[1.0]], 0, 2, 1), b"", b"\x3c\0", b"\x40\0"]
    for constant, metres in (("63D0", 1004), ("67D0", 2004)):
        section = b"".join(map(klv.encode_value, [*parts, bytes.fromhex(constant)]))
        assert run(range_set([section], planar_fit=True)).frames[0].range.tolist() == [[metres]]
