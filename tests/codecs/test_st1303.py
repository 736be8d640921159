import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from stanag4609.st1303 import MDAPElementType, decode_mdap

from rangefeed.codecs import klv, st1303
from rangefeed.codecs.faults import DecodeError, Reason
from rangefeed.codecs.limits import Limits

SHAPES = array_shapes(max_dims=3, max_side=5)


def theirs(data, kind=MDAPElementType.UNSIGNED_INTEGER):
    return list(decode_mdap(klv.encode_value(data), element_type=kind).materialize())


@pytest.mark.parametrize(
    ("data", "values"),
    [
        ("02 01 02 04 01 3fc00000 c0000000", [[1.5, -2]]),
        ("01 03 01 02 00000000 42c80000 00 32 d0", [0, 50, np.nan]),
        ("02 03 03 01 03 aa 80", [[1, 0, 1], [0, 1, 0], [1, 0, 1]]),
        ("01 03 01 04 8100 00 05 8200", [128, 133, 384]),
        (
            "02 02 03 04 05 3f800000 40000000 00 01 02 02 40400000 01 02 01 01",
            [[1, 2, 2], [1, 2, 3]],
        ),
        ("02 01 02 00 01", [[np.nan, np.nan]]),
    ],
    ids=["natural", "imap", "bits", "oid", "run-length", "no data"],
)
@pytest.mark.parametrize("wrap", [bytes, klv.encode_value], ids=["direct", "inner length"])
def test_literal_arrays(data, values, wrap):
    np.testing.assert_array_equal(st1303.parse(wrap(bytes.fromhex(data))).floats(), values)


@given(st.data(), st.integers(1, 8))
def test_natural_integers_of_every_length(data, size):
    values = data.draw(arrays(np.uint64, SHAPES, elements=st.integers(0, 256**size - 1)))
    encoded = st1303.encode_integers(values, size)
    np.testing.assert_array_equal(st1303.parse(encoded).integers(), values)
    assert theirs(encoded) == values.ravel().tolist()


@given(arrays(float, SHAPES, elements=st.floats(-40, 85)), st.integers(1, 8))
def test_imap_of_every_length(values, size):
    encoded = st1303.encode_imap(values, -40.5, 85.25, size)
    decoded = st1303.parse(encoded).floats()
    np.testing.assert_allclose(decoded, values, atol=2.0 ** (8 - 8 * size) + 1e-13, rtol=0)
    np.testing.assert_allclose(decoded.ravel(), theirs(encoded), atol=1e-12)


@given(arrays(bool, SHAPES))
def test_bits(values):
    encoded = st1303.encode_bits(values)
    np.testing.assert_array_equal(st1303.parse(encoded).integers(), values)
    assert theirs(encoded) == values.ravel().tolist()


@given(arrays(np.uint64, SHAPES, elements=st.integers(0, 2**62)))
def test_oids(values):
    encoded = st1303.encode_oids(values)
    np.testing.assert_array_equal(st1303.parse(encoded).integers(), values)
    assert theirs(encoded) == values.ravel().tolist()


def test_later_patches_cover_earlier_ones():
    patches = [(b"\x02", (0, 0), (3, 2)), (b"\x03", (1, 1), (1, 3))]
    encoded = st1303.encode_patches((3, 4), b"\x09", patches)
    expected = [2, 2, 9, 9, 2, 3, 3, 3, 2, 2, 9, 9]
    assert st1303.parse(encoded).integers().ravel().tolist() == theirs(encoded) == expected


def test_an_array_of_no_numbers_may_have_any_bounds():
    header = bytes.fromhex("0102 0102") + struct.pack(">dd", np.inf, -np.inf)
    assert np.isnan(st1303.parse(header + b"\xd0\xd0").floats()).all()
    with pytest.raises(DecodeError):
        st1303.parse(header + b"\xd0\x01")


@pytest.mark.parametrize(
    "data",
    [
        "",
        "00",
        "01 00 04 01",
        "01 01 04 01 00",
        "01 01 04 09 00000000",
        "01 01 01 02 000000",
        "01 02 01 04 00 01",
        "01 02 01 05 00 01 01 02",
    ],
)
def test_malformed_arrays(data):
    with pytest.raises(DecodeError):
        st1303.parse(bytes.fromhex(data))


@pytest.mark.parametrize(
    "data",
    [
        st1303.encode_patches((2**31, 2**31), bytes(4), []),
        st1303.encode_patches((100, 100), bytes(4), [(bytes(4), (0, 0), (1, 1))] * 101),
        st1303.encode_patches((100, 100), bytes(4), [(bytes(4), (0, 0), (100, 100))] * 17),
    ],
    ids=["elements", "patches", "painted area"],
)
def test_limits(data):
    with pytest.raises(DecodeError) as error:
        st1303.parse(data, Limits(patches=100))
    assert error.value.fault.reason is Reason.LIMIT


@given(st.integers(1, 4), st.integers(0, 9), st.integers(0, 6), st.binary(max_size=40))
def test_whatever_parses_can_be_read(side, size, algorithm, body):
    with contextlib.suppress(DecodeError):
        array = st1303.parse(bytes([1, side, size, algorithm]) + body)
        assert (array.floats() if array.holds_floats else array.integers()).shape == (side,)


def test_the_standards_figures_8_9_and_12():
    plain = st1303.parse(bytes.fromhex("02 03 03 01 04 00  0C36 825E 0290 0000 7F81 0001"))
    assert plain.integers().tolist() == [[12, 54, 350], [2, 2048, 0], [127, 128, 1]]
    biased = st1303.parse(bytes.fromhex("01 05 01 04 8102  0028 190D 3C"))
    assert biased.integers().tolist() == [130, 170, 155, 143, 190]
    patches = "0678 00000403  0000 00050405  FC09 04000603  03D2 04050305  04EC 07050305"
    runs = st1303.parse(bytes.fromhex("02 0A 0A 02 05 FA70" + patches)).integers()
    corners = runs.astype(np.int16)[np.ix_([3, 4, 7], [2, 3, 5])]
    assert corners.tolist() == [[1656, -1424, 0], [-1015, -1424, 978], [-1015, -1424, 1260]]
