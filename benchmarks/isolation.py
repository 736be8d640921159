"""Measures the loss and latency of one source while another floods the daemon."""

import threading
from functools import partial

from benchmarks import live, load
from tests.service.test_isolation import FLOODS
from tests.support.peers import send

_FRAMES = 450


def beside(kind: str) -> None:
    flood, done = FLOODS[kind](), threading.Event()
    with live.station(2, "--set", "defaults.receive_buffer=4MiB") as (_, daemon, (good, bad)):

        def keep_flooding() -> None:
            while not done.wait(0.01):
                send(bad, flood)

        flooder = threading.Thread(target=keep_flooding)
        flooder.start()
        try:
            load.send(load.range_only(), [good], 30, _FRAMES)
        finally:
            done.set()
            flooder.join()
        published = partial(daemon.metric, "published_total", product="range", source="uav0")
        outcome = live.delivery(daemon, _FRAMES, published, source="uav0")
        print(f"beside {kind}: {outcome}", flush=True)


def main() -> None:
    for kind in FLOODS:
        beside(kind)
