import random

import pytest

from rangefeed.pipeline.frames.encoder import Encoding
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.event_counts import EventCounts
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.streams import cut, flight, transport


def counts(datagrams):
    """The frames that are published or dropped, and those lost whole."""
    pipeline, tally = Pipeline(), EventCounts()
    for batch in cut(datagrams, 20):
        for event in pipeline.feed_datagrams(batch):
            tally.add(event)
    for event in pipeline.finish():
        tally.add(event)
    return tally.frames.total(), pipeline.lost_frames.count


@pytest.mark.parametrize("set_per_strip", [False, True])
@pytest.mark.parametrize("share", [0, 0.02, 0.2])
def test_every_frame_is_counted_once(share, set_per_strip):
    encoding = Encoding(4, set_per_strip=set_per_strip)
    timed = list(Simulation(Flight((48, 64)), encoding, has_video=False).datagrams(100))
    chance, outage = random.Random(1), (5, 6) if share else (0, 0)
    came, lost = counts(
        [
            datagram
            for at, datagram in timed
            if not (0.5 < at < 9.5 and chance.random() < share) and not outage[0] <= at < outage[1]
        ]
    )
    assert came + lost == 100 and (lost >= 10) == bool(share)


def test_frames_count_even_if_none_survives():
    timed = list(Simulation(Flight((96, 128)), has_video=False).datagrams(10))
    middles = {[d for at, d in timed if at == when][4] for when, _ in timed}
    assert counts([datagram for _, datagram in timed if datagram not in middles]) == (0, 10)


def test_a_sensor_that_pauses_has_lost_nothing():
    assert counts(cut(transport([*flight(10), *flight(10, first=20)]))) == (20, 0)
