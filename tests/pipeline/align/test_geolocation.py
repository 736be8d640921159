"""From stream to ground, through the whole pipeline."""

import numpy as np
import pytest

from rangefeed.codecs import klv, st0102, st0601, st1002
from rangefeed.geometry import geodesy
from rangefeed.pipeline.events import Frame, LocatedFrame
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products import preview
from rangefeed.simulator import terrain
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.needs import corpus
from tests.support.products import cloud_as_local, products
from tests.support.streams import T0, Result, frame_sets, pack, range_set

NADIR = {
    "sensor_latitude": 10.0,
    "sensor_longitude": 20.0,
    "sensor_hae_extended": 1000.0,
    "platform_heading": 0.0,
    "platform_pitch": 0.0,
    "platform_roll": 0.0,
    "sensor_azimuth": 0.0,
    "sensor_elevation": -90.0,
    "sensor_roll": 0.0,
    "horizontal_fov": 20.0,
    "vertical_fov": 20.0,
}


def pose(after_us=0, items=b"", **changes):
    return st0601.encode({"time_us": T0 + after_us, **NADIR, **changes}, items)


def point(after_us=0):
    return range_set([], T0 + after_us, point=st1002.SinglePoint(750.0, 2.0))


def distance_from_scene(points):
    east, north, up = points.T
    distance = np.abs(up - terrain.ground_height(east, north))
    for b in terrain.BUILDINGS:
        outside = np.max(
            [b.west - east, east - b.east, b.south - north, north - b.north, up - b.roof], axis=0
        )
        distance = np.minimum(distance, np.abs(outside))
    return distance


def simulated(**options):
    simulation = Simulation(Flight((48, 64), (72, 96)), has_pose_error=options.pop("error", False))
    return products(b"".join(data for _, data in simulation.chunks(2)), **options)


def misses(message):
    points = cloud_as_local(message).reshape(-1, 3)
    return distance_from_scene(points[np.isfinite(points[:, 0])])


def test_the_simulated_cloud_lies_on_the_terrain():
    made = simulated()
    assert (len(made["cloud"]), made["faults"]) == (2, [])
    assert max(misses(message).max() for message in made["cloud"]) < 0.02


@pytest.mark.parametrize("choice", ["first", "last", "0", "roof-match"])
def test_a_wrong_pose_is_corrected_by_its_amend_set(choice):
    base, amended = simulated(error=True), simulated(error=True, pose=choice)
    assert np.median(misses(base["cloud"][0])) > 3
    assert misses(amended["cloud"][0]).max() < 0.02
    for name in ("frame", "range", "cloud", "point"):
        assert (base[name][0]["pose"]["used"], amended[name][0]["pose"]["used"]) == (
            "base",
            "amended",
        )
    for tie in base["registration"][0]["tie_points"]:
        assert np.hypot(*tie["residual_after"]) < 0.001 < 1 < np.hypot(*tie["residual_before"])
        assert tie["pixel_covariance"] == [[0.25, 0], [0, 0.25]]


def test_a_point_takes_the_pose_between_its_neighbours_and_says_what_is_unknown():
    (made,) = products(pose(0) + point(50_000) + pose(100_000, sensor_latitude=10.0002))["point"]
    assert (made["latitude"], made["longitude"]) == pytest.approx((10.0001, 20), abs=1e-6)
    assert made["height"] == pytest.approx(250, abs=0.001)
    assert (made["le90"], made["ce90"]) == pytest.approx((2 * 1.645, 0), abs=0.01)
    assert (made["pose"]["method"], made["known_errors"]) == ("interpolated", ["range"])
    assert "latitude" in made["unknown_errors"]


def test_range_does_not_wait_for_the_pose_but_the_cloud_does():
    pipeline = Pipeline(locates_frames=True)
    first = Result(pipeline.feed_datagrams([pose(-50_000), *frame_sets()]))
    assert (len(first.of(Frame)), first.of(LocatedFrame)) == (1, [])
    (located,) = Result(pipeline.feed_datagrams([pose(50_000)])).of(LocatedFrame)
    assert located.frame.view.pose.method == "interpolated"


