"""Distance, bearing and height difference, against pyproj and against drawn errors."""

from dataclasses import replace

import numpy as np
import pytest
from pyproj import Geod
from scipy.spatial.transform import Rotation

from rangefeed.geometry import geodesy, separation
from rangefeed.geometry.range_camera import RangeCamera
from rangefeed.simulator.flight import Flight

CAMERA = Flight().camera(Flight().pose(3.0))
SIGMAS = np.array([3, 2, 4, 2e-3, 1e-3, 3e-3])
SEEN_BY = RangeCamera(CAMERA, np.eye(3), None, np.diag(SIGMAS**2))
POINTS = [((60.0, 100.0), 760.0, 0.3), ((300.0, 400.0), 640.0, 0.2)]
FIGURES = ("distance", "level_distance", "bearing", "height_difference")


def located_pixels(seen_by=SEEN_BY):
    return [seen_by.locate_pixel(np.array(pixel), *rest, False) for pixel, *rest in POINTS]


def test_the_figures_are_those_on_the_ellipsoid():
    first, second = located_pixels()
    (lat1, lon1, low), (lat2, lon2, high) = (geodesy.to_geodetic(s.ecef) for s in (first, second))
    bearing, _, metres = Geod(ellps="WGS84").inv(lon1, lat1, lon2, lat2)
    found = separation.between(first, second, True)
    assert found.bearing.value == pytest.approx(bearing % 360, abs=1e-3)
    assert found.level_distance.value == pytest.approx(metres, rel=2e-4)
    assert found.height_difference.value == pytest.approx(high - low)
    assert found.distance.value == pytest.approx(np.hypot(metres, high - low), rel=2e-4)


@pytest.mark.parametrize("shares_pose", [True, False])
def test_nine_errors_in_ten_are_within_those_stated(shares_pose):
    random, stated = np.random.default_rng(1), separation.between(*located_pixels(), shares_pose)
    misses = []
    for _ in range(1500):
        drawn, errors = [], random.normal(0, SIGMAS, (2, 6))
        for (pixel, metres, sigma), error in zip(POINTS, errors[[0, 1 - shares_pose]], strict=True):
            turned = Rotation.from_rotvec(error[3:]).as_matrix() @ CAMERA.rotation
            camera = replace(CAMERA, position=CAMERA.position + error[:3], rotation=turned)
            seen_by = RangeCamera(camera, np.eye(3), None)
            drawn.append(
                seen_by.locate_pixel(np.array(pixel), random.normal(metres, sigma), None, False)
            )
        found = separation.between(*drawn, shares_pose)
        misses.append([getattr(found, n).value - getattr(stated, n).value for n in FIGURES])
    expected = [getattr(stated, name).error90 for name in FIGURES]
    assert np.quantile(np.abs(misses), 0.9, axis=0) == pytest.approx(expected, rel=0.07)


def test_one_place_twice_and_errors_that_have_no_bound():
    first, _ = located_pixels()
    found = separation.between(first, first, True)
    assert (found.distance.value, found.bearing) == (0, None)
    unbounded = located_pixels(replace(SEEN_BY, is_error_bounded=False))
    assert separation.between(*unbounded, True).distance.error90 is None
