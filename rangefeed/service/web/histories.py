"""A history for each source that the daemon has at the moment."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping

from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.web.held_frames import FrameCache
from rangefeed.service.web.history import SourceHistory

_TEND_INTERVAL_S = 1.0


class SourceHistories:
    def __init__(self, sources: Mapping[str, SourceRunner], held_bytes: int) -> None:
        self.cache = FrameCache(held_bytes)
        self.by_name: dict[str, SourceHistory] = {}
        self.periodic_tasks: list[Callable[[], None]] = []  # each is done every second
        self._sources = sources
        self.sync_sources()

    def sync_sources(self) -> None:
        """Call it whenever the sources have changed."""
        for name, history in self.by_name.items():
            if self._sources.get(name) is not history.source:
                history.close()
        kept = {name: each for name, each in self.by_name.items() if not each.is_closed}
        self.by_name = {
            name: kept.get(name) or SourceHistory(source, self.cache)
            for name, source in self._sources.items()
        }

    async def run_in_background(self, _: object) -> AsyncIterator[None]:
        """For aiohttp's `cleanup_ctx`."""
        task = asyncio.create_task(self._run_periodically())
        yield
        task.cancel()

    async def _run_periodically(self) -> None:
        while True:
            await asyncio.sleep(_TEND_INTERVAL_S)
            for history in self.by_name.values():
                history.expire()
            for periodic_task in self.periodic_tasks:
                periodic_task()
