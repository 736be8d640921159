"""Hypothesis strategies for damaged KLV."""

from hypothesis import strategies as st

from rangefeed.codecs import klv


def local_sets(highest_tag):
    item = st.builds(klv.encode_item, st.integers(0, highest_tag), st.binary(max_size=12))
    return st.lists(item, max_size=40).map(b"".join)


@st.composite
def damaged(draw, data):
    """Draws `data` with up to four bytes changed, and perhaps cut short."""
    result = bytearray(data)
    for _ in range(draw(st.integers(1, 4))):
        result[draw(st.integers(0, len(data) - 1))] = draw(st.integers(0, 255))
    return bytes(result[: draw(st.none() | st.integers(0, len(data)))])
