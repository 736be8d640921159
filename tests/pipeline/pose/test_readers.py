"""Each standard's values as a camera, and its covariance."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rangefeed.codecs import eg0104, klv, st0601, st1107, st1202
from rangefeed.codecs.st1010 import Covariance
from rangefeed.geometry import cloud, geodesy
from rangefeed.geometry.rotation import to_vector
from rangefeed.pipeline.pose import NoPose, PoseTimeline
from rangefeed.pipeline.pose.readers import PoseAssumptions
from tests.support.needs import corpus
from tests.support.poses import LEVEL, METRIC, START, angles_of, at, metric, uas
from tests.support.recordings import klv_packets

ST1002_KEY = bytes.fromhex("060E2B34020B01010E0103030C000000")
ST1002_TRANSFORMATION_TAG = 19


def pose_of(found, **options):
    timeline = PoseTimeline(**options)
    timeline.add(found)
    return timeline.pose_at(found.time_us)


@pytest.mark.parametrize("kind", ["perspective", "depth"])
def test_flights_land_within_2_cm(kind):
    name, timeline = f"geo/flight-{kind}.ts", PoseTimeline()
    truth = np.load(corpus(f"geo/flight-{kind}.npz"))
    for packet in klv_packets(name, st0601.KEY):
        assert not timeline.add(st0601.decode(klv.packet_value(packet))).faults
    packets = klv_packets(name, ST1002_KEY)
    for packet, time_us, ranges, ecef in zip(
        packets, truth["time_us"].tolist(), truth["range"], truth["ecef"], strict=True
    ):
        items = dict(klv.local_items(klv.packet_value(packet)))
        warp = st1202.decode(items[ST1002_TRANSFORMATION_TAG]).matrix
        camera, ranges = timeline.pose_at(time_us).camera((240, 320)), ranges.astype(np.float32)
        assert_allclose(cloud.parent_pixels(ranges.shape, warp), truth["parent_pixel"], 0, 1e-3)
        assert_allclose(
            cloud.to_ecef(ranges, warp, camera, is_depth=kind == "depth"), ecef, 0, 0.01
        )
        local = cloud.to_enu(ranges, warp, camera, is_depth=kind == "depth")
        axes = geodesy.enu_to_ecef(*local.origin[:2])
        assert_allclose(geodesy.to_ecef(*local.origin) + local.points @ axes.T, ecef, 0, 0.01)


def test_reasons_name_what_is_lacking():
    assert pose_of(uas(0, LEVEL | {"sensor_hae_extended": None, "sensor_roll": None})) == NoPose(
        "ST 0601 lacks sensor height (tag 15 or 75 or 104), sensor roll (tag 20)"
    )
    assert "tag 16" in pose_of(uas(0, LEVEL | {"horizontal_fov": None})).camera((2, 2)).reason
    assert "view" in pose_of(uas(0, LEVEL | {"horizontal_fov": 0})).camera((2, 2)).reason
    assert "image size" in pose_of(uas(0, LEVEL)).camera(None).reason
    assert "Earth" in pose_of(metric(0, METRIC | {"ecef_x": 0, "ecef_z": 0})).reason


def test_a_sensor_roll_never_sent_is_zero_with_a_note():
    pose = pose_of(uas(0, {name: value for name, value in LEVEL.items() if name != "sensor_roll"}))
    assert angles_of(pose)[1:] == pytest.approx((-45, 0), abs=1e-6)
    assert "roll" in pose.notes[0]


def test_st1107_boresight_and_interior():
    values = METRIC | {"pitch": 0, "boresight_offset_x": 3, "boresight_offset_z": 1}
    values |= {"boresight_angle_z": 10, "boresight_angle_y": -20, "boresight_angle_x": 5}
    pose = pose_of(metric(0, values | {"principal_x": 0.1, "principal_y": 0.2, "radial_1": 1e-4}))
    moved = (pose.position - geodesy.to_ecef(48, 11, 1500)) @ geodesy.enu_to_ecef(48, 11)
    assert_allclose(moved, (3, 0, -1), atol=1e-3)
    assert angles_of(pose) == pytest.approx((100, -20, 5), abs=1e-3)
    interior = pose.camera((9, 9)).interior
    assert interior.shape == (1000, 2000)
    # 5 mm right of the principal point, which k1 moves out by 1e-4 × 5³ mm.
    assert_allclose(interior.directions(np.array([480.0, 1510])), (1, 5.0125 / 50, 0), atol=1e-7)


def test_st1107_cameras_that_cannot_be_trusted_are_refused():
    assert "lens" in pose_of(metric(0, METRIC | {"radial_1": -0.01})).camera(None).reason
    sheared = st1202.Transformation((0, 0.1, 0, 0, 0, 0, 0, 0), st1202.TransformationType.CHIPPING)
    for item in (st1202.encode(sheared), b"\x01\x03abc"):
        pose = pose_of(metric(0, METRIC, klv.encode_item(33, item)))
        assert "tag 33" in pose.camera((9, 9)).reason


def test_st1107_tag_33_states_the_mapping_or_a_chip():
    def rays(coefficients, kind, shape, pixel):
        item = klv.encode_item(33, st1202.encode(st1202.Transformation(coefficients, kind)))
        interior = pose_of(metric(0, METRIC, item)).camera(shape).interior
        return interior.directions(np.array(pixel, float))

    # Row 100 and column 1800 of 1000 × 2000 are 4 mm up and 8 mm right, behind a lens of 50 mm.
    right = (1, 8 / 50, -4 / 50)
    default = (1, 0.01, -10, -0.01, 1, 5, 0, 0)
    assert_allclose(
        rays(default, st1202.TransformationType.PIXEL_TO_IMAGE, None, (100, 1800)), right, atol=1e-6
    )
    zoomed = (0.5, 0, 50, 0, 0.5, 1500, 0, 0)  # twice enlarged, from row 50 and column 1500
    assert_allclose(
        rays(zoomed, st1202.TransformationType.CHIPPING, (400, 800), (100, 600)), right, atol=1e-6
    )


@pytest.mark.parametrize(("obliquity", "elevation"), [(-35, -35), (215, -35), (35, None)])
def test_eg0104_obliquity(obliquity, elevation):
    values = LEVEL | {"angle_to_north": 20, "obliquity": obliquity}
    pose = pose_of(eg0104.PredatorSet(START, values))
    if elevation is None:
        assert "ambiguous" in pose.reason
    else:
        assert angles_of(pose) == pytest.approx((20, elevation, 0), abs=1e-6)


BANKED = LEVEL | {"platform_heading": 70, "platform_pitch": 9, "platform_roll": -14}
BANKED |= {"sensor_azimuth": 130, "sensor_roll": 20}
MOUNTED = METRIC | {"roll": 10, "boresight_offset_x": 30, "boresight_offset_y": -20}
MOUNTED |= {f"boresight_{n}": 7 for n in ("offset_z", "angle_x", "angle_y", "angle_z")}


@pytest.mark.parametrize(
    ("codec", "make", "values", "tags"),
    [
        (st0601, st0601.UasSet, BANKED, (13, 14, 104, 5, 6, 7, 18, 19, 20)),
        (st1107, st1107.MetricSet, MOUNTED, (1, 2, 3, 7, 8, 9, 13, 14, 15, 16, 17, 18)),
    ],
)
def test_covariance_agrees_with_monte_carlo_over_the_tags(codec, make, values, tags):
    rng, rows = np.random.default_rng(2), [codec.FIELDS[tag] for tag in tags]
    sigmas = np.array([2.0 if r.unit == "m" else 2e-5 if "itude" in r.name else 0.3 for r in rows])
    correlation = np.corrcoef(rng.normal(size=(len(tags), len(tags) + 3)))
    as_sent = sigmas / [180 if codec is st1107 and row.unit == "deg" else 1 for row in rows]
    pack = Covariance(tags, tuple(as_sent), tuple(correlation[np.triu_indices(len(tags), 1)]))
    pose = pose_of(make(START, values, covariances=(pack,)))
    assert (len(pose.known_errors), pose.unknown_errors) == (len(tags), ())

    # Whitened draws have exactly the stated covariance, so a hundred are enough.
    draws = np.linalg.qr(rng.normal(size=(100, len(tags))))[0] * math.sqrt(100)
    errors = []
    for draw in draws @ np.linalg.cholesky(correlation).T * sigmas:
        noisy = {row.name: values[row.name] + miss for row, miss in zip(rows, draw, strict=True)}
        other = pose_of(make(START, values | noisy))
        errors.append(
            [*(other.position - pose.position), *to_vector(other.rotation @ pose.rotation.T)]
        )
    scale = np.outer(*[np.sqrt(np.diag(pose.covariance))] * 2)
    assert_allclose(
        np.transpose(errors) @ errors / 100 / scale, pose.covariance / scale, atol=0.005
    )


def test_covariances_hold_combine_and_clear():
    timeline = PoseTimeline(assumptions=PoseAssumptions(sigmas_in_metres=True))
    timeline.add(uas(0, LEVEL, covariance=Covariance((13, 104), (3.0, 9.0))))
    timeline.add(uas(1, LEVEL, covariance=Covariance((104,), (5.0,))))
    pose = timeline.pose_at(at(1))
    assert pose.known_errors == ("latitude", "height")
    assert "platform_heading" in pose.unknown_errors
    axes = geodesy.enu_to_ecef(48, 11)
    assert_allclose(axes.T @ pose.covariance[:3, :3] @ axes, np.diag([0, 9, 25]), atol=1e-6)
    timeline.add(uas(2, LEVEL, klv.encode_item(st0601.COVARIANCE_TAG, b"")))
    assert timeline.pose_at(at(2)).covariance is None


def test_impossible_correlations_are_a_fault_and_not_a_covariance():
    timeline, pack = PoseTimeline(), Covariance((5, 6, 7), (1, 1, 1), (0.9, 0.9, -0.9))
    assert len(timeline.add(uas(0, LEVEL, covariance=pack)).faults) == 1
    assert timeline.pose_at(at(0)).covariance is None
