"""Runs the daemon for twenty minutes, to show leaks of memory or file descriptors.

It has every product, a lossy link, a spool, a recording, and a broker that restarts each minute.
A plain `make bench` leaves it out, so run `make bench ARGS=soak`.
"""

import random
import tempfile
import threading
import time
from collections.abc import Iterator

import psutil

from benchmarks import live, load
from rangefeed.files.playback import DATAGRAM_BYTES
from rangefeed.products.maker import NAMES

_MINUTES, _SOURCES = 20, 4
_OUTAGE_S = 5


def lossy(chunks: Iterator[bytes]) -> Iterator[bytes]:
    chance = random.Random(0)
    for chunk in chunks:
        at = chance.randrange(0, len(chunk), DATAGRAM_BYTES)
        yield chunk[:at] + chunk[at + DATAGRAM_BYTES :] if chance.random() < 0.02 else chunk


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["--spool", f"{folder}/spool", "--record", f"{folder}/raw"]
        arguments += [
            "--set",
            "record.max_bytes=200MB",
            "--set",
            f"mqtt.products={','.join(NAMES)}",
        ]
        with live.station(_SOURCES, *arguments) as (broker, daemon, ports):
            chunks = lossy(load.with_video((128, 128), 10, 2e6, has_pose=True))
            sender = threading.Thread(
                target=load.send, args=(chunks, ports, 30, 1800 * _MINUTES), daemon=True
            )
            sender.start()
            process, started = psutil.Process(daemon.process.pid), time.monotonic()
            for minute in range(1, _MINUTES + 1):
                time.sleep(20)
                broker.stop()
                time.sleep(_OUTAGE_S)
                broker.start()
                time.sleep(max(0, started + 60 * minute - time.monotonic()))
                delivered = daemon.metric("published_total", product="range")
                print(
                    f"minute {minute}: {process.memory_info().rss / 1e6:.0f} MB, "
                    f"{process.num_fds()} descriptors, {daemon.metric('frames_total'):.0f} frames, "
                    f"{delivered:.0f} delivered, "
                    f"{daemon.metric('faults_total', reason='internal'):.0f} internal errors",
                    flush=True,
                )