@pytest.mark.parametrize(
    ("before", "transform", "reason"),
    [
        (b"", None, "no ST 0601"),
        (pose(-10_000_000), None, "stale"),
        (pose(sensor_hae_extended=None), None, "height"),
        (pose(), np.eye(3), "image size"),
        (pose(), np.diag([1.0, 0, 1]), "transform"),
    ],
)
def test_without_a_valid_pose_there_is_no_cloud_and_a_reason(before, transform, reason):
    made = products(before + frame_sets(transform=transform)[0])
    assert (made["cloud"], made["frame"][0]["pose"], len(made["range"])) == ([], None, 1)
    assert reason in made["frame"][0]["no_geolocation_reason"]
    assert "no_geolocation" in made["faults"]


def test_depth_without_a_transform_spans_the_field_of_view():
    depth = range_set([pack((1, 1), np.full((2, 2), 800.0))], kind="depth")
    (message,) = products(pose() + depth)["cloud"]
    reach = 800 * np.tan(np.radians(10)) / 2
    np.testing.assert_allclose(
        message["points"][0], [[-reach, reach, 200], [reach, reach, 200]], atol=0.02
    )


def test_the_marking_is_on_every_product():
    marking = klv.encode_item(
        48, st0102.encode_items(st0102.Marking("SECRET", "USA", caveats="NOFORN"))
    )
    made = products(
        pose(items=marking) + frame_sets(transform=np.eye(3))[0] + point(), video_size=(24, 32)
    )
    for name in ("frame", "range", "aligned", "cloud", "point", "platform"):
        assert made[name][0]["security"] == "SECRET//NOFORN"
    assert made["preview"] == [preview.render(made["range"][0]["range"], "SECRET//NOFORN")]
    assert made["preview"] != [preview.render(made["range"][0]["range"], None)]


def test_a_footprint_is_computed_from_where_the_range_frames_fall():
    flat = range_set([pack((1, 1), np.full((3, 3), 800.0))], kind="depth")
    first, second = products(pose() + flat + pose(100_000))["platform"]
    assert first["footprint"] is None
    longitude, latitude = second["footprint"]["coordinates"][0][0]
    offset = geodesy.to_ecef(latitude, longitude, 200) - geodesy.to_ecef(10, 20, 200)
    assert np.linalg.norm(offset) == pytest.approx(800 * np.tan(np.radians(10)) * 2**0.5, abs=0.1)


def test_corpus_single_points():
    made = products(corpus("geo/jmisb-single-point.klv").read_bytes())["point"]
    got = [(point["range"], point["sigma"], point["row"], point["column"]) for point in made]
    assert got == [(8000.5, 1.25, 403, 803), (8001.5, 1.25, 403, 803), (8002.5, 1.25, None, None)]


def test_corpus_registration():
    (made,) = products(corpus("geo/registration-in-amend.klv").read_bytes())["registration"]
    assert (made["algorithm"], made["algorithm_version"], made["amend_index"]) == (
        "tie-match",
        "2.1",
        0,
    )
    places = [
        made[pose][name] for pose in ("base", "amended") for name in ("latitude", "longitude")
    ]
    assert places == pytest.approx([32.98, 48.08, 32.9801, 48.0802], abs=1e-7)
    ties = [(tie["row"], tie["column"], tie["height"]) for tie in made["tie_points"]]
    assert ties == [(133, 31, 1500), (128, 91, 1501), (97, 122, 1500), (69, 129, 1499)]


def test_corpus_eg0104_positions():
    made = products(corpus("recordings/aphill_klv_10s.ts").read_bytes())["platform"]
    first = made[0]
    assert (len(made), first["standard"], first["sent_datum"]) == (300, "EG 0104", "EGM96")
    got = (
        first["latitude"],
        first["longitude"],
        first["centre"]["latitude"],
        first["centre"]["longitude"],
    )
    assert got == pytest.approx((38.15993, -77.356214, 38.185089, -77.358120), abs=1e-5)
    assert first["height_msl"] == pytest.approx(1984.6, abs=0.1)
