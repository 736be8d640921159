"""A history for each source that the daemon has at the moment."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping

from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web.held_frames import FrameCache
from rangefeed.service.web.history import SourceHistory

_TEND_INTERVAL_S = 1.0


class Histories:
    def __init__(self, sources: Mapping[str, SourceRunner], held_bytes: int) -> None:
        self.store = FrameCache(held_bytes)
        self.by_name: dict[str, SourceHistory] = {}
        self.chores: list[Callable[[], None]] = []  # each is done every second
        self._sources = sources
        self.follow()

    def follow(self) -> None:
        """Call it whenever the sources have changed."""
        for name, history in self.by_name.items():
            if self._sources.get(name) is not history.source:
                history.close()
        kept = {name: each for name, each in self.by_name.items() if not each.is_closed}
        self.by_name = {
            name: kept.get(name) or SourceHistory(source, self.store)
            for name, source in self._sources.items()
        }

    async def tending(self, _: object) -> AsyncIterator[None]:
        """For aiohttp's `cleanup_ctx`."""
        task = asyncio.create_task(self._tend())
        yield
        task.cancel()

    async def _tend(self) -> None:
        while True:
            await asyncio.sleep(_TEND_INTERVAL_S)
            for history in self.by_name.values():
                history.expire()
            for chore in self.chores:
                chore()
