import base64
from dataclasses import fields, replace
from uuid import UUID

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from stanag4609 import st1601 as oracle

from rangefeed.codecs import klv, st0601, st1303, st1601
from rangefeed.codecs.faults import DecodeError, Reason
from rangefeed.codecs.st1601 import GeoRegistration
from tests.support.fuzz import damaged
from tests.support.needs import corpus
from tests.support.recordings import by_tag, klv_packets, kwiver_decoding

# The standard's Table 3.
PIXELS = np.array([[133.0, 128, 97, 69], [31, 91, 122, 129]]).T
GROUND = np.array([32.98416, 48.08388]) + 1e-5 * np.arange(4)[:, None]
HEIGHTS = np.array([1500.0, 1501, 1500, 1499])
FULL = GeoRegistration(
    "tie-match",
    "2.1",
    pixels=PIXELS,
    second_pixels=PIXELS + 300,
    ground=GROUND,
    heights=HEIGHTS,
    second_image="référence.ntf",
    configuration=UUID("f81d4fae-7dec-41d0-a765-00a0c91e6bf6"),
    pixel_errors=np.tile([1.0, 2, 0.5], (4, 1)),
    second_pixel_errors=np.tile([3.0, 100, -1], (4, 1)),
    ground_errors=np.tile([1.0, 2, 0.5, 4, 0.25, -0.125], (4, 1)),
)
HEADER = bytes.fromhex("01 01 01  02 01 41  03 01 31")


def assert_same(found, expected):
    for field in fields(GeoRegistration):
        ours, theirs = getattr(found, field.name), getattr(expected, field.name)
        if isinstance(theirs, np.ndarray):
            assert_allclose(ours, theirs, rtol=0, atol=1e-6)
        else:
            assert ours == theirs, field.name


@pytest.mark.parametrize(
    "registration",
    [
        FULL,
        GeoRegistration("a", "1"),
        replace(FULL, second_pixels=None, second_pixel_errors=None),
        replace(FULL, pixels=PIXELS - 40.25, ground_errors=FULL.ground_errors[:, :3]),
        replace(FULL, heights=HEIGHTS * [1, np.nan, 1, 1], pixels=PIXELS * [1, np.nan]),
    ],
)
def test_round_trip_alone_and_nested(registration):
    assert_same(st1601.decode(st1601.encode(registration)), registration)
    assert_same(st1601.decode(st1601.encode_items(registration)), registration)


def test_covariance_matrices():
    assert FULL.tie_point_count == 4
    assert FULL.pixel_covariances[3].tolist() == [[1, 1], [1, 4]]
    assert FULL.ground_covariances[0].tolist() == [[1, 1, 1], [1, 4, -1], [1, -1, 16]]
    assert FULL.second_pixel_covariances.shape == (4, 2, 2)


def test_agrees_with_stanag4609():
    # It wants float32 in tag 5, float16 in tag 8, and a second length before each array.
    expected = replace(FULL, ground=GROUND.astype(np.float32))
    items = dict(klv.local_items(st1601.encode_items(expected)))
    items |= {5: st1303.encode_floats(GROUND.T, 4), 8: st1303.encode_floats(HEIGHTS, 2)}
    items |= {tag: klv.encode_value(bytes(items[tag])) for tag in (4, 5, 8, 9, 10)}
    value = b"".join(klv.encode_item(*item) for item in items.items())
    theirs = oracle.decode_geo_registration_local_set(value)
    assert theirs.algorithm_configuration_id == FULL.configuration
    assert_allclose(np.array(theirs.geo_uncertainty.elements, float), FULL.ground_errors.T.ravel())
    assert_same(st1601.decode(oracle.encode_geo_registration_local_set(theirs)), expected)


def test_set_from_jmisb_in_an_amend_set():
    uas = st0601.decode(klv.packet_value(corpus("geo/registration-in-amend.klv").read_bytes()))
    expected = GeoRegistration("tie-match", "2.1", pixels=PIXELS, ground=GROUND, heights=HEIGHTS)
    assert_same(st1601.decode(uas.amendments[0].registrations[0]), expected)


def test_agrees_with_kwiver_on_all_ten_tags():
    packet = klv_packets("recordings/h264_klv.ts", st0601.KEY)[0]
    ours = st1601.decode(st0601.decode(klv.packet_value(packet)).amendments[0].registrations[0])
    theirs = by_tag(by_tag(kwiver_decoding()[0][101])[98])
    table = {t: np.reshape(theirs[t]["elements"], theirs[t]["sizes"]).T for t in (4, 5, 8, 9, 10)}
    expected = GeoRegistration(
        *(theirs[2], theirs[3], theirs[1], table[4][:, :2], table[4][:, 2:], table[5], table[8]),
        *(theirs[6], UUID(bytes=base64.b64decode(theirs[7]["bytes"]))),
        *(table[9][:, :3], table[9][:, 3:], table[10]),
    )
    assert_same(ours, expected)


@pytest.mark.parametrize(("tag", "rows"), [(5, 2), (8, 1), (9, 6), (10, 3)])
def test_unequal_tie_point_counts_are_refused_on_reading(tag, rows):
    value = HEADER + klv.encode_item(4, st1303.encode_integers(PIXELS.T, 1))
    value += klv.encode_item(tag, st1303.encode_floats(np.zeros((rows, 3))))
    with pytest.raises(DecodeError, match="number of tie points"):
        st1601.decode(value)


@pytest.mark.parametrize(
    "change",
    [{"heights": HEIGHTS[:3]}, {"algorithm": ""}, {"pixels": None}, {"ground": GROUND + 60}],
)
def test_encode_is_strict(change):
    with pytest.raises(ValueError, match=r"tie points|ST 1601"):
        st1601.encode(replace(FULL, **change))


def test_a_missing_mandatory_tag_is_a_deviation():
    assert [fault.reason for fault in st1601.decode(HEADER[3:]).faults] == [Reason.DEVIATION]


def test_a_few_bytes_cannot_declare_millions_of_points():
    value = HEADER + klv.encode_item(4, st1303.encode_patches((2, 4_000_000), b"\0", []))
    with pytest.raises(DecodeError) as raised:
        st1601.decode(value)
    assert raised.value.fault.reason is Reason.LIMIT


@settings(max_examples=300)
@given(damaged(st1601.encode_items(FULL)))
def test_damage_raises_only_decode_error(data):
    try:
        found = st1601.decode(data)
    except DecodeError:
        return
    for table in (found.pixel_covariances, found.ground_covariances, found.heights):
        assert table is None or len(table) == found.tie_point_count


def test_an_error_beyond_its_bounds_is_read_as_the_bound():
    found = st1601.decode(HEADER + bytes.fromhex("09 0B  02 03 02 01 01  E1 02  D0 04  E0 60"))
    np.testing.assert_equal(found.pixel_errors, [[100, np.nan, -1], [2, 4, 0.5]])
