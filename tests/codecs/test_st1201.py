import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stanag4609.imap import IMAPB

from rangefeed.codecs import st1201
from rangefeed.codecs.faults import DecodeError


@pytest.mark.parametrize(
    ("value", "bounds", "code"),
    [
        (0.0, (-900, 19000), "038400"),
        (10.0, (-900, 19000), "038e00"),
        (-900.0, (-900, 19000), "000000"),
        (0.5, (0.1, 0.9), "3333"),
        (1.0, (0, 1), "80"),  # a span that is a power of two reaches the top code
    ],
)
def test_known_codes(value, bounds, code):
    assert st1201.encode(value, *bounds, len(code) // 2).hex() == code
    assert st1201.decode(bytes.fromhex(code), *bounds) == pytest.approx(value, abs=1e-4)


def test_zero_is_exact_between_awkward_bounds():
    assert st1201.decode(st1201.encode(0.0, -9.9, 110.0, 3), -9.9, 110.0) == 0.0


@pytest.mark.parametrize("first", [0xC8, 0xD0, 0xD8, 0xE0, 0xE1, 0xE8, 0xF0, 0xF8])
@pytest.mark.parametrize("length", range(1, 9))
def test_special_codes_are_no_value(first, length):
    assert math.isnan(st1201.decode(bytes([first]).ljust(length, b"\0"), 0, 100))


def test_equal_bounds_give_that_value():
    assert st1201.decode(b"\x00\x00", 812.5, 812.5) == 812.5


@pytest.mark.parametrize("bounds", [(1, 0), (0, math.inf), (math.nan, 1), (-1e308, 1e308)])
def test_bad_bounds(bounds):
    with pytest.raises(DecodeError):
        st1201.decode(b"\x00", *bounds)


def test_a_value_outside_its_bounds_is_not_written():
    with pytest.raises(ValueError, match="outside"):
        st1201.encode(300, 0, 100, 2)


@pytest.mark.parametrize(
    ("span", "precision", "length"),
    [(545, 1, 2), (76, 1, 1), (128, 1, 1), (129, 1, 2), (19900, 0.5, 3)],
)
def test_length_from_precision(span, precision, length):
    assert st1201.length_for(0, span, precision) == length


@given(st.floats(-1e5, 1e5), st.floats(1e-2, 1e5), st.floats(1e-6, 10))
def test_the_chosen_length_is_the_shortest_that_holds_the_precision(low, span, precision):
    length = st1201.length_for(low, low + span, precision)
    assert st1201.Imap.between(low, low + span, length).step <= precision
    assert length == 1 or st1201.Imap.between(low, low + span, length - 1).step > precision


@given(st.floats(-1e4, 1e4), st.floats(0.01, 1e4), st.integers(1, 8), st.floats(0, 1))
def test_agrees_with_stanag4609(low, span, length, share):
    theirs = IMAPB(low, low + span, length)
    data = theirs.encode(min(low + span * share, low + span))
    np.testing.assert_allclose(st1201.decode(data, low, low + span), theirs.decode(data), atol=1e-9)


@pytest.mark.parametrize(
    ("code", "unbounded", "clamped"),
    [
        ("09E667", 0, 0),
        ("D00000", np.nan, np.nan),
        ("E20000", np.nan, np.nan),
        ("C80000", np.inf, 110),
        ("E80000", -np.inf, -9.9),
        ("E00000", -np.inf, -9.9),
        ("E10000", np.inf, 110),
    ],
)
def test_codes_beyond_the_bounds_of_the_standards_test_3(code, unbounded, clamped):
    value = bytes.fromhex(code)
    np.testing.assert_equal(st1201.decode_unbounded(value, -9.9, 110), unbounded)
    np.testing.assert_equal(st1201.decode_clamped(value, -9.9, 110), clamped)
    codes = np.array([int(code, 16)], np.uint32)
    np.testing.assert_equal(st1201.decode_all_clamped(codes, -9.9, 110, 3), [clamped])


@pytest.mark.parametrize(
    ("number", "bounds", "code", "back"),
    [
        (10, (-900, 19000), "038E00", 10),
        (0.5, (0.1, 0.9), "3333", 0.499993896484375),
        (10.1, (0, 100), "0A199999", 10.09999996),
        (-9.9, (-9.9, 110), "000000", -9.90001),
        (110, (-9.9, 110), "77E667", 110),
    ],
)
def test_the_standards_appendix(number, bounds, code, back):
    value = bytes.fromhex(code)
    assert st1201.encode(number, *bounds, len(value)) == value
    assert st1201.decode(value, *bounds) == pytest.approx(back, abs=1e-6)
