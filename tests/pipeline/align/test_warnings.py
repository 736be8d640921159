"""Each kind of stream that can mislead, with its right value or its warning."""

import re

import numpy as np
import pytest

from rangefeed.codecs import klv, st0102, st0601, st1002, st1107
from rangefeed.codecs.st1010 import Covariance
from rangefeed.geometry import geodesy, projective
from rangefeed.pipeline.quality import WarningCode
from tests.support.flights import measurements
from tests.support.needs import ROOT
from tests.support.poses import LEVEL, METRIC, angles_of, at, northbound, place_of
from tests.support.products import products
from tests.support.streams import frame_sets, muxer, pack, range_set

SPOT = st1002.SinglePoint(2000.0)


def uas(seconds, values, extra=b""):
    return st0601.encode({"time_us": at(seconds), **values}, extra)


def point(seconds, spot=SPOT):
    return st1002.encode(st1002.RangeSet(at(seconds), 2, point=spot))


def nested_point(seconds):
    return klv.encode_item(97, st1002.encode_items(st1002.RangeSet(at(seconds), 2, point=SPOT)))


def child(tag, number, values, extra=b""):
    items = klv.encode_item(143, bytes([number])) + st0601.encode_items(values) + extra
    return klv.encode_item(tag, items)


def marking(level):
    return klv.encode_item(48, st0102.encode_items(st0102.Marking(level, "USA")))


def in_transport(*packets):
    mux = muxer(*sorted({pid for pid, _ in packets}))
    return mux.tables() + b"".join(mux.klv(pid, packet, 0, True) for pid, packet in packets)


def last(*packets, **options):
    return measurements(b"".join(packets), **options)[-1]


def codes(event):
    return [warning.code.value for warning in event.warnings]


def look(event):
    return pytest.approx(angles_of(event.fix.pose)[:2], abs=0.01)


def test_each_segment_holds_its_own_values_over_its_parents():
    inner = child(100, 3, {"sensor_elevation": -60})
    first = uas(
        0,
        LEVEL,
        child(100, 1, {"sensor_azimuth": 10}, inner) + child(100, 2, {"sensor_azimuth": 20}),
    )
    held = child(100, 2, {}, nested_point(1)) + child(
        100, 1, {}, child(100, 3, {}, nested_point(1))
    )
    found = measurements(first + uas(1, {"platform_heading": 5}, held + nested_point(1)))
    assert {event.content.stream.substream: look(event) for event in found} == {
        "": (5, -45),
        "segment 2": (25, -45),
        "segment 1/segment 3": (15, -60),
    }


def test_range_in_an_amend_set_takes_the_amended_pose():
    found = last(uas(0, LEVEL, child(101, 1, {"sensor_azimuth": 7}, nested_point(0))))
    assert (look(found), found.fix.pose.amendment.index) == ((7, -45), 0)


def test_an_amend_substream_holds_its_values_and_is_warned_of_once_the_base_moves_on():
    start = uas(0, LEVEL, child(101, 1, {"sensor_azimuth": 7, "sensor_elevation": -40}))
    start += uas(1, LEVEL, child(101, 1, {"sensor_elevation": -41}))
    still = last(start, *(uas(s, LEVEL) for s in range(2, 9)), point(8), pose="first")
    assert (look(still), codes(still)) == ((7, -41), [])
    turned = last(start, uas(2, LEVEL | {"sensor_azimuth": 30}), point(2), pose="first")
    assert codes(turned) == ["pose_gap"]


def test_a_pose_option_that_matches_nothing():
    assert codes(last(uas(0, LEVEL), point(0), pose="roof-match")) == ["amend_not_found"]


def test_range_on_a_pid_of_its_own_between_two_sensors():
    sensors = (0x101, uas(0, LEVEL)), (0x102, uas(0, LEVEL | {"sensor_azimuth": 40}))
    data = in_transport(*sensors, (0x103, point(0)))
    assert codes(last(data)) == ["pose_ambiguous"]
    chosen = last(data, pose_pid=0x102)
    assert (look(chosen), codes(chosen)) == ((40, -45), [])


def test_an_autopilot_and_a_gimbal_each_send_half():
    gimbal = {name: LEVEL[name] for name in LEVEL if re.search("azim|elev|sensor_roll|fov", name)}
    aircraft = {name: LEVEL[name] for name in LEVEL.keys() - gimbal.keys()}
    halves = [
        (pid, uas(s, half)) for s in (0, 1) for pid, half in ((0x101, aircraft), (0x102, gimbal))
    ]
    assert look(last(in_transport(*halves, (0x102, point(1))))) == (0, -45)


