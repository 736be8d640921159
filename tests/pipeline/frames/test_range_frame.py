"""A frame's places on the ground, from a file and from a message."""

import numpy as np
import pytest

import rangefeed
from rangefeed.codecs import st0601
from rangefeed.geometry import geodesy, projective
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.maker import ProductMaker
from rangefeed.products.range_messages import decode_frame
from tests.support import flights
from tests.support.corpus import answers
from tests.support.needs import corpus
from tests.support.poses import LEVEL
from tests.support.streams import T0, pack, range_set, run


def ecef(place):
    return geodesy.to_ecef(place.latitude, place.longitude, place.height)


def published(data, product):
    pipeline = Pipeline("uav")
    maker = ProductMaker(pipeline, [product])
    events = [*pipeline.feed_bytes(data), *pipeline.finish()]
    return [decode_frame(made.encode())[0] for event in events for made in maker.make(event)]


@pytest.mark.parametrize("way", ["read", "range", "packed"])
@pytest.mark.parametrize("name", ["flight-perspective.ts", "flight-depth.ts"])
def test_other_encoders_flights(name, way):
    path, right = corpus("geo") / name, answers(name, "geo")
    frames = list(rangefeed.read(path)) if way == "read" else published(path.read_bytes(), way)
    np.testing.assert_allclose([frame.ecef() for frame in frames], right["ecef"], atol=0.02, rtol=0)
    for frame, places in zip(frames, right["ecef"], strict=True):
        for pixel in [(0, 0), (17, 30), (35, 47)]:
            in_video = projective.apply(frame.transform, np.add(pixel, 0.5))
            for found in (frame.locate(*pixel), frame.locate(*in_video, image="video")):
                assert np.linalg.norm(ecef(found) - places[pixel]) < 0.02


def roof_edge(**options):
    pose = st0601.encode(LEVEL | {"time_us": T0, "sensor_elevation": -90})
    ranges = np.array([[900.0, 1000.0], [np.nan, 1000.0]])
    (frame,) = run(pose + range_set([pack((1, 1), ranges)], kind="depth"), **options).frames
    return frame


def test_a_video_pixel_beside_an_edge_gets_one_side_or_the_other():
    frame = roof_edge(video_size=(200, 200))
    heights = [frame.locate(50, column, "video").height for column in (98.5, 99.9, 100.1, 101.5)]
    assert heights == pytest.approx([600, 600, 500, 500], abs=0.01)


def test_where_there_is_no_value():
    frame = roof_edge()
    nowhere = [(1, 0), (-1, 0), (0, 2), (np.nan, 0), (np.inf, 0)]
    assert [frame.locate(*pixel) for pixel in nowhere] == [None] * 5
    assert frame.locate(0, 0, "video") is None  # there is no video, so its pixels mean nothing
    assert (frame.locate(0, 0).ce90, frame.locate(0, 0).unknown_errors[0]) == (None, "range")
    bare = rangefeed.RangeFrame(time_us=0, range=np.ones((2, 2), np.float32))
    assert (bare.ecef(), bare.locate(0, 0)) == (None, None)
    with pytest.raises(ValueError, match="video"):
        frame.locate(0, 0, "picture")


def test_a_place_carries_its_frames_warnings_through_a_message():
    flown = flights.moments()[:1]
    flown[0].transform, flown[0].values["sensor_azimuth"] = None, 100
    (frame,) = published(flights.stream(flown), "packed")
    assert "centre_mismatch" in frame.locate(3, 4).warnings
