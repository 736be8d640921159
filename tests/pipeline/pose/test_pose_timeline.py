"""Report-on-change, interpolation, staleness and the sender's clock."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rangefeed.codecs import klv, st0601, st1107, st1601
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.st1010 import Covariance
from rangefeed.geometry import geoid
from rangefeed.pipeline.pose import Method, NoPose, Pose, PoseTimeline
from rangefeed.pipeline.pose.camera_pose import Datum, Standard
from tests.support.fuzz import damaged
from tests.support.poses import (
    LEVEL,
    METRIC,
    amend,
    angles_of,
    at,
    metric,
    northbound,
    place_of,
    uas,
)


def fed(*sets, **options):
    timeline = PoseTimeline(**options)
    faults = [fault for found in sets for fault in timeline.add(found).faults]
    return timeline, faults


def flight(*seconds):
    return [uas(second, northbound(second)) for second in seconds]


def assert_on_track(timeline, seconds, method):
    pose = timeline.pose_at(at(seconds))
    assert pose.method is method
    assert place_of(pose)[0] == pytest.approx(48 + 5e-4 * seconds, abs=2e-7)
    return pose


def test_nothing_yet():
    timeline = PoseTimeline()
    assert "no ST 0601" in timeline.pose_at(at(0)).reason
    assert timeline.is_empty
    assert not timeline.has_reached(0)


def test_interpolates_across_north_and_the_antimeridian():
    timeline, _ = fed(
        uas(0, LEVEL | {"sensor_longitude": 179.9997, "platform_heading": 357}),
        uas(
            1, LEVEL | {"sensor_longitude": -179.9999, "platform_heading": 9, "horizontal_fov": 26}
        ),
    )
    pose = timeline.pose_at(at(0.5))
    assert place_of(pose) == pytest.approx((48, 179.9999, 1500), abs=1e-4)
    assert angles_of(pose) == pytest.approx((3, -45, 0), abs=0.01)
    assert angles_of(pose, pose.body_rotation) == pytest.approx((3, 0, 0), abs=0.01)
    assert pose.optics.horizontal == pytest.approx(25, abs=0.01)


def test_a_switch_of_lens_is_not_blended():
    timeline, _ = fed(uas(0, LEVEL), uas(1, LEVEL | {"horizontal_fov": 4}))
    angles = [timeline.pose_at(at(second)).optics.horizontal for second in (0.4, 0.6)]
    assert angles == pytest.approx([24, 4], abs=0.01)


def test_extrapolates_briefly_then_goes_stale():
    timeline, _ = fed(*flight(0, 0.5, 1), max_age_us=1_000_000)
    assert assert_on_track(timeline, 1, Method.EXACT).age_us == 0
    assert assert_on_track(timeline, 1.8, Method.EXTRAPOLATED).age_us == 800_000
    assert_on_track(timeline, -0.1, Method.EXTRAPOLATED)
    assert "stale" in timeline.pose_at(at(2.1)).reason
    assert timeline.has_reached(at(1))
    assert not timeline.has_reached(at(1) + 1)


def test_a_turn_is_extrapolated_for_a_quarter_of_a_second():
    timeline, _ = fed(uas(0, LEVEL), uas(1, LEVEL | {"sensor_azimuth": 8}))
    assert angles_of(timeline.pose_at(at(2)))[0] == pytest.approx(10, abs=1e-4)


def test_a_lone_sample_is_held_and_says_so():
    pose = fed(*flight(0))[0].pose_at(at(0.3))
    assert (pose.method, pose.age_us) == (Method.HELD, 300_000)


def test_does_not_bridge_a_gap():
    timeline, faults = fed(*flight(0, 1, 9, 10))
    assert not faults
    assert "stale" in timeline.pose_at(at(5)).reason
    assert_on_track(timeline, 1.5, Method.EXTRAPOLATED)
    assert_on_track(timeline, 9.5, Method.INTERPOLATED)


def test_sets_without_a_position_make_no_staircase():
    start, end = flight(0, 1)
    timeline, _ = fed(start, uas(0.4, {}), uas(0.6, {"sensor_azimuth": 12}))
    assert not timeline.has_reached(at(0.4))
    timeline.add(end)
    assert_on_track(timeline, 0.4, Method.INTERPOLATED)
    assert angles_of(assert_on_track(timeline, 0.6, Method.INTERPOLATED))[0] == pytest.approx(
        12, abs=1e-3
    )
    track = timeline.trajectory()
    assert [pose.time_us for pose in track] == [at(0), at(0.6), at(1)]
    assert place_of(track[1])[0] == pytest.approx(48.0003, abs=1e-7)


def test_a_fixed_sensors_values_hold_for_30_seconds():
    timeline, _ = fed(uas(0, LEVEL), *(uas(second, {}) for second in range(1, 31)))
    pose = timeline.pose_at(at(30))
    assert (pose.method, pose.age_us) == (Method.HELD, 30_000_000)
    timeline.add(uas(31, {"sensor_azimuth": 3}))
    assert "sensor latitude (tag 13)" in timeline.pose_at(at(31)).reason


def test_a_fast_aircraft_that_stops_sending_its_position_is_warned_of():
    timeline, _ = fed(*flight(0, 1), *(uas(s, {"sensor_azimuth": s}) for s in range(2, 6)))
    assert [warning.code for warning in timeline.pose_at(at(3)).warnings] == ["pose_gap"]


def test_a_slow_position_that_stops_coming_goes_stale():
    sets = [
        uas(s / 2, northbound(s / 2) if s in (0, 2) else {"sensor_azimuth": 0}) for s in range(11)
    ]
    timeline, _ = fed(*sets)
    assert_on_track(timeline, 2, Method.EXTRAPOLATED)
    assert "moving" in timeline.pose_at(at(5)).reason


def test_zero_length_clears_and_is_not_bridged():
    timeline, _ = fed(uas(0, LEVEL), uas(0.5, {"platform_pitch": None}), uas(1, LEVEL))
    assert timeline.pose_at(at(0.5)) == NoPose("ST 0601 lacks platform pitch (tag 6 or 90)")
    assert timeline.pose_at(at(0.1)).method is Method.HELD


def test_full_range_tags_win_until_they_are_cleared():
    timeline, _ = fed(
        uas(0, LEVEL | {"platform_pitch_full": 30, "sensor_hae": 900, "sensor_msl": 1000}),
        uas(1, {"platform_pitch_full": None, "sensor_hae_extended": None, "sensor_hae": None}),
    )
    first, second = timeline.pose_at(at(0)), timeline.trajectory()[-1]
    assert (angles_of(first)[1], place_of(first)[2]) == pytest.approx((-15, 1500), abs=1e-3)
    assert angles_of(second)[1] == pytest.approx(-45)
    assert (first.datum, second.datum) == (Datum.ELLIPSOID, Datum.GEOID)
    assert place_of(second)[2] == pytest.approx(1000 + geoid.undulation(48, 11), abs=0.2)


def test_heights_sent_alone_are_followed():
    timeline, _ = fed(*flight(0), uas(0.5, {"sensor_hae_extended": 1510}), *flight(1))
    pose = assert_on_track(timeline, 0.25, Method.INTERPOLATED)
    assert place_of(pose)[2] == pytest.approx(1505, abs=1e-3)


def test_sets_of_one_time_are_merged():
    items = list(LEVEL.items())
    timeline, _ = fed(uas(0, dict(items[:4])), uas(0, dict(items[4:])))
    assert [pose.method for pose in timeline.trajectory()] == [Method.EXACT]


def test_a_late_set_takes_its_place_and_its_changes_carry_on():
    timeline, faults = fed(*flight(0, 0.2), uas(0.1, northbound(0.1) | {"tail_number": "N1"}))
    assert not faults
    assert_on_track(timeline, 0.1, Method.EXACT)
    platform = timeline.add(uas(0.3, {"sensor_azimuth": 1})).platform
    assert platform.identity == {"tail_number": "N1"}
    assert platform.position.latitude == pytest.approx(48.0001, abs=1e-7)


@pytest.mark.parametrize("outlier_s", [-1e9, -20, 20, 1e12])
def test_an_outlier_in_time_costs_only_itself(outlier_s):
    outliers = [uas(outlier_s, LEVEL)] * 2
    timeline, faults = fed(*flight(0, 1), *outliers, uas(2, {"sensor_latitude": 48.001}))
    assert [fault.reason for fault in faults] == [Reason.CLOCK_JUMP]
    assert_on_track(timeline, 0.5, Method.INTERPOLATED)
    assert isinstance(timeline.pose_at(at(2)), Pose)
    assert isinstance(timeline.pose_at(at(outlier_s)), NoPose)


def test_a_clock_that_jumps_back_starts_afresh_at_once():
    timeline, _ = fed(*flight(100, 101, 0))
    assert_on_track(timeline, 0, Method.EXACT)
    assert [fault.reason for fault in timeline.add(*flight(1)).faults] == [Reason.CLOCK_JUMP]
    assert_on_track(timeline, 0.5, Method.INTERPOLATED)
    assert isinstance(timeline.pose_at(at(100)), NoPose)


def test_a_slow_sender_is_no_fault():
    timeline, faults = fed(*flight(0, 10, 20, 30))
    assert not faults
    assert_on_track(timeline, 30, Method.EXACT)


def test_history_is_bounded_in_time_and_count():
    assert len(fed(*flight(*range(40)))[0].trajectory()) == 16
    assert len(fed(*flight(*np.arange(40) / 100), max_samples=8)[0].trajectory()) == 8


def test_a_set_without_a_time_needs_the_callers():
    timeline, found = PoseTimeline(), st0601.decode(st0601.encode_items(LEVEL))
    update = timeline.add(found)
    assert (update.platform.time_us, len(update.faults), timeline.is_empty) == (None, 1, True)
    timeline.add(found, time_us=5)
    assert timeline.pose_at(5).method is Method.EXACT


def test_st1107_is_preferred_while_it_lasts():
    timeline, _ = fed(metric(0, METRIC), *flight(0, 1, 2, 3))
    assert [timeline.pose_at(at(s)).standard for s in (0, 3)] == [Standard.ST1107, Standard.ST0601]
    assert timeline.has_reached(at(3))
    assert len(timeline.trajectory()) == 4


POINTS = np.array([[48.01, 11.0]])
TIES = st1601.GeoRegistration("a", "1", pixels=np.ones((1, 2)), ground=POINTS, heights=np.ones(1))
UAS_VALUE = st0601.encode_items(
    LEVEL | {"slant_range": 2000}, Covariance((13, 5), (1e-5, 0.1), (0.5,))
) + amend({"sensor_msl": 5}, TIES)
METRIC_VALUE = bytes(
    klv.packet_value(
        st1107.encode(METRIC | {"time_us": at(0), "radial_1": 1e-5, "slant_range": 2000})
    )
)


@settings(max_examples=300)
@given(damaged(UAS_VALUE), damaged(METRIC_VALUE), st.floats(-3, 3))
def test_damaged_sets_give_finite_poses_or_reasons(uas_value, metric_value, seconds):
    for whole, found in (
        (uas(0, LEVEL), st0601.decode(uas_value)),
        (metric(0, METRIC), st1107.decode(metric_value)),
    ):
        timeline, _ = fed(whole)
        for registration in timeline.add(found, time_us=at(seconds), ground_hae=0).registrations:
            registration.residuals((240, 320))
        for choice in ("base", "last"):
            pose = timeline.pose_at(at(seconds / 2), choice)
            camera = pose.camera((240, 320)) if isinstance(pose, Pose) else pose
            if not isinstance(camera, NoPose):
                assert np.isfinite(camera.image_to_ray(camera.interior.corners)).all()
