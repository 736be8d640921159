"""Tests that a flood on one source does not harm another."""

import threading

import numpy as np
import psutil
import pytest

from rangefeed.codecs import klv, st1002, st1303
from tests.support.peers import Daemon, Subscriber, send
from tests.support.streams import cut, flight, range_set, time_of, transport

FRAMES = 60
LARGEST = st1002.encode_section((1, 1), st1303.encode_patches((4096, 4096), b"\x44\0\0\0", []))
NOISE = np.random.default_rng(0).bytes(2**20)
FLOODS = {
    "noise": lambda: cut(NOISE, 60_000),
    "packets on every pid": lambda: cut(
        b"".join(b"G" + piece[:2] + b"\x10" + piece[3:] for piece in cut(NOISE[: 187 * 5000], 187))
    ),
    "tiny bad sets": lambda: [(st1002.KEY + klv.encode_value(b"\x15\x02ab")) * 3000] * 16,
    "the largest frames": lambda: [range_set([LARGEST], time_us) for time_us in range(200)],
}


@pytest.mark.parametrize("kind", FLOODS)
def test_the_healthy_source_loses_nothing_and_memory_stays_bounded(mosquitto, kind):
    flood, done, peak = FLOODS[kind](), threading.Event(), 0
    with (
        Daemon(mosquitto.url, sources=("bad", "good")).ready() as daemon,
        Subscriber(mosquitto.port, "+/good/range") as subscriber,
    ):

        def keep_flooding():
            for _ in range(2000):
                send(daemon.port("bad"), flood)
                if done.wait(0.01):
                    return

        flooder = threading.Thread(target=keep_flooding)
        flooder.start()
        try:
            daemon.wait_for_metric(1, "datagrams_total", source="bad")
            packets = cut(transport(flight(FRAMES, (64, 64))))
            for count, burst in enumerate(cut(packets, len(packets) // 10 + 1), start=1):
                send(daemon.port("good"), burst)
                daemon.wait_for_metric(
                    min(len(packets), count * len(burst)), "datagrams_total", source="good"
                )
                peak = max(peak, psutil.Process(daemon.process.pid).memory_info().rss)
            subscriber.wait_for_frames(map(time_of, range(FRAMES)), "+/good/range")
        finally:
            done.set()
            flooder.join()
        assert (
            daemon.metric("faults_total", source="good")
            == daemon.metric("faults_total", reason="internal")
            == 0
        )
        assert peak < 1e9
        assert daemon.stop() == 0