@pytest.mark.parametrize(("seconds", "azimuth"), [(0.15, 1.5), (0.3, 2), (1.5, 2), (1.95, 5)])
def test_a_turret_that_stops_and_starts(seconds, azimuth):
    turns = {1: 1, 2: 2, 20: 8, 21: 14}
    sets = [uas(n / 10, {"sensor_azimuth": turns[n]} if n in turns else {}) for n in range(1, 23)]
    sets.insert(round(seconds * 10), point(seconds))
    found = last(uas(0, LEVEL), *sets)
    assert (look(found), codes(found)) == ((azimuth, -45), [])


def test_a_hover_in_wind_is_not_stale():
    sets = [uas(second, {"true_airspeed": 12}) for second in range(1, 20)]
    found = last(uas(0, LEVEL), *sets, point(19))
    assert (place_of(found.fix.pose), codes(found)) == (pytest.approx((48, 11, 1500)), [])


def test_a_short_tag_beats_a_full_one_only_once_it_has_changed():
    first = uas(0, LEVEL | {"platform_pitch_full": 30, "platform_pitch": 25})
    assert look(last(first, uas(1, {"platform_pitch": 25}), point(1))) == (0, -15)
    assert look(last(first, uas(1, {"platform_pitch": 5}), point(1))) == (0, -40)


def test_nothing_is_interpolated_towards_a_lost_fix_or_across_a_jump():
    for wrong in ({"sensor_latitude": 0, "sensor_longitude": 0}, {"sensor_latitude": 49}):
        sets = [uas(s, northbound(s) | (wrong if s == 2 else {})) for s in range(5)]
        before, at_it, after = measurements(b"".join([*sets, point(1.4), point(2), point(4)]))
        assert place_of(before.fix.pose)[0] == pytest.approx(48.0007, abs=1e-6)
        assert (codes(at_it), codes(after)) in ((["no_fix"], []), (["position_jump"], []))
    (platform,) = products(uas(0, LEVEL | {"sensor_latitude": 0, "sensor_longitude": 0}))[
        "platform"
    ]
    assert (platform["latitude"], platform["warnings"]) == (None, ["no_fix"])


def test_a_line_of_sight_that_flips_between_two_sensors():
    sets = [uas(n / 20, LEVEL | {"sensor_azimuth": 60 * (n % 2)}) for n in range(4)]
    assert codes(last(*sets, point(0.1))) == ["attitude_jump"]


def with_footprint(**changes):
    (seen,) = products(uas(0, LEVEL | {"vertical_fov": 18, "slant_range": 2000}))["platform"]
    centre = seen["centre"]
    values = {f"centre_{name}": centre[name] for name in ("latitude", "longitude")}
    values |= {"centre_hae": centre["height"], "vertical_fov": 18, "slant_range": 2000}
    # The ring runs against the clock from the top left, and the corners with it.
    for number, (longitude, latitude) in enumerate(seen["footprint"]["coordinates"][0][:0:-1], 1):
        values |= {f"corner_{number}_latitude": latitude, f"corner_{number}_longitude": longitude}
    return uas(0, LEVEL | values | changes)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"centre_hae": None}, []),
        ({"centre_latitude": 0, "centre_longitude": 0}, []),
        ({"sensor_azimuth": 2}, ["centre_mismatch"]),
        ({"sensor_azimuth": 2, "centre_hae": None}, ["centre_mismatch"]),
        ({"sensor_roll": 90}, ["corner_mismatch"]),
        ({"horizontal_fov": 48, "vertical_fov": 36}, ["corner_mismatch"]),
        ({"slant_range": 6560}, ["slant_range_mismatch"]),
    ],
)
def test_the_producers_own_view(changes, expected):
    assert codes(last(with_footprint(**changes), point(0))) == expected


@pytest.mark.parametrize(
    ("elevation", "distance", "is_withheld"),
    [(-90, 2500, False), (-90, 9000, True), (45, 900, False)],
)
def test_a_place_off_the_earths_surface(elevation, distance, is_withheld):
    pose, flat = uas(0, LEVEL | {"sensor_elevation": elevation}), np.full((4, 4), float(distance))
    made = products(pose + point(0, st1002.SinglePoint(distance)) + range_set([pack((1, 1), flat)]))
    for name in ("point", "frame", "range"):
        assert made[name][0]["warnings"] == ["implausible_height"]
    assert (made["point"][0]["latitude"] is None, not made["cloud"]) == (is_withheld,) * 2


