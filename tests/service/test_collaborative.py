"""Tests sensors that are not boresighted, through UDP, the daemon and the broker."""

import re
import tomllib

import numpy as np
import pytest

from rangefeed.geometry import depth_buffer, projective
from rangefeed.simulator import other_sensors, terrain
from rangefeed.simulator.flight import Flight, cast_rays
from rangefeed.simulator.stream import Simulation
from tests.support.needs import ROOT
from tests.support.peers import Daemon, Subscriber, cli, send
from tests.support.products import cloud_as_local
from tests.support.streams import cut

SECONDS, FRAME = 10, 10  # that frame is taken over the middle of the town
INDEX = 11  # the building there
BUILDING = terrain.BUILDINGS[INDEX]


def true_sensor(kind, flight):
    if kind == "frame":
        return other_sensors.offset_camera(flight.camera(flight.pose(5.0)), flight.video_shape)
    return (
        other_sensors.scanner(flight, SECONDS)
        if kind == "line_scanner"
        else other_sensors.satellite()
    )


def north_east_corner(points):
    """Returns the index of the roof point nearest to the building's north-east corner."""
    on_roof = np.abs(points[:, 2] - BUILDING.roof) < 0.05
    away = np.hypot(points[:, 0] - BUILDING.east, points[:, 1] - BUILDING.north)
    return np.where(on_roof, away, np.inf).argmin()


@pytest.mark.parametrize("kind", ["frame", "line_scanner", "rsm"])
def test_a_roof_corner_is_found_where_the_other_sensor_saw_it(mosquitto, tmp_path, kind):
    flight = Flight((768, 1024), (180, 240), is_survey=True)
    simulation = Simulation(flight, frame_rate=2, has_video=False)
    other_sensors.write_files(kind, flight, simulation.start_us, SECONDS, tmp_path)
    coarse = Simulation(Flight((12, 16), is_survey=True), frame_rate=2)
    sets = [
        packet
        for n in range(20)
        for packet in (simulation.klv_packets(n) if n == FRAME else coarse.klv_packets(n)[:1])
    ]
    arguments = [
        "--config",
        tmp_path / "rangefeed.toml",
        "--set",
        "mqtt.products=range,cloud,projection,aligned",
        "--set",
        "defaults.video_size=[180,240]",
        "--set",
        "defaults.pose_wait_s=10",
    ]
    with (
        Daemon(mosquitto.url, *arguments).ready() as daemon,
        Subscriber(mosquitto.port) as subscriber,
    ):
        send(daemon.port(), cut(b"".join(sets), 8000))
        (ranges,), (cloud,), (projection,), (aligned,) = (
            subscriber.wait(f"+/uav/{name}") for name in ("range", "cloud", "projection", "aligned")
        )

    points = cloud_as_local(cloud).reshape(-1, 3)
    found = projection["pixels"].reshape(-1, 2)[north_east_corner(points)]
    # What the other sensor saw comes from casting its rays, finely, and not from projecting.
    sensor = true_sensor(kind, flight)
    fine = (found.round() - 5 + projective.pixel_centres((200, 200)) / 20).reshape(-1, 2)
    seen = fine[north_east_corner(cast_rays(sensor, fine).points)]
    assert projection["sensor"] == kind
    assert np.hypot(*(found - seen)) < 0.5

    # Where the other sensor sees well inside that roof, `aligned` holds that roof's ranges.
    cells = aligned["offset"] + aligned["scale"] * projective.pixel_centres(aligned["range"].shape)
    hits = [cast_rays(sensor, cells + step) for step in ((-1, -1), (-1, 1), (1, -1), (1, 1))]
    on_roof = np.all(
        [(h.surface == INDEX) & (h.points[:, 2] > BUILDING.roof - 0.01) for h in hits], axis=0
    )
    of_roof = ranges["range"].ravel()[np.abs(points[:, 2] - BUILDING.roof) < 0.05]
    assert on_roof.sum() > 50
    assert np.isin(aligned["range"].ravel()[on_roof], of_roof).all()


def test_ground_behind_a_roof_does_not_show_between_its_pixels():
    pixels = projective.pixel_centres((10, 20)) * 3
    pixels[:, 10:] -= (0, 28.7)  # the right half, a roof, lands on top of the left half
    depths = np.where(np.arange(20) < 10, 900.0, 870.0) * np.ones((10, 1))
    grid = projective.Grid((0, 0), 1, (30, 34))
    chosen = depth_buffer.nearest(pixels, depth_buffer.patch_sizes(pixels), depths, grid)
    assert (depths.ravel()[chosen[:, 1:31]] == 870).all()
    assert (chosen[:, 0] >= 0).all() and (chosen[:, 31:] == -1).all()


@pytest.mark.parametrize("kind", ["frame", "line_scanner", "rsm"])
def test_the_manuals_worked_configs_are_what_the_simulator_flies(tmp_path, kind):
    cli(
        "simulate",
        "a.ts",
        "--sensor",
        kind,
        "--seconds",
        3,
        "--fps",
        1,
        "--size",
        "24x32",
        cwd=tmp_path,
    )
    result = cli(
        "decode", "a.ts", "--config", "sensor/rangefeed.toml", "--out", "out", cwd=tmp_path
    )
    arrays = np.load(sorted((tmp_path / "out").iterdir())[1])
    assert np.isfinite(arrays["projection"]).any() and np.isfinite(arrays["aligned_range"]).any(), (
        result.stderr
    )
    blocks = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/reference/alignment.md").read_text(), re.DOTALL
    )
    shown = next(
        c
        for c in (tomllib.loads(b)["sources"]["uav1"].get("collaborative") for b in blocks)
        if c and c["kind"] == kind
    )
    flown = tomllib.loads((tmp_path / "sensor/rangefeed.toml").read_text())["defaults"][
        "collaborative"
    ]
    assert shown | {"first_line_time_us": 0} == flown | {"first_line_time_us": 0}


def test_video_from_another_source(mosquitto):
    simulation = Simulation(Flight((8, 8), (48, 64)))
    sets = [simulation.klv_packets(n)[1] for n in range(3)]
    arguments = ["--set", "sources.lidar.video_source=camera", "--set", "defaults.video_wait_s=10"]
    with (
        Daemon(mosquitto.url, *arguments, sources=("camera", "lidar")).ready() as daemon,
        Subscriber(mosquitto.port) as subscriber,
    ):
        chunks = [data for _, data in simulation.chunks(3)]
        send(daemon.port("camera"), cut(chunks[0]))
        subscriber.wait("+/camera/frame")
        send(daemon.port("lidar"), sets)
        send(daemon.port("camera"), cut(b"".join(chunks[1:])))
        frames = subscriber.wait("+/lidar/frame", 3)
    assert [(f["video"]["source"], f["video"]["offset_us"], f["pose"]["used"]) for f in frames] == [
        ("camera", 0, "base")
    ] * 3
