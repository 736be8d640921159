import numpy as np
import pytest
from stanag4609.st1202 import decode_generalized_transformation

from rangefeed.codecs import st1202
from rangefeed.codecs.faults import DecodeError


def test_absent_coefficients_are_zero_and_zeros_are_the_identity():
    np.testing.assert_array_equal(st1202.decode(bytes.fromhex("0a0101 0b0102")).matrix, np.eye(3))


def test_literal_set():
    sent = st1202.decode(bytes.fromhex("0104bf800000 03084024000000000000 08043a83126f 0b0102"))
    np.testing.assert_allclose(sent.matrix, [[2, 0, 10], [0, 1, 0], [0, 0.001, 1]], rtol=1e-6)
    assert sent.kind == st1202.TransformationType.CHILD_PARENT


def test_stanag4609_maps_points_as_we_do():
    matrix = np.array([[2.5, 0.1, 30], [-0.2, 3, 12], [1e-4, -2e-4, 1]])
    theirs = decode_generalized_transformation(
        st1202.encode(st1202.Transformation.from_matrix(matrix))
    )
    x, y, w = matrix @ [17, 40, 1]
    assert theirs.transform(17, 40) == pytest.approx((x / w, y / w))


def test_a_coefficient_must_be_finite():
    with pytest.raises(DecodeError):
        st1202.decode(bytes.fromhex("01047fc00000"))
