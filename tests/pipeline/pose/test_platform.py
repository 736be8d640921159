"""What the platform product shows: position, angles, frame centre and footprint."""

import math

import pytest
from numpy.testing import assert_allclose

from rangefeed.codecs import eg0104, klv, st0601
from rangefeed.geometry import geoid
from rangefeed.geometry.footprint import footprint
from rangefeed.pipeline.pose import PoseTimeline
from rangefeed.pipeline.pose.camera_pose import Datum, Standard
from tests.support.poses import LEVEL, METRIC, at, metric, uas
from tests.support.recordings import klv_packets, kwiver_decoding


def test_both_heights_identity_and_angles():
    values = LEVEL | {"call_sign": "<b>1", "platform_heading": 30, "sensor_azimuth": 40}
    platform = PoseTimeline().add(uas(0, values)).platform
    assert platform.identity == {"call_sign": "<b>1"}
    assert platform.position.msl == pytest.approx(1500 - geoid.undulation(48, 11), abs=1e-3)
    assert platform.angles.look == pytest.approx((70, -45, 0), abs=0.01)
    assert (platform.coverage.centre, platform.coverage.footprint) == (None, None)


def test_a_set_with_no_values_gives_no_platform():
    timeline = PoseTimeline()
    timeline.add(uas(0, LEVEL))
    assert timeline.add(uas(1, {})).platform is None


def test_corners_as_sent_with_offsets_over_the_antimeridian():
    values = {"centre_latitude": 10, "centre_longitude": 179.99}
    values |= {
        f"corner_{n}_{axis}_offset": 0.03 for n in (1, 2) for axis in ("latitude", "longitude")
    }
    values |= {"corner_2_latitude": 11, "corner_2_longitude": 12}
    platform = PoseTimeline().add(uas(0, values)).platform
    assert_allclose(platform.coverage.footprint[:2], [(10.03, -179.98), (11, 12)], atol=1e-5)
    assert platform.coverage.footprint[2:] == (None, None)
    assert not platform.coverage.footprint_is_computed


@pytest.mark.parametrize(
    ("values", "ground_hae"),
    [
        ({}, 500),
        ({"slant_range": 1000 * math.sqrt(2)}, 0),
        ({"centre_latitude": 48.009, "centre_longitude": 11, "centre_hae": 500}, None),
    ],
)
def test_a_footprint_is_computed_from_any_ground_height(values, ground_hae):
    timeline = PoseTimeline()
    platform = timeline.add(
        uas(0, LEVEL | values), shape=(240, 320), ground_hae=ground_hae
    ).platform
    assert platform.coverage.footprint_is_computed
    assert platform.coverage.centre.hae == pytest.approx(500, abs=0.2)
    assert platform.coverage.centre_is_computed == ("centre_hae" not in values)
    expected = footprint(timeline.pose_at(at(0)).camera((240, 320)), 500)
    assert_allclose(platform.coverage.footprint, expected, rtol=0, atol=3e-6)


def test_st1107():
    platform = PoseTimeline().add(metric(0, METRIC | {"slant_range": 2000})).platform
    assert (platform.position.latitude, platform.position.hae) == pytest.approx((48, 1500))
    assert platform.angles.horizontal_fov == pytest.approx(2 * math.degrees(math.atan(10 / 50)))
    assert platform.coverage.centre.hae == pytest.approx(500, abs=0.5)
    assert all(platform.coverage.footprint)


def test_real_eg0104_flight_looks_at_its_own_frame_centre():
    timeline = PoseTimeline()
    packets = klv_packets("recordings/aphill_klv_10s.ts", eg0104.KEY)
    platforms = [timeline.add(eg0104.decode(klv.packet_value(p))).platform for p in packets]
    assert [(p.standard, p.position.datum) for p in platforms] == [
        (Standard.EG0104, Datum.GEOID)
    ] * 300
    for platform in platforms:
        position, centre = platform.position, platform.coverage.centre
        east = (centre.longitude - position.longitude) * math.cos(math.radians(centre.latitude))
        bearing = math.degrees(math.atan2(east, centre.latitude - position.latitude))
        assert abs(math.remainder(platform.angles.look[0] - bearing, 360)) < 3
        drop = platform.slant_range * math.sin(math.radians(-platform.angles.look[1]))
        assert drop == pytest.approx(position.msl, rel=0.02)
        assert all(platform.coverage.footprint)


def test_kwivers_recording_gives_a_platform_and_a_registration_a_packet():
    timeline = PoseTimeline()
    packets = klv_packets("recordings/h264_klv.ts", st0601.KEY)
    for packet, theirs in zip(packets, kwiver_decoding(), strict=True):
        update = timeline.add(st0601.decode(klv.packet_value(packet)))
        assert update.platform.position.hae == theirs[104]["value"]
        assert [found.result.algorithm for found in update.registrations] == ["ALGO"]
        assert not update.faults
    assert timeline.pose_at(update.platform.time_us, "ALGO").amendment.index == 0
