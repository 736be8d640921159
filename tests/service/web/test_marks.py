"""Locating and measuring in Chromium, behind a token and a proxy's path."""

import json
import re

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect

from rangefeed.codecs import st0601
from rangefeed.geometry import geodesy, geoid, projective
from rangefeed.simulator import other_sensors, terrain
from rangefeed.simulator.flight import Flight, cast_rays
from rangefeed.simulator.stream import Simulation
from tests.support.corpus import answers
from tests.support.needs import corpus
from tests.support.pages import PrefixProxy, feed, point_at, stamp
from tests.support.peers import Daemon, Mosquitto
from tests.support.poses import LEVEL
from tests.support.streams import T0, frame_sets, muxer, time_of

SOURCES = ("uav", "town", "perspective", "depth", "two", "bare")
SHAPE, VIDEO_SHAPE = (96, 128), (180, 240)
TOWN = Simulation(Flight(SHAPE, VIDEO_SHAPE))
SURVEY = Simulation(Flight(SHAPE, VIDEO_SHAPE, is_survey=True))
MARKING = "UNCLASSIFIED//SIMULATED"


class DaemonWithToken(Daemon):
    def get(self, path, headers=None):
        return super().get(path, {"Authorization": "Bearer s3cret"})


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("marks")
    other_sensors.write_files("frame", SURVEY.flight, SURVEY.start_us, 1, folder)  # for uav
    options = ("--config", folder / "rangefeed.toml", "--set", "http_token=s3cret")
    with (
        Mosquitto(folder) as broker,
        DaemonWithToken(broker.url, *options, sources=SOURCES).ready() as daemon,
        PrefixProxy(int(daemon.http.rpartition(":")[2])) as proxy,
    ):
        daemon.page_url = proxy.url
        yield daemon


def visit(page, daemon, source):
    assert page.goto(f"{daemon.page_url}api/sources/{source}/locate").status == 401
    page.goto(f"{daemon.page_url}?token=s3cret#source={source}")
    expect(page.locator("#name")).to_have_text(source)
    assert "s3cret" not in page.url


def stream_of(simulation, frames):
    return b"".join(chunk for _, chunk in simulation.chunks(frames))


def click(page, panel, shape, pixel):
    point_at(page, panel, shape, *pixel)
    page.mouse.down()
    page.mouse.up()


def mark(page, panel, shape, pixel):
    """Clicks a pixel, and returns the place that the page states for it, in ECEF."""
    count = page.locator(".mark").count()
    click(page, panel, shape, pixel)
    expect(page.locator(".mark")).to_have_count(count + 1)
    text = page.locator(".mark").first.inner_text()
    latitude, longitude = map(float, re.search(r"(\S+), (\S+)", text).groups())
    return geodesy.to_ecef(latitude, longitude, float(re.search(r"(\S+) m ellipsoid", text)[1]))


def value_and_error(page, name):
    text = page.locator(".step").first.inner_text()
    return tuple(map(float, re.search(rf"{name}\s+(\S+) ± ([\d.]+)", text).groups()))


def download(page, button):
    with page.expect_download() as saved:
        page.get_by_role("button", name=button).click()
    return saved.value.path()


def canvas_of(page, panel):
    return page.locator(f"#{panel} .stage canvas").evaluate("canvas => canvas.toDataURL()")


def roof_and_street():
    building = terrain.BUILDINGS[12]
    middle = (building.west + building.east) / 2
    street = np.array([middle, building.north + 4])
    return (
        np.array([middle, (building.south + building.north) / 2, building.roof]),
        np.array([*street, terrain.ground_height(*street)]),
    )


def test_a_roof_and_the_street_give_the_buildings_height(page, daemon):
    visit(page, daemon, "town")
    feed(daemon, stream_of(TOWN, 13), "town")
    expect(page.locator("#range .caption")).to_contain_text(stamp(TOWN.time_us(12)))
    expect(page.locator("#overlay .caption")).to_contain_text(stamp(TOWN.time_us(10)) + "Z · range")
    roof, street = roof_and_street()
    step = roof - street
    for panel, shape, seconds in [("overlay", VIDEO_SHAPE, 1.0), ("range", SHAPE, 1.2)]:
        camera = TOWN.flight.camera(TOWN.flight.pose(seconds))
        pixels = camera.ground_to_image(terrain.to_ecef(np.array([street, roof])))
        if panel == "range":
            pixels = projective.apply(np.linalg.inv(TOWN.flight.transform), pixels)
        for pixel in pixels.astype(int):
            mark(page, panel, shape, pixel)
        rise, error = value_and_error(page, "Height difference")
        assert rise == pytest.approx(step[2], abs=0.5) and step[2] > 8
        assert value_and_error(page, "Distance")[0] == pytest.approx(np.linalg.norm(step), abs=3)
        assert value_and_error(page, "Bearing, true")[0] == pytest.approx(180, abs=10)
        assert error < 0.7  # though each height alone is only good to 3.3 m
    expect(page.locator(".mark").first).to_contain_text(re.compile(r"32T LS \d{5} \d{5}.*LE90 3.3"))
    expect(page.locator(".step").nth(1)).to_contain_text("two frames")
    expect(page.locator(".pin")).to_have_count(4)

    page.context.grant_permissions(["clipboard-read"])
    page.get_by_role("button", name="Copy").first.click()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied.startswith(page.locator(".degrees").first.inner_text()) and MARKING in copied

    saved = json.loads(download(page, "Save GeoJSON").read_bytes())
    kinds = [each["geometry"]["type"] for each in saved["features"]]
    assert kinds == ["Point"] * 4 + ["LineString"] * 3
    assert {each["properties"]["security"] for each in saved["features"]} == {MARKING}
    longitude, latitude, height = saved["features"][3]["geometry"]["coordinates"]
    assert terrain.to_local(geodesy.to_ecef(latitude, longitude, height)) == pytest.approx(
        roof, abs=2
    )
    assert saved["features"][-1]["properties"]["height_difference"] == pytest.approx(rise, abs=0.01)

    snapshot = cv2.imread(str(download(page, "Snapshot")))
    for banner in (snapshot[:28], snapshot[-28:]):
        assert banner[1, 1].tolist() == [0x33, 0x7A, 0] and banner.min(axis=-1).max() > 200

    page.get_by_label("Height", exact=True).check()
    point_at(page, "range", SHAPE, *pixels[1].astype(int))
    shown = float(page.locator("#range output").inner_text().partition(" m MSL")[0])
    assert shown == pytest.approx(height - geoid.undulation(latitude, longitude), abs=0.1)
    expect(page.locator("#map .scale")).to_contain_text(re.compile(r"^5[34]\d(\.\d)? m"))
    before, facing = canvas_of(page, "cloud"), page.locator("#cloud .caption").inner_text()
    page.locator("#cloud .stage").drag_to(page.locator("#map .stage"))
    expect(page.locator("#cloud .caption")).not_to_have_text(facing)
    assert canvas_of(page, "cloud") != before

    for width, tall in [(1280, 900), (800, 1280)]:
        page.set_viewport_size({"width": width, "height": tall})
        size = "[document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
        assert page.evaluate(size) == [width, tall]
        expect(page.locator("#faults")).to_be_in_viewport(ratio=0.99)
        title, opacity = (page.locator(f"#overlay {it}").bounding_box() for it in ("h2", "label"))
        assert title["x"] + title["width"] <= opacity["x"]

    page.get_by_role("link", name="two").click()
    expect(page.locator("#marking")).to_have_text("No security marking received")
    expect(page.locator(".mark")).to_have_count(0)
    page.get_by_role("link", name="town").click()
    expect(page.locator(".mark")).to_have_count(4)


