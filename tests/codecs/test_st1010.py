from math import inf, nan

import numpy as np
import pytest
from hypothesis import given
from stanag4609 import st1010 as oracle

from rangefeed.codecs import st1010
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.st1010 import Covariance
from tests.support.fuzz import damaged

SPARSE = bytes.fromhex("03 B304 80 3F800000 40000000 40400000 200000")


def test_sparse_pack_describes_the_last_items():
    covariance = st1010.decode(SPARSE, [2, 13, 14, 5])
    assert covariance.tags == (13, 14, 5)
    assert covariance.matrix.tolist() == [[1, -1, 0], [-1, 4, 0], [0, 0, 9]]


def test_one_byte_parse_control_takes_the_parents_imap_bounds():
    covariance = st1010.decode(bytes.fromhex("02 21 0040 4000 60"), [1, 7], {1: 650, 7: 0.2})
    assert covariance == Covariance((1, 7), (2.0, 0.125), (0.5,))


@pytest.mark.parametrize("correlations", [(), (0.5, -0.25, 0.125), (0.0, 0.5, 0.0)])
def test_agrees_with_stanag4609(correlations):
    covariance = Covariance((1, 2, 3), (1.5, 2.5, 0.25), correlations)
    theirs = oracle.decode_sdcc_flp(st1010.encode(covariance))
    assert theirs.standard_deviations == covariance.sigmas
    assert tuple(rho or 0 for rho in theirs.correlation_coefficients) == correlations
    assert st1010.decode(oracle.encode_sdcc_flp(theirs), [1, 2, 3]) == covariance


@pytest.mark.parametrize(
    "value",
    ["04 8004", "01 8004 BF800000", "01 8012 0001", "FFFF7F 8004", "00"],
)
def test_refuses(value):
    with pytest.raises(DecodeError):
        st1010.decode(bytes.fromhex(value), [1, 2, 3])


def test_impossible_correlations_are_not_usable():
    assert Covariance((1, 2, 3), (1, 1, 1), (0.9, 0.9, 0.9)).is_usable
    assert not Covariance((1, 2, 3), (1, 1, 1), (0.9, 0.9, -0.9)).is_usable
    assert not Covariance((1, 2), (), (0.5,)).is_usable


@given(damaged(SPARSE))
def test_damage_raises_only_decode_error(data):
    try:
        covariance = st1010.decode(data, range(9))
    except DecodeError:
        return
    if covariance.is_usable:
        assert (np.isfinite(covariance.matrix.diagonal()) == np.isfinite(covariance.sigmas)).all()


@pytest.mark.parametrize(
    ("control_and_sigma", "sigma"),
    [
        ("8002 3E00", 1.5),
        ("8004 00000000", nan),
        ("8004 7FC00000", nan),
        ("8004 7F800000", inf),
        ("8004 7F000000", inf),
        ("8012 0000", nan),
        ("8012 D000", nan),
        ("8012 E000", nan),
        ("8012 E100", inf),
        ("8012 C800", inf),
    ],
)
def test_a_sigma_is_a_number_or_unknown_or_too_large(control_and_sigma, sigma):
    covariance = st1010.decode(bytes.fromhex("01" + control_and_sigma), [1], {1: 650})
    np.testing.assert_equal(covariance.sigmas, (sigma,))
    assert covariance.is_usable
    np.testing.assert_equal(st1010.decode(st1010.encode(covariance), [1]).sigmas, (sigma,))


@pytest.mark.parametrize(("code", "rho"), [("E0", -1), ("E1", 1), ("D0", 0), ("80", 1)])
def test_special_correlations(code, rho):
    assert st1010.decode(bytes.fromhex("02 9102 3C00 3C00" + code), [1, 2]).correlations == (rho,)


@pytest.mark.parametrize("sigma", [nan, inf])
def test_a_sigma_that_is_no_number_leaves_the_rest(sigma):
    covariance = Covariance((1, 2, 3), (2, 1, sigma), (0.9, 0.9, -0.9))
    assert covariance.is_usable
    np.testing.assert_equal(covariance.matrix, [[4, 1.8, 0], [1.8, 1, 0], [0, 0, sigma]])
