"""Runs each fuzz target briefly. The targets make their own assertions."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzz.targets import SEEDS, TARGETS


@pytest.mark.parametrize("name", TARGETS)
@given(data=st.data())
def test_mutated_seeds_raise_nothing(name, data):
    mutant = bytearray(data.draw(st.sampled_from(SEEDS[TARGETS[name]])))
    changes = st.tuples(st.integers(0, len(mutant) - 1), st.binary(min_size=1, max_size=4))
    for at, replacement in data.draw(st.lists(changes, max_size=4)):
        mutant[at : at + len(replacement)] = replacement
    TARGETS[name](bytes(mutant))
