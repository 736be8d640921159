"""Oversize declarations are refused by a process that has little memory and CPU time to spare."""

import json
import subprocess
import sys

import numpy as np
import pytest

from rangefeed.codecs import klv, st0601, st1002, st1303
from tests.support.streams import PID, T0, flight, frame_sets, muxer, pack, range_set, time_of

CONFINED = """
import json, resource, sys
import psutil
from rangefeed import compiled
compiled.warm_up()
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.maker import NAMES, ProductMaker
from rangefeed.products.event_counts import EventCounts

pipeline, tally = Pipeline(), EventCounts()
maker = ProductMaker(pipeline, NAMES)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + int(sys.argv[1]),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
def count(events):
    for event in events:
        for item in (event, *maker.make(event)):
            tally.add(item)
while chunk := sys.stdin.buffer.read(2**20):
    count(pipeline.feed_bytes(chunk))
count(pipeline.finish())
print(json.dumps([tally.faults, tally.last_frame_time_us]))
"""


def constant(shape, patches=()):
    return st1303.encode_patches(shape, b"\x44\0\0\0", patches)


def strips_of(array, count):
    return range_set(
        [st1002.encode_section((1, n + 1), array) for n in range(count)], grid=(1, count)
    )


def nested(depth):
    value = b""
    for _ in range(depth):
        value = klv.encode_item(st0601.AMEND_TAG, value)
    return st0601.encode({"time_us": T0}, value)


def unfinished_on_every_pid():
    mux, start = muxer(), st1002.KEY + klv.encode_length(60 * 2**20) + bytes(2**21)
    return b"".join(mux.klv(0x200 + n, start, 0, False) for n in range(150))


BOMBS = {
    "length": (lambda: st1002.KEY + b"\x88" + b"\xff" * 8, "limit"),
    "dimensions": (lambda: strips_of(constant((2**30, 2**30)), 1), "limit"),
    "strips that add up": (lambda: strips_of(constant((4096, 4096)), 4096), "limit"),
    "no data": (lambda: strips_of(bytes.fromhex("02 a000 a000 00 01"), 100), "limit"),
    "patch area": (
        lambda: strips_of(constant((4096, 4096), [(bytes(4), (0, 0), (4096, 4096))] * 5000), 1),
        "limit",
    ),
    "patch count": (
        lambda: strips_of(constant((4096, 4096), [(bytes(4), (0, 0), (1, 1))] * 70_000), 1),
        "limit",
    ),
    "declared sections": (lambda: range_set([pack((1, 1), [[1.0]])], grid=(1, 2**60)), "limit"),
    "sent sections": (lambda: range_set([b""] * 10**6), "limit"),
    "empty items": (lambda: klv.encode_crc_packet(st1002.KEY, bytes(2**24), 21), "limit"),
    "nesting": (lambda: nested(3000), "limit"),
    "transform": (lambda: frame_sets(transform=np.diag([1e12, 1e12, 1]))[0], "bad_transform"),
    "overlapping packets": (lambda: (st1002.KEY + klv.encode_length(2**22)) * 2**19, "crc"),
    "unfinished packets": (unfinished_on_every_pid, "truncated"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_it_is_refused_and_the_next_frame_decodes(name):
    make, reason = BOMBS[name]
    bomb, after = make(), flight(1, first=7)[0]
    is_ts = bomb.startswith(b"G")
    data = bomb + (muxer().klv(PID, after, 0, False) if is_ts else bytes(2**22) + after)
    spare_bytes = (256 if is_ts else 128) * 2**20
    done = subprocess.run(
        [sys.executable, "-c", CONFINED, str(spare_bytes)],
        input=data,
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr.decode()[-1000:]
    faults, last_time_us = json.loads(done.stdout)
    assert (reason in faults, last_time_us) == (True, time_of(7)), faults
