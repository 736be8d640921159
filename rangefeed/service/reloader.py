"""Reloads the configuration at SIGHUP and, with `--watch-config`, when one of its files changes.

A configuration that cannot be read or applied is logged and refused, and the old one stays in
force.
"""

import asyncio
import signal
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

from rangefeed.config import changes
from rangefeed.config.errors import UserError
from rangefeed.config.settings import Config
from rangefeed.service.logs import log

_WATCH_S = 0.5


def _fingerprints(paths: Iterable[Path]) -> dict[Path, object]:
    return {path: changes.fingerprint(path) for path in paths}


class Reloader:
    """Reads the configuration, and waits for a signal or a changed file to read it again."""

    def __init__(self, load: Callable[[], Config], file: Path | None, watches: bool) -> None:
        """Starts to catch SIGHUP, which `run` acts on later. `file` is what `load` reads."""
        self.has_failed = False  # at the latest reload
        self._load, self._file, self._watches = load, file, watches
        self._seen: dict[Path, object] = {}
        self._asked = asyncio.Event()
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: self._asked.set())

    def read(self) -> Config:
        """Loads the configuration, and notes the fingerprints of its files.

        The main file is fingerprinted before it is read, so that a change in between is not missed.
        """
        self._seen = _fingerprints({*self._seen, *filter(None, [self._file])})
        config = self._load()
        own = {self._file: self._seen[self._file]} if self._file else {}
        self._seen = _fingerprints(changes.named_files(config)) | own
        return config

    async def run(self, apply: Callable[[Config], Awaitable[None]]) -> None:
        """Calls `apply` with each new configuration, until it is cancelled."""
        if hasattr(signal, "SIGHUP"):
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._asked.set)
        while True:
            await (self._wait_for_change() if self._watches else self._asked.wait())
            self._asked.clear()
            try:
                await self._reload(apply)
            except Exception as error:
                self.has_failed = True
                text = "the new configuration is refused, and the old one stays: %s"
                log.error(text, error, exc_info=not isinstance(error, UserError))

    async def _reload(self, apply: Callable[[Config], Awaitable[None]]) -> None:
        if self._file and self._file.exists() and not self._file.is_file():
            raise UserError(f"{self._file} is no plain file, and cannot be read twice")
        await apply(await asyncio.to_thread(self.read))
        self.has_failed = False

    async def _wait_for_change(self) -> None:
        """Returns at SIGHUP, or once the files have changed and then stayed the same for one poll.

        The second poll guards against a file that is half written, or a certificate whose key is
        still to come.
        """
        before = self._seen
        while not self._asked.is_set():
            await asyncio.sleep(_WATCH_S)
            now = await asyncio.to_thread(_fingerprints, self._seen)
            if self._seen != now == before:
                return
            before = now
