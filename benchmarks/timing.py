"""Times jobs against each other, and prints the comparison."""

import statistics
import time
from collections.abc import Callable


def medians(*jobs: Callable[[], object], rounds: int) -> list[float]:
    """Returns each job's median CPU seconds. They take turns, so other load slows them alike."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, samples in zip(jobs, times, strict=True):
            started = time.process_time()
            job()
            samples.append(time.process_time() - started)
    return [statistics.median(samples) for samples in times]


def compare(work: str, ours_s: float, peer: str, peer_s: float) -> None:
    ratio = ours_s / peer_s
    verdict = f"{1 / ratio:,.0f} times as fast" if ratio < 0.05 else f"ratio {ratio:.2f}"
    print(f"{work}: {ours_s * 1e3:.3f} ms; {peer}: {peer_s * 1e3:,.3f} ms; {verdict}", flush=True)
