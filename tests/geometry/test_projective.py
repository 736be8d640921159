import numpy as np

from rangefeed.geometry import projective
from rangefeed.geometry.projective import Grid

HOMOGRAPHY = np.array([[3.1, 0.4, 20], [-0.3, 2.8, 35], [4e-4, -7e-4, 1]])


def test_forwards_follows_the_standards_equations_and_the_inverse_undoes_it():
    w = 4e-4 * 10 - 7e-4 * 30 + 1
    mapped = projective.apply(HOMOGRAPHY, np.array([10.0, 30.0]))
    np.testing.assert_allclose(mapped, [(31 + 12 + 20) / w, (-3 + 84 + 35) / w])
    np.testing.assert_allclose(projective.apply(np.linalg.inv(HOMOGRAPHY), mapped), [10, 30])


def test_each_cell_holds_the_pixel_under_its_centre_and_nothing_is_blended():
    image = np.random.default_rng(0).uniform(500, 900, (40, 50)).astype(np.float32)
    image[10:20, 10:20] = np.nan
    grid = Grid.covering(projective.corners(HOMOGRAPHY, image.shape), None, image.size, 2, 10**6)
    (warped,) = projective.resample([image], HOMOGRAPHY, grid)

    in_parent = np.array(grid.offset) + grid.scale * projective.pixel_centres(grid.shape)
    in_child = projective.apply(np.linalg.inv(HOMOGRAPHY), in_parent)
    rows, columns = np.moveaxis(np.floor(in_child).astype(int).clip(-1, image.shape) + 1, -1, 0)
    expected = np.pad(image, 1, constant_values=np.nan)[rows, columns]
    clear_of_an_edge = (np.abs(in_child - in_child.round()) > 1e-3).all(axis=-1)
    np.testing.assert_array_equal(warped[clear_of_an_edge], expected[clear_of_an_edge])
    assert np.isin(warped[np.isfinite(warped)], image).all()
