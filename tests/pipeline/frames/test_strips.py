import numpy as np
import pytest

from rangefeed.codecs import st1002, st1002_section, st1303
from rangefeed.codecs.limits import DEFAULT_LIMITS
from rangefeed.pipeline.frames import strips

VALUES = np.random.default_rng(0).uniform(-16, 16, (5, 70))
VALUES[0, :3] = np.nan, 16, -16  # the greatest has the one code with its top bit set


def imap(length, bound=16):
    return st1303.encode_imap(VALUES, -bound, bound, length)


def section(ranges, plane=(), sigma=b""):
    return st1002_section.decode(
        st1002.encode_section((1, 1), ranges, sigma, plane), DEFAULT_LIMITS, []
    )


def render(only, shape=(5, 70)):
    return strips.render([(slice(0, 5), only)], shape, False, only.has_sigma, False)


@pytest.mark.parametrize("length", range(1, 7))
@pytest.mark.parametrize("plane", [(0.0, 0.0, 0.0), (0.3, -0.7, 900.1), (0.0, 1e5, -35e5)])
@pytest.mark.parametrize("vertical", [False, True])
def test_codes_and_plane_land_in_their_place(length, plane, vertical):
    array, size = st1303.parse(imap(length)), VALUES.shape[vertical]
    places = [(slice(0, size), None), (slice(size, 2 * size), section(imap(length), plane))]
    i, j = np.indices(VALUES.shape) + 1
    exact = array.floats() + plane[0] * i + plane[1] * j + plane[2]
    expected = np.concatenate([exact * np.nan, exact], axis=int(vertical))
    found, _ = strips.render(places, expected.shape, vertical, False, False)
    np.testing.assert_allclose(found, expected, rtol=2**-24, atol=array.imap.step / 5 + 1e-9)


@pytest.mark.parametrize("c", [1e39, np.inf, np.nan])
def test_what_float32_cannot_hold_is_no_value(c):
    assert np.isnan(render(section(imap(2), (0.0, 0.0, c)))[0]).all()


@pytest.mark.parametrize("shape", [(4, 70), (5, 69)])
def test_a_strip_is_never_written_outside_its_frame(shape):
    with pytest.raises(ValueError, match="does not fit"):
        render(section(imap(2)), shape)


@pytest.mark.parametrize("sigma", [imap(2), imap(5), st1303.encode_floats(VALUES)], ids=len)
def test_a_sigma_below_zero_is_no_value(sigma):
    expected = np.where(VALUES < 0, np.nan, VALUES)
    np.testing.assert_allclose(render(section(imap(2), sigma=sigma))[1], expected, atol=1e-3)


def test_the_finest_step_is_known_only_if_every_strip_has_one():
    def finest(*arrays):
        return strips.finest_step(section(imap(2), sigma=array).sigma_step for array in arrays)

    assert finest(imap(2, 64), b"", imap(2), imap(1)) == 32 / 2**15
    assert finest(imap(2), st1303.encode_floats(VALUES)) is None
    assert finest(b"") is None
