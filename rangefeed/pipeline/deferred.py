"""Long computations that the caller may move to a thread.

The pipeline and the product maker are generators that know nothing of threads. Before a long
computation they yield a `DeferredTask`, and when they are resumed they ask it for its result. A
caller with an event loop runs the task in a thread in between (see `service/scheduler.py`). Any
other caller skips it, and the task then runs in place. A task is not an event: it says nothing
about the stream, and no observer, counter or product ever sees one.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

# An image of this many pixels takes tens of milliseconds.
HEAVY_PIXELS = 2**21

T = TypeVar("T")


class DeferredTask(Generic[T]):
    """A computation that runs once, in whichever thread asks first, and keeps its result."""

    def __init__(self, work: Callable[[], T], is_heavy: bool = True) -> None:
        self.is_heavy = is_heavy  # tens of milliseconds, and not just one or two
        self._work: Callable[[], T] | None = work
        self._results: list[T] = []

    def run(self) -> T:
        """Returns the result, after computing it if that has not been done."""
        if self._work:
            self._results.append(self._work())
            self._work = None  # frees its input
        return self._results[0]


def deferring(items: Iterator[T | DeferredTask[Any]]) -> Iterator[T | DeferredTask[Any]]:
    """Yields the same items, each after a heavy task that computes it.

    A task among the items is not passed on, since the next heavy task runs it in the same thread.
    """
    while True:
        step = DeferredTask(partial(next, items, None))
        yield step
        if (item := step.run()) is None:
            return
        if not isinstance(item, DeferredTask):
            yield item