def test_level_flight_is_assumed_only_on_request():
    data = uas(0, {name: LEVEL[name] for name in LEVEL if name != "platform_pitch"}) + point(0)
    assert "assume_level_flight" in last(data).fix.reason
    found = last(data, assume_level_flight=True)
    assert (look(found), codes(found)) == ((0, -45), ["assumed_level"])


def test_a_waived_checksum_is_warned_of():
    data = b"".join(uas(s, LEVEL)[:-2] + b"\0\0" + point(s) for s in range(4))
    assert codes(last(data, accept_bad_checksums=True)) == ["checksum_ignored"]


@pytest.mark.parametrize(
    ("sigma", "has_ce90", "warned"), [(0, True, []), (np.inf, False, ["error_unbounded"])]
)
def test_a_later_sigma_that_is_no_number_voids_the_earlier(sigma, has_ce90, warned):
    sets = [
        st1107.encode(METRIC | {"time_us": at(s)}, covariance=Covariance((1, 2), (x, 1.0)))
        for s, x in ((0, 1.0), (1, sigma))
    ]
    (made,) = products(b"".join([*sets, point(1)]))["point"]
    assert "ecef_x" in made["unknown_errors"]
    assert (made["ce90"] is not None, made["warnings"]) == (has_ce90, warned)


def test_st1107_says_where_its_slant_range_was_measured():
    values = METRIC | {"time_us": at(0), "pitch": -90, "range_row": 500, "range_column": 2000}
    (made,) = products(st1107.encode(values | {"slant_range": 1000 * np.hypot(1, 0.2)}))["platform"]
    centre = [made["centre"][name] for name in ("latitude", "longitude", "height")]
    assert np.linalg.norm(geodesy.to_ecef(*centre) - geodesy.to_ecef(48, 11, 500)) < 0.05


def test_a_transform_in_millimetres_with_y_up():
    # The range plane lies 0.1 mm to the right of the video's and 0.2 mm above it.
    data = st1107.encode(METRIC | {"time_us": at(0)})
    data += frame_sets(transform=projective.scaling((1, 1), (0.1, 0.2)))[0]
    misread = last(data, range_pixel_mm=0.3)
    assert codes(misread) == ["transform_misfit"]
    assert 'transform_axes = "x_right_y_up" would fit' in misread.warnings[0].detail
    found = last(data, range_pixel_mm=0.3, transform_units="mm", transform_axes="x_right_y_up")
    landed = projective.apply(found.image.transform, np.array([[12.0, 16], [0, 0]]))
    np.testing.assert_allclose(landed, [[480, 1010], [120, 530]], atol=0.01)
    assert found.image.warnings == ()


def test_a_rescaled_video_names_its_first_size():
    data = uas(0, LEVEL) + frame_sets(transform=projective.scaling((20, 20)))[0]
    assert "about [480, 640]" in last(data, video_size=(240, 320)).warnings[0].detail
    assert last(data, video_size=(480, 640)).warnings == ()


def test_a_marking_is_replaced_only_by_its_own_carrier():
    raised = uas(0, LEVEL, marking("UNCLASSIFIED") + child(100, 1, {}, marking("SECRET")))
    later = uas(100, LEVEL, marking("UNCLASSIFIED"))
    alone = st0102.encode(st0102.Marking("RESTRICTED", "USA"))
    lowered = uas(101, LEVEL, child(100, 1, {}, marking("UNCLASSIFIED")))
    made = products(raised + later + alone + lowered)["platform"]
    assert [message["security"] for message in made] == ["SECRET", "SECRET", "RESTRICTED"]


def test_a_frame_that_waits_keeps_the_marking_of_its_time():
    data = (
        uas(0, LEVEL, marking("SECRET")) + frame_sets()[0] + uas(1, LEVEL, marking("UNCLASSIFIED"))
    )
    assert last(data).image.security == "SECRET"


@pytest.mark.parametrize("from_sensor", [True, False])
def test_the_source_bit_is_published(from_sensor):
    made = products(range_set([pack((1, 1), np.ones((2, 2)))], point=SPOT, from_sensor=from_sensor))
    assert [made[name][0]["measured"] for name in ("frame", "range", "point")] == [from_sensor] * 3


def test_the_manual_lists_every_code():
    page = (ROOT / "docs/reference/warnings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == set(WarningCode)
