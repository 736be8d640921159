"""ST 1601 results, and the amend sets that correct a pose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rangefeed.codecs import klv, st0601, st1601
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.st1010 import Covariance
from rangefeed.codecs.st1601 import GeoRegistration
from rangefeed.geometry import geodesy
from rangefeed.geometry.footprint import intersect_level
from rangefeed.pipeline.pose import Method, NoPose, PoseTimeline
from rangefeed.pipeline.pose.camera_pose import Amendment, Datum
from tests.support.needs import corpus
from tests.support.poses import LEVEL, amend, angles_of, at, northbound, place_of, uas

SHAPE = (240, 320)
ALPHA, BETA = GeoRegistration("alpha", "1"), GeoRegistration("beta", "1")


def tie_points():
    """Seen from the pose LEVEL."""
    timeline, pixels = PoseTimeline(), np.array([[10.0, 20], [200, 300], [120, 160]])
    timeline.add(uas(0, LEVEL))
    camera = timeline.pose_at(at(0)).camera(SHAPE)
    rays = camera.image_to_ray(pixels + 0.5)[1]
    ground = geodesy.to_geodetic(intersect_level(camera.position, rays, 300))
    return GeoRegistration("ties", "1", pixels=pixels, ground=ground[:, :2], heights=ground[:, 2])


def test_an_amendment_corrects_a_wrong_pose():
    wrong = uas(0, LEVEL | {"platform_heading": 1}, amend({"platform_heading": 0}, tie_points()))
    (registration,) = PoseTimeline().add(wrong).registrations
    residuals = registration.residuals(SHAPE)
    assert (residuals.before[:, 1] < -5).all()
    assert_allclose(residuals.after, 0, atol=1e-4)
    assert "image size" in registration.residuals(None).after.reason


def test_a_set_in_tag_98_or_alone_has_only_a_base_pose():
    timeline, extra = PoseTimeline(), klv.encode_item(98, st1601.encode_items(tie_points()))
    for update in (timeline.add(uas(0, LEVEL, extra)), timeline.add(tie_points(), time_us=at(0))):
        residuals = update.registrations[0].residuals(SHAPE)
        assert_allclose(residuals.before, 0, atol=1e-4)
        assert isinstance(residuals.after, NoPose)
    assert "time" in timeline.add(tie_points()).registrations[0].base_pose.reason


def test_set_from_jmisb():
    packet = corpus("geo/registration-in-amend.klv").read_bytes()
    (found,) = PoseTimeline().add(st0601.decode(klv.packet_value(packet))).registrations
    places = [(p.position.latitude, p.position.longitude) for p in (found.base, found.amended)]
    assert_allclose(places, [(32.98, 48.08), (32.9801, 48.0802)], rtol=0, atol=1e-7)
    assert (found.result.algorithm, found.result.tie_point_count) == ("tie-match", 4)
    assert "lacks" in found.residuals(SHAPE).before.reason


@pytest.mark.parametrize(
    ("choice", "amendment", "azimuth"),
    [
        ("base", None, 0),
        ("first", Amendment(0, "alpha"), 1),
        ("last", Amendment(2, None), 3),
        (1, Amendment(1, "beta"), 2),
        ("beta", Amendment(1, "beta"), 2),
        ("gamma", None, 0),
        (7, None, 0),
    ],
)
def test_choice(choice, amendment, azimuth):
    timeline = PoseTimeline()
    extra = b"".join(amend({"sensor_azimuth": n}, r) for n, r in enumerate((ALPHA, BETA, None), 1))
    for second in (0, 1):
        timeline.add(uas(second, northbound(second) | {"sensor_azimuth": 0}, extra))
    pose = timeline.pose_at(at(0.5), choice)
    assert (pose.amendment, pose.method) == (amendment, Method.INTERPOLATED)
    assert (angles_of(pose)[0] + 1) % 360 == pytest.approx(azimuth + 1, abs=1e-4)
    assert any("base pose is used" in note for note in pose.notes) == (choice in ("gamma", 7))


def test_an_amended_short_tag_overrides_the_bases_full_one_and_brings_its_covariance():
    timeline = PoseTimeline()
    timeline.add(uas(0, LEVEL, amend({"sensor_msl": 900}, covariance=Covariance((15,), (2.0,)))))
    pose = timeline.pose_at(at(0), "first")
    assert (pose.datum, pose.known_errors) == (Datum.GEOID, ("height",))
    assert place_of(pose)[2] < 1000


@pytest.mark.parametrize("is_late", [False, True])
def test_an_occasional_amendment_follows_the_aircraft_and_then_lapses(is_late):
    timeline, extra = PoseTimeline(), amend({"sensor_latitude": 48.001, "sensor_azimuth": 2})
    timeline.add(uas(0, northbound(0), b"" if is_late else extra))
    for second in (0.5, 1, 2, 3):
        timeline.add(uas(second, northbound(second)))
        if is_late and second == 0.5:
            timeline.add(uas(0, {}, extra))
    pose = timeline.pose_at(at(1.5), "first")
    assert place_of(pose)[0] == pytest.approx(48.001 + 7.5e-4, abs=1e-6)
    assert angles_of(pose)[0] == pytest.approx(2, abs=1e-3)
    assert "another packet" in pose.notes[0]
    assert timeline.pose_at(at(3), "first").amendment is None


def test_a_segment_does_not_move_the_camera():
    timeline = PoseTimeline()
    segment = st0601.encode_items({"sensor_azimuth": 90}) + amend({"sensor_azimuth": 91}, ALPHA)
    (found,) = timeline.add(uas(0, LEVEL, klv.encode_item(100, segment))).registrations
    assert (found.base.angles.sensor_azimuth, found.amended.angles.sensor_azimuth) == pytest.approx(
        (90, 91)
    )
    assert timeline.pose_at(at(0), "first").amendment is None


def test_bad_and_surplus_sets_are_faults():
    extra = klv.encode_item(98, b"\x04\x01\x09") + amend({}, ALPHA) * 40
    update = PoseTimeline().add(uas(0, LEVEL, extra))
    assert [fault.reason for fault in update.faults] == [Reason.MALFORMED, Reason.LIMIT]
    assert len(update.registrations) == 15