@pytest.mark.parametrize("kind", ["perspective", "depth"])
def test_other_encoders_flights_frame_by_frame(page, daemon, kind):
    expected = answers(f"flight-{kind}", "geo")
    feed(daemon, corpus(f"geo/flight-{kind}.ts").read_bytes(), kind)
    visit(page, daemon, kind)  # only now, so every frame is one that was cached
    expect(page.locator("#age")).to_contain_text(re.compile(r"Last frame [\d.]+\ss\sold"))
    for index in (-1, -2, -3):
        expect(page.locator("#range .caption")).to_contain_text(stamp(expected["time_us"][index]))
        for pixel in [(0, 0), (35, 47)]:
            place = mark(page, "range", (36, 48), pixel)
            assert np.linalg.norm(place - expected["ecef"][index][pixel]) < 0.02
        page.get_by_label("Previous frame").click()
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#range .caption")).to_contain_text(stamp(expected["time_us"][-1]))


def test_a_camera_that_is_not_boresighted_gets_the_overlay_and_places(page, daemon):
    visit(page, daemon, "uav")
    feed(daemon, stream_of(SURVEY, 13))
    expect(page.locator("#overlay .caption")).to_contain_text(
        stamp(SURVEY.time_us(10)) + "Z · range"
    )
    range_camera = SURVEY.flight.camera(SURVEY.flight.pose(1.0))
    camera = other_sensors.offset_camera(range_camera, VIDEO_SHAPE)
    for pixel in [(90, 120), (70, 140)]:
        truth = terrain.to_ecef(cast_rays(camera, np.add(pixel, 0.5)).points[0].astype(float))
        place = mark(page, "overlay", VIDEO_SHAPE, pixel)
        assert np.linalg.norm(place - truth) < 3  # a range pixel is 2.4 m wide
        shown = float(page.locator("#overlay output").inner_text().partition(" ")[0])
        assert shown == pytest.approx(np.linalg.norm(place - range_camera.position), abs=1)


def test_two_streams_two_tracks_and_a_pause(page, daemon):
    mux = muxer(0x101, 0x102)

    def moment(index):
        data = mux.tables()
        for pid, shape, latitude in [(0x101, (24, 32), 10.0), (0x102, (12, 16), 10.1)]:
            pose = LEVEL | {"time_us": time_of(index), "sensor_latitude": latitude}
            sets = [st0601.encode(pose), *frame_sets(index, shape)]
            data += b"".join(mux.klv(pid, each, 9000 * index, True) for each in sets)
        return data

    visit(page, daemon, "two")
    feed(daemon, moment(0), "two")
    expect(page.locator("#range .caption")).to_contain_text("24 × 32")
    expect(page.locator("#map .caption")).to_contain_text(re.compile("10.00000° N.*of 2 tracks"))
    page.get_by_label("Range stream").select_option("PID 258")
    expect(page.locator("#range .caption")).to_contain_text("12 × 16")
    expect(page.locator("#map .caption")).to_contain_text("10.10000° N")

    page.get_by_role("button", name="Pause").click()
    feed(daemon, moment(1), "two")
    click(page, "range", (12, 16), (6, 5))
    expect(page.locator("#mark-problem")).to_contain_text("no value at row 6, column 5")
    expect(page.locator("#range .caption")).to_contain_text(stamp(T0))
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#range .caption")).to_contain_text(stamp(time_of(1)))


def test_video_without_range_is_shown(page, daemon):
    visit(page, daemon, "bare")
    feed(daemon, corpus("real/vrsg-flight.ts").read_bytes()[: 2**20], "bare")
    expect(page.locator("#overlay .caption")).to_contain_text("Key frame 2012")
    expect(page.locator("#range")).to_be_hidden()
    assert len(canvas_of(page, "overlay")) > 100_000
