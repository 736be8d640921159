import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rangefeed.geometry import cloud, geodesy
from rangefeed.geometry.accuracy import Accuracy, circular_error, propagate
from tests.support.cameras import camera_looking


def test_circular_error_at_both_closed_forms():
    assert circular_error(2, 2) == pytest.approx(2 * math.sqrt(-2 * math.log(0.1)), rel=1e-12)
    assert circular_error(1, 0) == pytest.approx(1.6448536269514722, rel=1e-9)
    assert circular_error(0, 0) == 0


def test_ellipse_points_along_the_largest_error():
    along = np.array([math.sin(math.radians(120)), math.cos(math.radians(120)), 0])
    found = Accuracy.from_covariance(8 * np.outer(along, along) + np.eye(3))
    assert (found.semi_major, found.semi_minor, found.azimuth) == pytest.approx((3, 1, 120))


@pytest.mark.parametrize("is_depth", [False, True])
def test_agrees_with_monte_carlo(is_depth):
    rng, count, sigma = np.random.default_rng(1), 200_000, 6.0
    camera, pixel = camera_looking(), (10.0, 300.0)
    root = rng.normal(size=(6, 6)) * np.repeat([1.0, 5e-4], 3)[:, None]
    point = cloud.locate(camera, pixel, 2000.0, is_depth=is_depth)
    found = propagate(camera, point, sigma, root @ root.T, is_depth=is_depth)

    errors = rng.normal(size=(count, 6)) @ root.T
    noisy = camera.position + (point - camera.position) * rng.normal(1, sigma / 2000, (count, 1))
    turned = Rotation.from_rotvec(errors[:, 3:]).apply(noisy - camera.position)
    misses = camera.position + errors[:, :3] + turned - point
    misses = misses @ geodesy.enu_to_ecef(*geodesy.to_geodetic(point)[:2])
    assert found.semi_major > 1.5 * found.semi_minor
    assert_allclose(np.cov(misses.T), found.covariance, atol=0.01 * found.semi_major**2)
    assert np.quantile(np.hypot(*misses.T[:2]), 0.9) == pytest.approx(found.ce90, rel=0.01)
    assert np.quantile(np.abs(misses[:, 2]), 0.9) == pytest.approx(found.le90, rel=0.01)


def test_only_known_terms_count():
    camera = camera_looking(pitch=-90)
    below = geodesy.to_ecef(48, 11, 0)
    assert propagate(camera, below, math.nan, None) is None
    found = propagate(camera, below, 2.0, None)
    assert (found.ce90, found.le90) == pytest.approx((0, 3.2897), abs=1e-4)
