"""Shares the event loop and two worker threads between the sources.

A source's work is a generator, which yields None wherever it may be paused and a `DeferredTask`
before each long computation. `run_in_turns` runs those tasks in a worker thread. Once a source has
held the event loop for 5 ms, it is paused at its next None, so that the others get a turn.
"""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rangefeed.pipeline.deferred import DeferredTask

Work = Iterator[DeferredTask[Any] | None]

_TURN_S = 0.005  # of CPU time, before other sources get theirs
_LONG_TURN_S = 0.025

# One thread for all sources, so that only one large job holds memory at a time.
_HEAVY_WORKER = ThreadPoolExecutor(1, "heavy")
_LIGHT_WORKER = ThreadPoolExecutor(1, "light")  # short tasks must not wait behind those


async def run_in_turns(work: Work) -> None:
    """Runs `work` to its end. After a long turn it sleeps for as long, to let others catch up."""
    started = time.thread_time()
    for task in work:
        if task:
            worker = _HEAVY_WORKER if task.is_heavy else _LIGHT_WORKER
            await asyncio.get_running_loop().run_in_executor(worker, task.run)
        elif (worked := time.thread_time() - started) > _TURN_S:
            await asyncio.sleep(worked if worked > _LONG_TURN_S else 0)
        else:
            continue
        started = time.thread_time()
