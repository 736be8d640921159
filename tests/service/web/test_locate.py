"""`locate` over HTTP. Every response is checked against the committed OpenAPI document."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urlencode

import numpy as np
import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

import rangefeed
from rangefeed.codecs import st0601
from rangefeed.geometry import geodesy
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support import flights
from tests.support.corpus import answers
from tests.support.needs import ROOT, corpus
from tests.support.pages import feed
from tests.support.peers import Daemon, Mosquitto
from tests.support.poses import LEVEL
from tests.support.streams import T0, frame_sets, muxer, time_of

OPENAPI = json.loads((ROOT / "schemas/openapi.json").read_bytes())
ODD_NAME = "a {b} <ü>%"
SOURCES = ("perspective", "depth", "late", "slow", "warned", "bare", "two", "big", ODD_NAME)
SURVEY = Simulation(Flight((24, 32), is_survey=True), has_video=False)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    options = ("--set", "held_bytes=4MiB")
    with (
        Mosquitto(tmp_path_factory.mktemp("locate")) as broker,
        Daemon(broker.url, *options, sources=SOURCES).ready() as daemon,
    ):
        yield daemon


def locate(daemon, source, row=3, column=4, **more):
    query = urlencode({"row": row, "column": column, **more})
    status, text = daemon.get(f"/api/sources/{quote(source)}/locate?{query}")
    described = OPENAPI["paths"]["/api/sources/{source}/locate"]["get"]["responses"][str(status)]
    schema, response = described["content"]["application/json"]["schema"], json.loads(text)
    validator = Draft202012Validator(OPENAPI | schema)
    validator.validate(response)
    assert not validator.is_valid(response | {"warnings": None})
    model = OPENAPI["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    assert response.keys() == model["properties"].keys()
    assert status == 200 or f"`{response['error']}`" in described["description"]
    return response


def play(daemon, source, data, frames):
    before = daemon.metric("frames_total", source=source)
    feed(daemon, data, source)
    daemon.wait_for_metric(before + frames, "frames_total", source=source)


def ecef(response):
    return geodesy.to_ecef(response["latitude"], response["longitude"], response["height"])


def test_the_document_follows_its_standard_and_its_routes_respond(daemon):
    validate(OPENAPI)
    assert json.loads(daemon.get("/api/openapi.json")[1]) == OPENAPI
    assert {daemon.get(path)[0] for path in OPENAPI["paths"] if "{" not in path} == {200}


@pytest.mark.parametrize("kind", ["perspective", "depth"])
def test_other_encoders_flights(daemon, kind):
    path, expected = corpus(f"geo/flight-{kind}.ts"), answers(f"flight-{kind}", "geo")
    play(daemon, kind, path.read_bytes(), len(expected["time_us"]))
    in_video = np.broadcast_to(expected["parent_pixel"], (*expected["ecef"].shape[:3], 2))
    for index, frame in enumerate(rangefeed.read(path)):
        for pixel in [(0, 0), (17, 30), (35, 47)]:
            for image, point in [("range", pixel), ("video", in_video[index][pixel])]:
                response = locate(daemon, kind, *point, image=image, time_us=frame.time_us)
                assert math.dist(ecef(response), expected["ecef"][index][pixel]) < 0.02
                assert response["height_msl"] == pytest.approx(
                    frame.locate(*point, image).height_msl
                )
                assert response["range_pixel"] == list(pixel)
    assert locate(daemon, kind)["frame"]["time_us"] == frame.time_us


def test_a_pose_that_comes_after_its_frame_is_used(daemon):
    for index in range(3):
        pose, frame, _ = SURVEY.klv_packets(index)
        play(daemon, "late", frame, 1)
        early = locate(daemon, "late")
        assert early["frame"]["pose"]["method"] != "exact" if index else early["error"] == "no_pose"
        feed(daemon, pose, "late")
        response = locate(daemon, "late")
        assert response["frame"]["pose"]["method"] == "exact"
        assert (response["security"], response["warnings"]) == ("UNCLASSIFIED//SIMULATED", [])
        assert response["mgrs"].startswith("32TLS") and 1 < response["ce90"] < 5


def test_a_time_between_frames_gets_the_nearest_and_says_so(daemon):
    def packets(index, with_range):
        return b"".join(SURVEY.klv_packets(index)[: 1 + with_range])

    play(daemon, "slow", b"".join(packets(index, index % 5 == 0) for index in range(10)), 2)
    response = locate(daemon, "slow", 12, 16, time_us=SURVEY.time_us(4))
    assert (response["frame"]["time_us"], response["frame"]["offset_us"]) == (
        SURVEY.time_us(5),
        100_000,
    )
    assert response["drift"] == pytest.approx(3.5, abs=0.2)  # at 35 m/s
    between = locate(daemon, "slow", time_us=SURVEY.time_us(4) - 1)
    assert (between["error"], between["held_us"]) == (
        "no_frame",
        [SURVEY.time_us(n) for n in (0, 5)],
    )
    assert between["security"] == "UNCLASSIFIED//SIMULATED"
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(locate, daemon, "slow", time_us=SURVEY.time_us(10))
        feed(daemon, packets(10, True), "slow")
        assert waiting.result()["frame"]["offset_us"] == 0


def test_a_place_carries_its_quality_warnings(daemon):
    moments = flights.moments()[:1]
    moments[0].transform, moments[0].values["sensor_azimuth"] = None, 100
    play(daemon, "warned", flights.stream(moments), 1)
    assert "centre_mismatch" in locate(daemon, "warned")["warnings"]
    assert locate(daemon, "warned", image="video")["error"] == "no_video"


def test_each_error_response_names_its_reason(daemon):
    assert locate(daemon, "nobody")["error"] == "no_source"
    assert locate(daemon, "bare")["error"] == "no_frame"
    play(daemon, "bare", b"".join(frame_sets(0)), 1)
    assert "no ST 0601" in locate(daemon, "bare")["message"]
    pose = st0601.encode(LEVEL | {"time_us": T0, "sensor_elevation": -90})
    play(daemon, ODD_NAME, pose + b"".join(frame_sets(0)), 1)
    assert locate(daemon, ODD_NAME)["source"] == ODD_NAME
    assert locate(daemon, ODD_NAME, 12, 10)["error"] == "hole"
    for pixel in [(-0.1, 0), (24, 0), (0, 1e12)]:
        assert locate(daemon, ODD_NAME, *pixel)["error"] == "outside"
    for bad in [{"row": "nan"}, {"column": ""}, {"image": "x"}, {"time_us": -1}, {"time": T0}]:
        response = locate(daemon, ODD_NAME, **bad)
        assert response["error"] == "bad_request" and response["message"].startswith(*bad)


def test_streams_are_told_apart(daemon):
    mux = muxer(0x101, 0x102)
    sets = [(pid, each) for pid in (0x101, 0x102) for each in frame_sets(0)]
    play(daemon, "two", mux.tables() + b"".join(mux.klv(*each, 0, True) for each in sets), 2)
    assert locate(daemon, "two", time_us=T0)["frame"]["pid"] == 0x101
    assert locate(daemon, "two", pid=0x102)["frame"]["pid"] == 0x102
    assert locate(daemon, "two", pid=0x103)["error"] == "no_frame"


def test_a_neighbour_does_not_stand_in_for_an_evicted_frame(daemon):
    play(daemon, "big", b"".join(frame_sets(0, (400, 400))), 1)
    assert locate(daemon, "big", time_us=T0)["frame"]["time_us"] == T0
    play(daemon, "big", b"".join(s for n in range(1, 5) for s in frame_sets(n, (400, 400))), 4)
    oldest, newest = locate(daemon, "big", time_us=T0)["held_us"]
    assert (oldest, newest) == (time_of(2), time_of(4))
    assert locate(daemon, "big", time_us=time_of(1))["error"] == "not_held"
