import numpy as np
import pytest

from rangefeed.geometry import plane
from rangefeed.pipeline.frames.encoder import Encoding, encode_frame
from tests.support.streams import T0, run


def test_fit_is_the_masked_least_squares_of_equation_8():
    random = np.random.default_rng(8)
    ranges = random.normal(2000, 30, (17, 23))
    ranges[random.random(ranges.shape) < 0.4] = np.nan
    i, j = np.nonzero(~np.isnan(ranges))
    expected = np.linalg.lstsq(np.c_[i + 1, j + 1, np.ones(len(i))], ranges[i, j])[0]
    np.testing.assert_allclose(plane.fit(ranges), expected, rtol=1e-9)


DEGENERATE = {
    "flat": np.full((4, 5), 812.5),
    "one row": np.array([[10.0, 12, 14]]),
    "one column": np.array([[10.0], [12], [14]]),
    "one pixel": np.array([[np.nan, 7.0], [np.nan, np.nan]]),
    "diagonal": np.where(np.eye(3), [1.0, 2, 3], np.nan),
    "all NaN": np.full((3, 3), np.nan),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_sections_that_leave_the_plane_open(name):
    ranges = DEGENERATE[name]
    np.testing.assert_allclose(plane.subtract(ranges, plane.fit(ranges)), ranges * 0, atol=1e-9)
    (frame,) = run(encode_frame(T0, ranges, ranges * 0, Encoding(strips=1))).frames
    np.testing.assert_allclose(frame.range, ranges, atol=0.01)


def test_the_standards_example_saves_nearly_half():
    """1,024 ranges at 1 m precision span 545 m, and about 76 m once the line is taken away."""
    steps = np.linspace(0, 1, 1024)[None]
    ranges = 1000 + 545 * steps + 38 * np.sin(steps * 40 * np.pi) * (abs(steps - 0.5) < 0.4)
    assert np.ptp(ranges) == pytest.approx(545, abs=1)
    plain, fitted = (
        encode_frame(T0, ranges, None, Encoding(1, planar_fit=fit, range_precision_m=1))[0]
        for fit in (False, True)
    )
    assert 0.46 < 1 - len(fitted) / len(plain) < 0.5
    assert np.abs(run(fitted).frames[0].range - ranges).max() <= 1
