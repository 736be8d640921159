"""Times `decode` to a surface model and to a merged cloud, against the length of the flight.

The measure is the whole command's CPU time. A run on one frame shows how much of that is start-up.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

_SECONDS, _FPS = 3, 30


def _cpu_s(*arguments: object) -> float:
    before = os.times()
    command = [sys.executable, "-m", "rangefeed", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        flight, frame = Path(name, "flight.ts"), Path(name, "frame.ts")
        for path, seconds in (flight, _SECONDS), (frame, 1 / _FPS):
            _cpu_s("simulate", path, "--size", "512x512", "--fps", _FPS, "--seconds", seconds)
        for kind in ("dsm", "cloud"):
            # The median discounts a first run that has to compile the kernels.
            start_s, whole_s = (
                statistics.median(
                    _cpu_s("decode", path, "--out", path.with_suffix(""), "--format", kind)
                    for _ in range(3)
                )
                for path in (frame, flight)
            )
            print(
                f"{kind}: {whole_s:.2f} s for a flight of {_SECONDS} s; ratio "
                f"{whole_s / _SECONDS:.2f}, or {(whole_s - start_s) / _SECONDS:.2f} once started",
                flush=True,
            )
