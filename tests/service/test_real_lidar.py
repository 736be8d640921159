"""Sends range images from real lidars through UDP, the daemon and Mosquitto."""

import asyncio
import itertools

import numpy as np
import pytest

import rangefeed
from tests.support.corpus import answers
from tests.support.needs import corpus
from tests.support.peers import Daemon, Subscriber, send, wait_for
from tests.support.streams import cut, frame_sets, transport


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


@pytest.mark.parametrize("products", ["packed", "range,packed"])
async def test_subscribe_gives_each_frame_once_whichever_products_hold_it(mosquitto, products):
    right, got = answers("ouster.ts", "real"), []
    datagrams = cut((corpus("real") / "ouster.ts").read_bytes())

    async def listen():
        async for frame in rangefeed.subscribe(mosquitto.url):
            got.append(frame)

    with Daemon(mosquitto.url, "--set", f"mqtt.products={products}").ready() as daemon:
        listening = asyncio.create_task(listen())
        for index in itertools.takewhile(lambda _: not got, range(600)):  # until it is subscribed
            send(daemon.port(), cut(transport(frame_sets(index))))
            await asyncio.sleep(0.1)
        await asyncio.to_thread(send, daemon.port(), datagrams)
        await asyncio.to_thread(daemon.stop)
        await asyncio.to_thread(wait_for, lambda: got[-1].time_us == right["time_us"][-1])
        listening.cancel()
    real = [frame.range for frame in got if frame.range.shape == right["range"].shape[1:]]
    np.testing.assert_allclose(real, right["range"], atol=2 * right["range_tolerance"], rtol=0)
