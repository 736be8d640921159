"""Long work that the pipeline offers to its caller before doing it."""

from collections.abc import Callable
from typing import Generic, TypeVar

# An image of this many pixels takes tens of milliseconds.
HEAVY_PIXELS = 2**21

T = TypeVar("T")


class Chore(Generic[T]):
    """The caller may `run` it in a thread before asking for the next event, or just ignore it."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._results: list[T] = []

    def run(self) -> T:
        if not self._results:
            self._results.append(self._work())
        return self._results[0]
