"""Large frames are packed in a second thread."""

import numpy as np

from rangefeed.products.packed import Packed, unpack
from tests.support.peers import Daemon, Subscriber, send
from tests.support.streams import PRECISION, cut, frame_sets, scene, time_of, transport

SHAPE = (256, 512)


def test_each_sources_frames_come_whole_and_in_order(mosquitto):
    daemon = Daemon(mosquitto.url, "--set", "mqtt.products=frame,packed", sources=("a", "b"))
    indices = {"a": range(3), "b": range(10, 13)}
    with daemon.ready(), Subscriber(mosquitto.port) as subscriber:
        streams = {n: transport(frame_sets(i, SHAPE)[0] for i in indices[n]) for n in indices}
        for name, data in streams.items():
            send(daemon.port(name), cut(data))
        found = {name: subscriber.wait(f"rangefeed/{name}/packed", 3) for name in indices}
    for name, messages in found.items():
        assert [message["time_us"] for message in messages] == list(map(time_of, indices[name]))
        for index, message in zip(indices[name], messages, strict=True):
            parts = map(message["range"].get, ("step", "by_columns", "data"))
            ranges = unpack(Packed(*SHAPE, *parts))
            np.testing.assert_allclose(ranges, scene(index, SHAPE), atol=PRECISION, rtol=0)
