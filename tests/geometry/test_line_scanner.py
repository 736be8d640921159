import dataclasses

import numpy as np
import pytest

from rangefeed.geometry.line_scanner import LineScanner
from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.trajectory import Trajectory
from tests.support.scanners import MOMS_HEIGHT, MOMS_TILT, SITE, airborne, ground, moms

TILTS = [MOMS_TILT, 0.0, -MOMS_TILT]


def level(**changes):
    """North at 10 m/s from the origin of north-east-down axes; 0.1 m pixels at 100 m."""
    trajectory = Trajectory([0, 10], [[0, 0, 0], [100, 0, 0]], [np.eye(3)] * 2)
    return LineScanner(trajectory, 1.0, 0.01, 400, 1000.0, **changes)


def seen_at(scanner, pixels, distance):
    origins, directions = scanner.image_to_ray(pixels)
    return origins + directions * distance


@pytest.mark.parametrize(
    ("changes", "pixel"),
    [
        ({}, [400.5, 250]),
        ({"principal_column": 100.0}, [400.5, 150]),
        ({"lever_arm": np.array([2.0, 1, 20])}, [380.5, 250]),
        ({"tilt_deg": np.degrees(np.arctan(0.2))}, [200.5, 200 + 5000 / np.hypot(100, 20)]),
        ({"mounting": from_angles(180, 0, 0)}, [400.5, 150]),
    ],
)
def test_agrees_with_plane_geometry(changes, pixel):
    assert level(**changes).ground_to_image(np.array([50.0, 5, 100])) == pytest.approx(pixel)


@pytest.mark.parametrize("tilt", TILTS)
def test_moms_round_trip_from_a_warm_start(tilt):
    scanner, random = moms(tilt), np.random.default_rng(0)
    pixels = random.uniform(0, [8000, 6000], (10000, 2))
    points = seen_at(scanner, pixels, MOMS_HEIGHT * random.uniform(1.0, 1.1, (10000, 1)))
    for start in (None, pixels[:, 0] + random.normal(0, 30, 10000)):
        sighting = scanner.locate(points, start)
        assert np.abs(sighting.pixels - pixels).max() < 1e-4
        assert 1 <= np.median(sighting.iterations) <= 3


def test_a_useless_start_costs_iterations_but_not_the_answer():
    scanner, points = airborne(), ground(100, 20, 3)
    cold = scanner.locate(points)
    warm = scanner.locate(points, [np.nan, -1e9, 1e9])
    np.testing.assert_allclose(warm.pixels, cold.pixels, atol=1e-5, equal_nan=False)
    assert (warm.iterations[1:] > cold.iterations[1:]).all()


def test_round_trip_with_a_mounting_and_unix_times():
    base = airborne(lever_arm=np.array([1.0, -2, 0.5]), mounting=from_angles(4, -3, 10))
    samples = base.trajectory
    trajectory = Trajectory(samples.times + 1.7e9, samples.positions, samples.rotations)
    scanner = dataclasses.replace(base, trajectory=trajectory, first_line_time=1.7e9 - 5)
    pixels = np.vstack([np.random.default_rng(0).uniform(0, 1000, (500, 2)), [0, 0], [1000, 1000]])
    assert np.abs(scanner.ground_to_image(seen_at(base, pixels, 1000)) - pixels).max() < 1e-3


def test_finds_points_along_a_full_circle():
    times = np.linspace(0, 60, 601)
    angle = np.radians(6 * times)
    positions = 500 * np.column_stack([np.sin(angle), -np.cos(angle), 0 * angle])
    trajectory = Trajectory(times, positions, [from_angles(6 * time, 0, 0) for time in times])
    scanner = LineScanner(trajectory, 0.0, 0.01, 400, 1000.0)
    pixels = np.random.default_rng(0).uniform(1, [6000, 400], (500, 2))
    assert np.abs(scanner.ground_to_image(seen_at(scanner, pixels, 300)) - pixels).max() < 1e-4


def test_a_sweep_that_reverses_gives_a_line_that_saw_the_point():
    times = np.linspace(0, 10, 301)
    rotations = [from_angles(0, 2 * np.sin(5 * time), 0) for time in times]
    trajectory = Trajectory(times, np.outer(times, [50, 0, 0]), rotations)
    scanner = LineScanner(trajectory, 0.0, 0.01, 1000, 2000.0)
    points = np.random.default_rng(0).uniform([50, -200, 990], [450, 200, 1000], (5000, 3))
    origins, directions = scanner.image_to_ray(scanner.ground_to_image(points))
    assert np.linalg.norm(np.cross(points - origins, directions), axis=1).max() < 1e-3


@pytest.mark.parametrize(
    "point",
    [
        [9, 0, 100],  # before line 0
        [61, 0, 100],  # after the last line
        [50, 21, 100],
        [50, -21, 100],
        [50, 0, -100],  # behind the scanner
        [50, 0, 0],
        [np.nan, 0, 100],
        [np.inf, 0, 100],
    ],
)
@pytest.mark.parametrize("start", [None, 300.0])
def test_is_nan_outside_the_strip(point, start):
    points = np.array([point], float)
    assert np.isnan(level(lines=500).locate(points, start).pixels).all()
    assert np.isnan(level(lines=500).partials(points)).all()


def test_is_nan_where_the_trajectory_does_not_reach():
    assert np.isnan(level().ground_to_image(np.array([[101.0, 0, 100]]))).all()
    assert np.isnan(level().image_to_ray(np.array([[902.0, 0], [-1, 0]]))).all()
    assert np.isnan(airborne(first_line_time=99.0).ground_to_image(SITE.origin)).all()


def test_a_hovering_scanner_sees_nothing():
    hover = Trajectory([0, 1], np.zeros((2, 3)), [np.eye(3)] * 2)
    sighting = LineScanner(hover, 0, 0.01, 9, 9).locate(np.array([[0.0, 0, 9], [1, 0, 9]]), 50)
    assert np.isnan(sighting.pixels).all()


def test_partials_match_differences():
    scanner, points = airborne(tilt_deg=3.0), ground(100, 20, 200)
    differences = [
        scanner.ground_to_image(points + nudge) - scanner.ground_to_image(points - nudge)
        for nudge in np.eye(3) * 0.05
    ]
    assert np.abs(scanner.partials(points) - np.stack(differences, axis=-1) / 0.1).max() < 1e-3


def test_refuses_sizes_that_are_not_positive():
    with pytest.raises(ValueError, match="positive"):
        airborne(line_period=0.0)
