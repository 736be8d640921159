import numpy as np
from numpy.testing import assert_allclose
from pyproj import Transformer

from rangefeed.geometry import geodesy

CHANCE = np.random.default_rng(0)
PLACES = np.vstack(
    [
        CHANCE.uniform((-90, -180, -2000), (90, 180, 40_000), (500, 3)),
        CHANCE.uniform((-90, -180, 2e5), (90, 180, 4e7), (100, 3)),
        [(90, 0, 10), (-90, 0, 10), (0, 0, 0), (0, 180, 0)],
    ]
)
TO_ECEF = Transformer.from_pipeline("+proj=cart +ellps=WGS84")
ECEF = np.transpose(TO_ECEF.transform(PLACES[:, 1], PLACES[:, 0], PLACES[:, 2]))


def test_to_ecef_agrees_with_proj_for_arrays_and_single_points():
    for found in geodesy.to_ecef(*PLACES.T), [geodesy.to_ecef(*p) for p in PLACES.tolist()]:
        assert_allclose(found, ECEF, rtol=0, atol=1e-6)


def test_to_geodetic_undoes_proj_for_arrays_and_single_points():
    for found in geodesy.to_geodetic(ECEF), np.array([geodesy.to_geodetic(p) for p in ECEF]):
        assert_allclose(found[:, :2], PLACES[:, :2], rtol=0, atol=1e-11)
        assert_allclose(found[:, 2], PLACES[:, 2], rtol=0, atol=1e-6)


def test_what_is_no_place_gives_no_height():
    for bad in np.nan, np.inf:
        assert not np.isfinite(geodesy.to_geodetic(np.array([bad, 1e6, 1e6]))[2])
