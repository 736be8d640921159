"""Long work that the pipeline offers to its caller before doing it."""

from collections.abc import Callable
from typing import Generic, TypeVar

# An image of this many pixels takes tens of milliseconds.
HEAVY_PIXELS = 2**21

T = TypeVar("T")


class DeferredTask(Generic[T]):
    """The caller may `run` it in a thread before asking for the next event, or just ignore it."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work: Callable[[], T] | None = work
        self._results: list[T] = []

    def run(self) -> T:
        if self._work:
            self._results.append(self._work())
            self._work = None  # which frees its input
        return self._results[0]
