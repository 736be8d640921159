"""Section packs, byte by byte."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rangefeed.codecs import st1002_section
from rangefeed.codecs.faults import DecodeError, Reason
from rangefeed.codecs.limits import Limits
from rangefeed.geometry import plane
from rangefeed.pipeline.frames import strips

NUMBERS = "01 01  01 02"
# 1 × 2 in one byte from 0 to 128, so that a code is a metre.
IMAP = "0F  02 01 02 01 02  00000000 43000000  05 D0"
PLANE = "02 3C00  04 40000000  08 4059000000000000"  # 1, 2 and 100


def decode(text):
    faults = []
    return st1002_section.decode(bytes.fromhex(text), Limits(pixels=100), faults), faults


def rendered(section):
    whole = [(slice(0, section.shape[0]), section)]
    return strips.render(whole, section.shape, False, section.has_sigma, False)


def test_a_pack_by_its_bytes():
    section, faults = decode(NUMBERS + IMAP + IMAP + PLANE)
    assert (section.number, section.range_step, faults) == ((1, 2), 1, [])
    np.testing.assert_array_equal(rendered(section), [[[108, np.nan]], [[5, np.nan]]])


def test_the_worked_example_in_the_modules_docstring():
    lines = st1002_section.__doc__.splitlines()
    section, faults = decode("".join(line.partition("|")[0] for line in lines if "|" in line))
    assert (len(section.pack), section.number, section.range_step) == (40, (1, 2), 1 / 64)
    residuals, sigmas, terms = st1002_section.parse_contents(section)
    assert (sigmas, terms, faults) == (None, (2, 0.5, 1000), [])
    np.testing.assert_array_equal(residuals.floats(), [[0.25, -0.5, 0.25], [0, 0, np.nan]])

    printed = np.loadtxt(line for line in lines if line.startswith("    100"))
    np.testing.assert_array_equal(rendered(section)[0], printed)
    assert plane.fit(printed) == pytest.approx(terms)  # it is the least-squares plane, too


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (NUMBERS, "lacks"),
        (NUMBERS + "10 02", "runs past"),
        (NUMBERS + "88 FFFFFFFFFFFFFFFF 02", "runs past"),  # negative, as a signed integer
        (NUMBERS + "88 7FFFFFFFFFFFFFFF 02", "runs past"),  # whose end would wrap
        ("01 81  01 01" + IMAP, "number"),
        (NUMBERS + IMAP + "00  03 000000", "3 bytes"),
        (NUMBERS + "04 01 01 00 02", "1 dimensions"),
        (NUMBERS + "06 02 01 01 01 02 00", "leaves 0 bytes"),
        (NUMBERS + "0E 02 01 01 01 02  7F800000 00000000  80", "bounds"),
        (NUMBERS + "0D 02 9080808000 9080808000 01 02", "limit"),  # 2**64 elements are not 0
    ],
)
def test_what_is_wrong_is_named(text, said):
    with pytest.raises(DecodeError, match=said) as error:
        decode(text)
    assert error.value.fault.reason is (Reason.LIMIT if said == "limit" else Reason.MALFORMED)


@pytest.mark.parametrize("sigma", [IMAP.replace("02 01 02", "02 02 01", 1), "06 02 01 02 04 01 00"])
def test_a_bad_uncertainty_costs_only_itself(sigma):
    section, (fault,) = decode(NUMBERS + IMAP + sigma)
    ranges, errors = rendered(section)
    assert (ranges[0, 0], errors) == (5, None) and "left out" in fault.detail


@settings(max_examples=500)
@given(
    st.dictionaries(st.integers(0, 52), st.sampled_from(b"\0\1\2\3\4\x7f\x80\x81\xff"), max_size=3)
)
def test_kernel_and_numpy_agree_on_whatever_is_accepted(changes):
    data = bytes.fromhex(NUMBERS + IMAP + IMAP + PLANE)
    with contextlib.suppress(DecodeError), np.errstate(all="ignore"):
        section, _ = decode(bytes(changes.get(at, byte) for at, byte in enumerate(data)).hex())
        values, _, (a, b, c) = st1002_section.parse_contents(section)
        i, j = np.indices(section.shape) + 1
        exact = (values.floats() + a * i + b * j + c).astype(np.float32)
        exact[np.isinf(exact)] = np.nan
        np.testing.assert_allclose(rendered(section)[0], exact, rtol=1e-6, atol=1e-4)
