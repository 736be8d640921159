import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rangefeed.codecs import klv, st1002, st1202
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.fields import TEXT
from rangefeed.compiled import kernel

FLOAT_AT = kernel(klv.float_at)


@pytest.mark.parametrize(("key", "published"), [(st1002.KEY, 41152), (st1202.KEY, 40498)])
def test_crc_of_a_key_is_the_one_that_the_standard_prints(key, published):
    assert klv.crc(key) == published


@pytest.mark.parametrize(
    ("data", "length"), [("00", 0), ("7f", 127), ("8180", 128), ("83010000", 65536)]
)
def test_lengths(data, length):
    assert klv.read_length(bytes.fromhex(data), 0) == (length, len(data) // 2)
    assert klv.encode_length(length).hex() == data


def test_a_length_may_be_longer_than_it_needs():
    assert klv.read_length(bytes.fromhex("8400000005"), 0) == (5, 5)


@pytest.mark.parametrize("data", ["", "80", "8201", "89" + "00" * 9])
def test_bad_lengths(data):
    with pytest.raises(DecodeError):
        klv.read_length(bytes.fromhex(data), 0)


def test_oid_bytes():
    assert klv.read_oid(bytes.fromhex("818c6d")) == (18029, 3)
    with pytest.raises(DecodeError):
        klv.read_oid(b"\x81" * 100)


@given(st.lists(st.tuples(st.integers(0, 2**63 - 1), st.binary(max_size=300))))
def test_local_sets_round_trip(items):
    data = b"".join(klv.encode_item(tag, value) for tag, value in items)
    assert [(tag, bytes(value)) for tag, value in klv.local_items(data)] == items


@pytest.mark.parametrize("value", ["BE00", "BFC00000", "BFF8000000000000"])
def test_floats_of_three_sizes(value):
    assert klv.read_float(bytes.fromhex(value)) == -1.5


def test_the_empty_text_is_one_null():
    assert (TEXT.write(""), TEXT.read(b"\0")) == (b"\0", "")


@given(st.sampled_from([2, 4, 8]).flatmap(lambda size: st.binary(min_size=size, max_size=size)))
@example(b"\x00\x01")  # the least that is not zero
@example(b"\xfc\x00")
@example(b"\x7f\xef" + b"\xff" * 6)
@example(b"\x80" + bytes(6) + b"\x01")
def test_kernels_read_a_float_as_struct_does(value):
    found = FLOAT_AT(np.frombuffer(b"x" + value, np.uint8), 1, len(value))
    assert repr(found) == repr(klv.read_float(value))
