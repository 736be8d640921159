import numpy as np
import pytest
from numpy.testing import assert_allclose

from rangefeed.geometry import cloud, geodesy
from tests.support.cameras import LENS, camera_looking

SHAPE = (300, 250)
WARP = np.array([[0.7, 0.05, 3], [-0.04, 1.2, 9], [1e-4, -2e-4, 1]])


def ranges():
    image = np.random.default_rng(0).uniform(1500, 2500, SHAPE).astype(np.float32)
    image[5, 7] = np.nan
    return image


def as_ecef(found):
    axes = geodesy.enu_to_ecef(*found.origin[:2])
    return geodesy.to_ecef(*found.origin) + found.points @ axes.T


@pytest.mark.parametrize("lens", [None, LENS])
@pytest.mark.parametrize("is_depth", [False, True])
def test_points_project_back_to_their_pixels_at_their_ranges(lens, is_depth):
    camera, image = camera_looking(lens=lens), ranges()
    points = cloud.to_ecef(image, WARP, camera, is_depth=is_depth)
    offsets = points - camera.position
    measured = offsets @ camera.rotation[:, 0] if is_depth else np.linalg.norm(offsets, axis=-1)
    assert_allclose(measured, image, atol=1e-6)
    row, column, weight = WARP @ (299.5, 10.5, 1)
    assert_allclose(camera.ground_to_image(points[299, 10]), (row / weight, column / weight))

    for origin, warp in ((None, WARP), ((48.01, 11.02, 400.0), -3 * WARP)):
        found = cloud.to_enu(image, warp, camera, is_depth=is_depth, origin=origin)
        assert found.points.dtype == np.float32
        assert found.origin == pytest.approx(origin or (48, 11, 0))
        assert_allclose(as_ecef(found), points, rtol=0, atol=2e-3)


def test_pixels_beyond_the_horizon_of_the_homography_have_no_point():
    warp = np.array([[1, 0, 0], [0, 1, 0], [-1 / 200, 0, 1]])
    fast = cloud.to_enu(ranges(), warp, camera_looking(), is_depth=False).points
    exact = cloud.to_ecef(ranges(), warp, camera_looking(), is_depth=False)
    assert (np.isnan(fast) == np.isnan(exact)).all()
    assert np.isnan(fast[200:]).all()
    assert np.isfinite(fast[6:200]).all()
