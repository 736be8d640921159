"""Keeps the daemon's running sources in step with its configuration.

At a reload, a source whose settings and files are unchanged runs on undisturbed. New and changed
sources are built, and their ports bound, before any old one is stopped. So a configuration that
cannot be applied changes nothing. A port that an old source is about to give up is bound later.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from functools import partial

from rangefeed.config import changes
from rangefeed.config.settings import Config, Source
from rangefeed.products.maker import Product
from rangefeed.service.deliveries import Deliveries
from rangefeed.service.links.link import PortTakenError
from rangefeed.service.logs import RateLimitedLog, log
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.recorder import Recorder
from rangefeed.service.source_runner import SourceRunner
from rangefeed.service.status import State, StatusMeter


def _identity(source: Source) -> object:
    """Returns a value that changes whenever the source must be restarted."""
    return source, [changes.fingerprint(path) for path in changes.named_files(source)]


class SourceSet:
    """Starts, replaces and stops the source runners, and publishes their statuses."""

    def __init__(
        self,
        instance: str,
        publish: Callable[[OutgoingMessage], None],
        limited_log: RateLimitedLog,
        deliveries: Deliveries,
        recorder: Recorder | None,
    ) -> None:
        self.runners: dict[str, SourceRunner] = {}  # changed in place, as others refer to it
        self.on_change: Callable[[], object] = lambda: None  # called before new runners start
        self._instance, self._publish, self._limited_log = instance, publish, limited_log
        self._deliveries, self._recorder = deliveries, recorder
        self._identities: dict[str, object] = {}
        self._meters: dict[str, StatusMeter] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._sends_statuses = False

    async def change_to(self, config: Config) -> list[SourceRunner]:
        """Applies a configuration, and returns the new runners, which `start` then runs.

        It raises `UserError` only before anything has changed.
        """
        identities, fresh = await asyncio.to_thread(self._build, config)
        leaving = [old for name, old in self.runners.items() if name not in config.sources]
        replaced = [self.runners[name] for name in fresh if name in self.runners]
        freed = {port for old in leaving + replaced for port in old.link.url.ports}
        with contextlib.ExitStack() as on_failure:
            for runner in fresh.values():
                on_failure.callback(runner.link.close)
            claims = (self._claim(runner, freed) for runner in fresh.values())
            for error in filter(None, await asyncio.gather(*claims, return_exceptions=True)):
                raise error
            await self._stop(leaving + replaced)
            on_failure.pop_all()
        for old in leaving:
            self._send_status(self._meters.pop(old.name), "offline")
        runners = {name: fresh.get(name) or self.runners[name] for name in config.sources}
        self.runners.clear()
        self.runners.update(runners)
        self._identities, self._sends_statuses = identities, "status" in config.mqtt.products
        self._meters |= {name: StatusMeter(new, self._instance) for name, new in fresh.items()}
        self._connect()
        self.on_change()
        return list(fresh.values())

    def _build(self, config: Config) -> tuple[dict[str, object], dict[str, SourceRunner]]:
        """Makes a runner for each new or changed source. It reads files, so it blocks."""
        identities = {name: _identity(source) for name, source in config.sources.items()}
        names = [name for name in identities if identities[name] != self._identities.get(name)]
        if self._recorder:
            self._recorder.make_folders(names)
        return identities, {
            name: SourceRunner(name, config, secrets.token_hex(6), self._publish, self._limited_log)
            for name in names
        }

    @staticmethod
    async def _claim(runner: SourceRunner, freed: set[int]) -> None:
        """Binds a runner's ports, unless a source that is about to stop still has them."""
        try:
            await runner.link.claim()
        except PortTakenError:
            # A port that is about to be freed is left for the link's reconnect loop to bind.
            if not freed & runner.link.url.ports:
                raise

    def _connect(self) -> None:
        """Tells the runners, the counters and the recorder which sources there are now."""
        self._deliveries.set_sources(self.runners)
        if self._recorder:
            self._recorder.share_between(self.runners)
        for name, runner in self.runners.items():
            runner.reader.record = partial(self._recorder.add, name) if self._recorder else None
            runner.reader.source_count = len(self.runners)
            if (video_source := runner.settings.video_source) and video_source != name:
                runner.follow_video_of(self.runners[video_source])

    def start(self, tasks: asyncio.TaskGroup) -> None:
        """Starts each runner that is not running yet."""
        for name, runner in self.runners.items():
            if name not in self._tasks:
                self._tasks[name] = tasks.create_task(runner.run())

    async def stop(self) -> None:
        await self._stop(list(self.runners.values()))

    async def _stop(self, runners: list[SourceRunner]) -> None:
        for runner in runners:
            runner.stop()
        if tasks := [self._tasks[r.name] for r in runners if r.name in self._tasks]:
            await asyncio.wait(tasks)
        for runner in runners:
            self._tasks.pop(runner.name, None)
            runner.close()

    def close(self) -> None:
        for runner in self.runners.values():
            runner.close()

    def send_statuses(self, state: State | None = None) -> None:
        """Publishes every source's status, with `state` in place of its own if that is given."""
        for meter in self._meters.values():
            self._send_status(meter, state)

    def _send_status(self, meter: StatusMeter, state: State | None) -> None:
        if self._sends_statuses:
            meter.source.send(Product("status", meter.measure(state)))


def announce(runners: list[SourceRunner]) -> None:
    """Logs where each source listens or calls, and warns of capped socket buffers."""
    capped = None
    for runner in runners:
        link, url, extra = runner.link, runner.link.url, {"fields": {"source": runner.name}}
        log.info("%s %s", "listening on" if url.listens else "calling", url, extra=extra)
        for note in url.notes:
            log.warning("%s", note, extra=extra)
        if 0 < link.buffer_bytes < runner.settings.receive_buffer:
            capped = (link.buffer_bytes, int(runner.settings.receive_buffer))
    if capped:
        log.warning(
            "the kernel caps socket buffers at %d bytes, so large frames may be lost; "
            "on the host, run: sysctl -w net.core.rmem_max=%d",
            *capped,
        )
