"""Puts the service together, runs it, and drains it when told to stop.

    links ─► SourceRunner, one per source ─► Publisher and DeliveryQueue ─► broker
                     └─► metrics, status and the page, over HTTP

`serve` is the way in. `open_daemon` acquires all that can fail at the start, such as ports and
folders. `Daemon.run` then runs the parts as tasks of one event loop. It stops them in the order in
which data flows, so that each can hand on what it holds: the sources, the publisher, the queue.
"""

import asyncio
import contextlib
import secrets
import shlex
import signal
from collections.abc import AsyncIterator
from functools import partial
from importlib.metadata import version

from rangefeed import compiled
from rangefeed.config import changes, credentials
from rangefeed.config.credentials import Login
from rangefeed.config.settings import SERVICE_LEVEL, Config
from rangefeed.config.urls import Address, BrokerUrl
from rangefeed.geometry import geoid
from rangefeed.products.messages import ServiceStatusMessage
from rangefeed.service import listening, logs, memory, source_set
from rangefeed.service.deliveries import Deliveries
from rangefeed.service.logs import RateLimitedLog, log
from rangefeed.service.metrics import Metrics
from rangefeed.service.mqtt.delivery_queue import DeliveryQueue
from rangefeed.service.mqtt.embedded import embedded_broker
from rangefeed.service.mqtt.instance_monitor import InstanceMonitor
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage
from rangefeed.service.mqtt.publisher import Publisher
from rangefeed.service.mqtt.spool import Spool
from rangefeed.service.recorder import Recorder
from rangefeed.service.reloader import Reloader
from rangefeed.service.source_set import SourceSet
from rangefeed.service.web import http_server
from rangefeed.service.web.http_server import add_routes

_STATUS_INTERVAL_S = 1.0
_LOSS_ADVICE = {
    Outcome.OUTBOX_FULL: "the broker is away or slow, and the outbox is full",
    Outcome.TOO_LARGE: "it is larger than the broker or mqtt.outbox_bytes allows",
    Outcome.REFUSED: "the broker refused it; check the broker's access rules",
    Outcome.SPOOL_FULL: "the spool or its disk is full",
    Outcome.SPOOL_DAMAGED: "its file in the spool is damaged",
}


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    """Cancels tasks again and again until they have ended.

    aiomqtt can lose a cancellation that comes at the same time as a packet from the broker.
    """
    while tasks := [task for task in tasks if task.cancel()]:
        await asyncio.wait(tasks, timeout=0.1)


class Daemon:
    """Owns the parts of the running service, and is in charge of what concerns them all.

    That is the order of start and shutdown, reloads, the daemon's own status, and the accounting of
    each message's outcome.
    """

    def __init__(
        self,
        config: Config,
        login: Login,
        http_address: Address,
        spool: Spool | None,
        recorder: Recorder | None,
    ) -> None:
        self.config = config
        self.http_address = http_address
        self.http_token = credentials.read_secret(config.http_token, config.http_token_file)
        self.instance = config.instance_name(http_address.port)
        self._run = secrets.token_hex(6)  # tells this run from another daemon of the same name
        self.limited_log = RateLimitedLog()
        self.deliveries = Deliveries(config.mqtt.products)
        self.recorder = recorder
        self.queue = DeliveryQueue(
            config.mqtt.outbox_bytes, self._on_outcome, self.limited_log, spool
        )
        client_id = f"rangefeed-{self.instance}"
        self.publisher = Publisher(
            login, config.mqtt, self.queue, self.limited_log, client_id, self._service_status
        )
        self.source_set = SourceSet(
            self.instance, self.publisher.publish, self.limited_log, self.deliveries, recorder
        )
        self.sources = self.source_set.runners
        self.instance_monitor = InstanceMonitor(
            self.publisher, config.mqtt.prefix, self.instance, self._run, self.sources
        )

    async def run(self, stop: asyncio.Event, reloader: Reloader | None = None) -> None:
        """Runs until `stop` is set, then delivers or spools what is left, and returns."""
        async with asyncio.TaskGroup() as tasks:
            publishing = tasks.create_task(self.publisher.run())
            tasks.create_task(self.queue.run())
            background = [tasks.create_task(self._report())]
            if self.config.broker:  # the embedded broker starts empty, so it needs no monitor
                background.append(tasks.create_task(self.instance_monitor.run()))
            self.source_set.start(tasks)
            reload = partial(self._reload, tasks)
            reloading = [tasks.create_task(reloader.run(reload))] if reloader else []
            await stop.wait()
            log.info("stopping")
            await _cancel(reloading)
            await self.source_set.stop()
            await _cancel(background)
            self.source_set.send_statuses("offline")
            self.publisher.close_when_empty()
            await asyncio.wait([publishing], timeout=self.config.mqtt.drain_s)
            publishing.cancel()
            await asyncio.wait([publishing])
            self.queue.close_when_saved()
        self.queue.discard()
        self.limited_log.flush(everything=True)

    async def _reload(self, tasks: asyncio.TaskGroup, wanted: Config) -> None:
        """Applies a new configuration. All that can fail comes first, so it is all or nothing."""
        config, left_out = changes.apply_reloadable(self.config, wanted)
        url, before = config.broker or self.publisher.login.url, set(self.sources)
        login = await asyncio.to_thread(credentials.login, url, config.mqtt)
        token = credentials.read_secret(config.http_token, config.http_token_file)
        fresh = await self.source_set.change_to(config)
        self.config, self.http_token = config, token
        logs.configure(config.log)
        self.publisher.change_login(login)
        self.publisher.publish_status()
        self.source_set.start(tasks)
        source_set.announce(fresh)
        if left_out:
            log.warning("these settings change only with a restart: %s", ", ".join(left_out))
        added, removed = set(self.sources) - before, before - set(self.sources)
        text = "reloaded the configuration; sources: %d added, %d changed, %d removed"
        log.info(text, len(added), len(fresh) - len(added), len(removed))

    async def _report(self) -> None:
        """Publishes the sources' statuses and logs the warnings that are due, once a second."""
        while True:
            self.source_set.send_statuses()
            for source in self.sources.values():
                source.warn_of_kernel_drops()
            if self.recorder and (problem := self.recorder.problem):
                self.recorder.problem = None
                self.limited_log.warn("record", f"datagrams are not recorded: {problem}")
            self.limited_log.flush()
            await asyncio.sleep(_STATUS_INTERVAL_S)

    def _service_status(self, online: bool) -> OutgoingMessage:
        status = ServiceStatusMessage(
            instance=self.instance,
            state="online" if online else "offline",
            version=version("rangefeed"),
            run=self._run,
            sources=list(self.config.sources),
        )
        topic = self.config.topic(SERVICE_LEVEL, self.instance, "status")
        payload = status.model_dump_json().encode()
        return OutgoingMessage(SERVICE_LEVEL, "status", topic, payload, True)

    def _on_outcome(self, message: OutgoingMessage, outcome: Outcome) -> None:
        """Counts how a message ended, and logs it if it was lost."""
        if message.source in self.sources:
            self.deliveries.add(message, outcome)
        elif not message.retain:  # its source was removed, or its spool file is unreadable
            self.deliveries.outcomes[SERVICE_LEVEL, outcome] += 1
        if advice := _LOSS_ADVICE.get(outcome):
            known = f"a {message.product} message of {len(message.payload)} bytes"
            text = f"{known if message.topic else 'a spooled message'} is lost: {advice}"
            self.limited_log.warn(outcome, text, message.source or None)


