"""Reads what the example subscribers print."""

import re

import pytest

from tests.support.peers import wait_for
from tests.support.streams import PRECISION, scene, time_of


def printed_frames(subscriber):
    lines = re.findall(r"^(\S+) (\d+) 24x32 (\S+) m$", subscriber.log, re.MULTILINE)
    return [(source, int(time_us), float(centre)) for source, time_us, centre in lines]


def assert_true_centres(subscribers, sources, count):
    """Checks that the subscribers together print each source's `flight(count)` exactly once."""

    def printed():
        return sorted(frame for subscriber in subscribers for frame in printed_frames(subscriber))

    wait_for(lambda: len(printed()) >= count * len(sources), "the subscribers' lines")
    assert printed() == [
        (source, time_of(index), pytest.approx(scene(index)[12, 16], abs=2 * PRECISION))
        for source in sorted(sources)
        for index in range(count)
    ]
