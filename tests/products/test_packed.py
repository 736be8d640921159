import re
import subprocess
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import rangefeed
from rangefeed.codecs.faults import DecodeError
from rangefeed.products.packed import Packed, pack, unpack
from tests.support import needs
from tests.support.streams import scene

PYTHON, NODE = (
    re.search(pattern, (needs.ROOT / "examples" / name).read_text(), re.DOTALL)[0]
    for name, pattern in (
        ("subscriber.py", r"def unpacked.*?\n\n\n"),
        ("subscriber.mjs", r"function unpacked.*?\n}\n"),
    )
)
RAMP = np.tile(np.linspace(-900, 900, 7, dtype=np.float32), (5, 1))
CASES = {
    "holes": pack(scene(), 0.01),
    "by columns": pack(RAMP, 0.01),
    "exact": pack(np.array([[-3e38, np.inf, np.nan], [3e38, 1e-44, -1]]), None),
    "all NaN": pack(np.full((2, 3), np.nan), 1),
}


def test_the_format_by_its_bytes():
    made = pack(np.array([[1.0, np.nan, 0.6, 200]]), 0.7)
    assert (made[:4], made.max_error) == ((1, 4, 0.5, False), 0.25)
    assert zlib.decompress(made.data) == bytes([4, 255, 1, 254]) + (2 * 399).to_bytes(4, "little")


@given(
    arrays(
        np.float32,
        array_shapes(min_dims=2, max_dims=2),
        elements=st.floats(width=32) | st.floats(-99, 9e3, width=32),
    ),
    st.none() | st.floats() | st.floats(1e-4, 1),
)
def test_any_image_comes_back_within_the_stated_error(image, step):
    made = pack(image, step)
    assert made.step == 0 or made.step <= step
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(unpack(made), image.astype(float), rtol=0, atol=made.max_error)


@pytest.mark.parametrize("name", CASES)
def test_the_examples_decode_it(name):
    made = CASES[name]
    scope = {"np": np, "zlib": zlib, "Any": object}
    exec(PYTHON, scope)
    np.testing.assert_array_equal(scope["unpacked"](made._asdict(), *made[:2]), unpack(made))
    program = (
        f"const {{ inflateSync }} = require('zlib'), data = require('fs').readFileSync(0);\n{NODE}"
        f"const image = {{ data, step: {made.step}, by_columns: {int(made.by_columns)} }};"
        f"process.stdout.write(Buffer.from(unpacked(image, {made.rows}, {made.columns}).buffer));"
    )
    output = subprocess.check_output([needs.program("node"), "-e", program], input=made.data)
    np.testing.assert_array_equal(np.frombuffer(output, np.float32), unpack(made).ravel())


VALID = CASES["holes"]
BAD = {
    "vast": VALID._replace(rows=2**40),
    "negative": VALID._replace(rows=-24, columns=-32),
    "too few": VALID._replace(rows=2400),
    "too many": Packed(1, 1, 1.0, False, zlib.compress(bytes(2**20))),
    "no step": VALID._replace(step=float("nan")),
    "cut short": VALID._replace(data=VALID.data[:-1]),
    "with more": VALID._replace(data=VALID.data + b"\0"),
    "not zlib": VALID._replace(data=b"range"),
    "no planes": Packed(1, 1, 1.0, False, zlib.compress(b"\xfe")),
}


@pytest.mark.parametrize("name", BAD)
def test_what_is_not_a_packed_image_is_refused(name):
    with pytest.raises(DecodeError):
        unpack(BAD[name])


@pytest.mark.parametrize(("name", "steps"), [("ouster", [2**-9, 2**-12]), ("autzen", [2**-10])])
def test_real_lidar_at_its_finest_step_is_four_times_smaller(name, steps):
    for frame, step in zip(rangefeed.read(needs.corpus(f"real/{name}.ts")), steps, strict=True):
        assert frame.range.nbytes > 4 * len(pack(frame.range, step).data)