@contextlib.asynccontextmanager
async def open_daemon(config: Config, reloader: Reloader | None = None) -> AsyncIterator[Daemon]:
    """Yields a daemon that is ready to run, with its ports bound and its HTTP server serving.

    Nothing is announced until every port is bound, so that a mistake is the only thing printed.
    """
    async with contextlib.AsyncExitStack() as stack:
        http_socket = stack.enter_context(listening.listen(config.http, "HTTP"))
        url = config.broker or BrokerUrl(
            await stack.enter_async_context(embedded_broker(config.mqtt.embedded))
        )
        http_address = Address(config.http.host, http_socket.getsockname()[1])
        login = credentials.login(url, config.mqtt)
        spool = recorder = None
        if directory := config.spool.directory:
            spool = Spool(directory, config.spool.max_bytes)
            stack.callback(spool.close)
        if directory := config.record.directory:
            recorder = Recorder(directory, config.record.max_bytes, config.sources)
            stack.callback(recorder.close)
        daemon = Daemon(config, login, http_address, spool, recorder)
        stack.callback(daemon.source_set.close)
        await daemon.source_set.change_to(config)
        metrics = Metrics(
            daemon.sources.values(),
            daemon.publisher,
            daemon.queue,
            daemon.deliveries,
            recorder,
            daemon.instance_monitor,
            reloader,
        )
        app = http_server.make_app(metrics, daemon.publisher, lambda: daemon.http_token)
        add_routes(app, daemon.source_set, daemon.publisher, daemon.deliveries, config.held_bytes)
        await stack.enter_async_context(http_server.serve(app, http_socket))
        _announce(daemon)
        await asyncio.to_thread(_warm_up)  # before `run`, so the first frames are not slow
        yield daemon


def _warm_up() -> None:
    """Loads the compiled kernels and the geoid."""
    compiled.warm_up()
    geoid.undulation(0.0, 0.0)  # unpacks its grid, which would stall the first pose


def _announce(daemon: Daemon) -> None:
    """Logs where the sources, the HTTP server and any embedded broker can be reached."""
    config = daemon.config
    source_set.announce(list(daemon.sources.values()))
    log.info("page, metrics and health on http://%s/", daemon.http_address.local)
    if config.broker is None:
        url = daemon.publisher.login.url
        topic = shlex.quote(config.topic("+", "frame"))
        command = f"mosquitto_sub -h {url.address.host} -p {url.address.port} -t {topic}"
        log.info("embedded broker on %s; to subscribe: %s", url, command)


def stop_on_signals() -> asyncio.Event:
    """Returns an event that SIGINT and SIGTERM set."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, stop.set)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    return stop


async def serve(config: Config, reloader: Reloader) -> None:
    """Runs the daemon until SIGINT or SIGTERM."""
    stop = stop_on_signals()
    async with open_daemon(config, reloader) as daemon:
        memory.freeze_heap()
        await daemon.run(stop, reloader)
