"""Range images that real lidars measured, through UDP, the daemon and Mosquitto."""

import numpy as np
import pytest

from tests.support.corpus import answers
from tests.support.needs import corpus
from tests.support.peers import Daemon, Subscriber, send, wait_for
from tests.support.streams import cut


@pytest.mark.parametrize("name", ["ouster.ts", "autzen.ts"])
def test_it_reaches_a_subscriber_with_its_right_values(mosquitto, name):
    right = answers(name, "real")
    with Daemon(mosquitto.url).ready() as daemon, Subscriber(mosquitto.port) as subscriber:
        send(daemon.port(), cut((corpus("real") / name).read_bytes()))
        wait_for(lambda: len(subscriber.on("rangefeed/uav/range")) == len(right["range"]))
        frames = subscriber.on("rangefeed/uav/range")
    assert [frame["time_us"] for frame in frames] == right["time_us"].tolist()
    got, tolerance = [frame["range"] for frame in frames], float(right["range_tolerance"])
    np.testing.assert_allclose(got, right["range"], atol=tolerance, rtol=0)
    assert not any(frame["warnings"] for frame in frames)
