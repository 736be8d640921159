"""Measures the daemon under load, with the sender, Mosquitto and a subscriber on one machine."""

import contextlib
import itertools
import os
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from benchmarks import load, reference
from benchmarks.timing import compare
from tests.support.needs import program
from tests.support.peers import Daemon, Mosquitto, Process

_ONLY_RANGE = ("--set", "mqtt.products=frame,range")
_ONLY_PACKED = ("--set", "mqtt.products=frame,packed")
_WARM_UP, _ROUND = 100, 300
_SECONDS = int(os.environ.get("BENCH_SECONDS", 60))
_LATENCY_BOUNDS_S = [*map(str, (0.005, 0.01, 0.015, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5)), "+Inf"]


@contextlib.contextmanager
def station(sources: int, *arguments: str) -> Iterator[tuple[Mosquitto, Daemon, list[int]]]:
    """Runs a broker and a daemon, and yields them with the UDP port of each source."""
    names = [f"uav{number}" for number in range(sources)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Daemon(broker.url, *arguments, sources=names).ready() as daemon,
    ):
        yield broker, daemon, [daemon.port(name) for name in names]


def cpu_seconds(child: Process) -> float:
    return sum(psutil.Process(child.process.pid).cpu_times()[:2])


def peak_megabytes(child: Process) -> float:
    status = Path(f"/proc/{child.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def against_the_floor(bursts: bool = True) -> None:
    """Compares the daemon's CPU time for a frame with that of the baseline in `floor.py`."""
    with station(1, *_ONLY_RANGE) as (broker, daemon, ports):
        streams = {"daemon": load.range_only(), "floor": load.range_only()}
        load.send(streams["daemon"], ports, 30, _WARM_UP)
        daemon.wait_for_metric(_WARM_UP, "published_total", product="range")
        names = ("received_bytes_total", "published_bytes_total")
        sizes = [round(daemon.metric(name) / _WARM_UP) for name in names]
        with Process([sys.executable, "-m", "benchmarks.floor", broker.port, *sizes]) as floor:
            floor_ports = [int(floor.logged(r"port (\d+)")[1])]
            load.send(streams["floor"], floor_ports, 30, _WARM_UP)
            costs: dict[str, list[float]] = {"daemon": [], "floor": []}
            for _ in range(3):
                for name, child, to in (("daemon", daemon, ports), ("floor", floor, floor_ports)):
                    before = cpu_seconds(child)
                    load.send(streams[name], to, 30, _ROUND, bursts)
                    costs[name].append((cpu_seconds(child) - before) / _ROUND)
            floor.logged(f"published {_WARM_UP + 3 * _ROUND}")
        daemon.wait_for_metric(_WARM_UP + 3 * _ROUND, "published_total", product="range")
    ours_s, floor_s = map(statistics.median, costs.values())
    compare(
        f"daemon CPU a frame, sent {'in bursts' if bursts else 'singly'}",
        ours_s,
        "the floor",
        floor_s,
    )


def delivery(daemon: Daemon, sent: int, received: Callable[[], float], **labels: str) -> str:
    for _ in range(50):  # waits up to 5 s for the queues to empty
        if received() < sent:
            time.sleep(0.1)
    total = daemon.metric("publish_latency_seconds_count", **labels)
    buckets = {
        le: daemon.metric("publish_latency_seconds_bucket", le=le, **labels)
        for le in _LATENCY_BOUNDS_S
    }
    p99 = next(le for le, count in buckets.items() if count >= 0.99 * total)
    bound = "over 2.5 s" if p99 == "+Inf" else f"under {float(p99) * 1e3:g} ms"
    return (
        f"{sent - received():.0f} of {sent} frames lost; p99 {bound}, "
        f"{buckets['0.025'] / total:.1%} under 25 ms; "
        f"peak {peak_megabytes(daemon):.0f} MB"
    )


def end_to_end(log: str, ending: str, sent: list[float], sources: int, frame_rate: int) -> str:
    """Describes the delay from sending a frame to its arrival at the subscriber.

    Frames are paired by their order, so the result is empty if any is missing.
    """
    delays = []
    for number in range(sources):
        came = re.findall(rf"([\d.]+) rangefeed/uav{number}{ending}", log)
        left = sent[number :: sources * 30 // frame_rate]
        if len(came) != len(left):
            return ""
        delays += [float(end) - start for start, end in zip(left, came, strict=True)]
    centiles = statistics.quantiles(delays, n=100)
    return f"to the subscriber, p50 {centiles[49] * 1e3:.0f} and p99 {centiles[98] * 1e3:.0f} ms;"


def sustained(
    title: str,
    sources: int,
    chunks: Iterator[bytes],
    frame_rate: int,
    packed: bool = False,
    bursts: bool = True,
) -> None:
    """Loads the daemon steadily, and prints the loss, the latency and the CPU used.

    The subscriber takes every topic. A frame counts as lost unless its ranges reach it.
    """
    ending = "/packed\n" if packed else "/range\n"
    chunks = iter(list(itertools.islice(chunks, 30 * _SECONDS)))  # made before the timing starts
    with station(sources, *_ONLY_PACKED * packed) as (broker, daemon, ports):
        command = [program("mosquitto_sub"), "-p", broker.port, "-h", "127.0.0.1", "-q", 1]
        with Process([*command, "-t", "rangefeed/#", "-F", "%U %t"]) as subscriber:
            subscriber.logged("status")
            children = (daemon, broker, subscriber)
            before = [cpu_seconds(child) for child in children]
            times = load.send(chunks, ports, 30, 30 * _SECONDS, bursts)
            seconds = times[-1] - times[0]
            shares = [(cpu_seconds(c) - s) / seconds for c, s in zip(children, before, strict=True)]
            sent = sources * frame_rate * _SECONDS
            print(
                f"{sources} sources of {title}, {seconds:.0f} s: "
                f"{delivery(daemon, sent, lambda: subscriber.log.count(ending))};",
                end_to_end(subscriber.log, ending, times, sources, frame_rate),
                "daemon {:.0%} of a core, Mosquitto {:.0%}, subscriber {:.0%};".format(*shares),
                f"{daemon.metric('published_bytes_total') / seconds / 1e6:.0f} MB/s published",
                flush=True,
            )


def whole_job(sources: int, packed: bool = False, bursts: bool = True) -> None:
    title = f"the whole job, {'frame and packed' if packed else 'default products'}"
    chunks = load.with_video(reference.SHAPE, 30, 2e6, has_pose=True)
    sustained(title if bursts else f"{title}, sent singly", sources, chunks, 30, packed, bursts)


def many_small(sources: int, has_pose: bool = False) -> None:
    title = f"128x128 at 10/s with video{', pose and transform' * has_pose}"
    sustained(title, sources, load.with_video((128, 128), 10, 2e6, has_pose), 10)


def main() -> None:
    for bursts in (True, False):
        against_the_floor(bursts)
    for sources in (3, 4):
        whole_job(sources)
    whole_job(4, bursts=False)
    for sources in (6, 8):
        whole_job(sources, packed=True)
    many_small(64)
    many_small(16, has_pose=True)
