import numpy as np
import pytest

from rangefeed.codecs import st1303
from rangefeed.pipeline.frames import strips

VALUES = np.random.default_rng(0).uniform(-16, 16, (5, 70))
VALUES[0, :3] = np.nan, 16, -16  # the greatest has the one code with its top bit set


def imap(length, bound=16):
    return st1303.parse(st1303.encode_imap(VALUES, -bound, bound, length))


@pytest.mark.parametrize("length", range(1, 7))
@pytest.mark.parametrize("plane", [(0.0, 0.0, 0.0), (0.3, -0.7, 900.1), (0.0, 1e5, -35e5)])
@pytest.mark.parametrize("vertical", [False, True])
def test_codes_and_plane_land_in_their_place(length, plane, vertical):
    array, size = imap(length), VALUES.shape[vertical]
    places = [(slice(0, size), None, plane), (slice(size, 2 * size), array, plane)]
    i, j = np.indices(VALUES.shape) + 1
    exact = array.floats() + plane[0] * i + plane[1] * j + plane[2]
    expected = np.concatenate([exact * np.nan, exact], axis=int(vertical))
    found = strips.render(places, expected.shape, vertical)
    np.testing.assert_allclose(found, expected, rtol=2**-24, atol=array.imap.step / 5 + 1e-9)


@pytest.mark.parametrize("c", [1e39, np.inf, np.nan])
def test_what_float32_cannot_hold_is_no_value(c):
    assert np.isnan(strips.render([(slice(0, 5), imap(2), (0.0, 0.0, c))], (5, 70), False)).all()


@pytest.mark.parametrize("shape", [(4, 70), (5, 69)])
def test_a_strip_is_never_written_outside_its_frame(shape):
    with pytest.raises(ValueError, match="does not fit"):
        strips.render([(slice(0, 5), imap(2), strips.NO_PLANE)], shape, False)


def test_the_finest_step_is_known_only_if_every_strip_has_one():
    def finest(*arrays):
        return strips.finest_step([(slice(0, 5), array, strips.NO_PLANE) for array in arrays])

    assert finest(imap(2, 64), None, imap(2), imap(1)) == 32 / 2**15
    assert finest(imap(2), st1303.parse(st1303.encode_floats(VALUES))) is None
    assert finest(None) is None
