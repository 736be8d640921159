"""Measures how the cost grows with ten times the pixels, sections, sources or file length."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import reference
from benchmarks.timing import medians
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.maker import ProductMaker

_READ = """
import re, sys, time
from rangefeed import compiled, read
compiled.warm_up()
started = time.perf_counter()
frames = sum(1 for _ in read(sys.argv[1]))
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.perf_counter() - started, peak_kb)
"""


def to_messages(data: bytes, sources: int = 1) -> None:
    pipelines = [Pipeline() for _ in range(sources)]
    makers = [ProductMaker(pipeline, ("frame", "range")) for pipeline in pipelines]
    size = 0
    for at in range(0, len(data), 2**18):
        for pipeline, maker in zip(pipelines, makers, strict=True):
            for event in pipeline.feed_bytes(data[at : at + 2**18]):
                size += sum(len(product.encode()) for product in maker.make(event))
    assert size > sources * len(data)


def growth(what: str, small: tuple[bytes, int], large: tuple[bytes, int]) -> None:
    small_s, large_s = medians(lambda: to_messages(*small), lambda: to_messages(*large), rounds=9)
    print(f"ten times the {what}: {large_s / small_s:.1f} times the time", flush=True)


def read_in_a_new_process(frames: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flight.ts")
        path.write_bytes(reference.transport(frames))
        runs = [subprocess.check_output([sys.executable, "-c", _READ, path]) for _ in range(5)]
    seconds, peak_kb = sorted(tuple(map(float, run.split())) for run in runs)[2]
    return seconds, peak_kb / 1000


def main() -> None:
    base = (reference.transport(10), 1)
    growth("pixels", base, (reference.transport(10, (1620, 1618)), 1))
    growth("sections", base, (reference.transport(10, strips=80), 1))
    growth("sources", base, (base[0], 10))
    (short_s, short_mb), (long_s, long_mb) = map(read_in_a_new_process, (100, 1000))
    print(
        f"ten times the file length: {long_s / short_s:.1f} times the time; "
        f"peak memory {short_mb:.0f} MB, then {long_mb:.0f} MB"
    )
