"""Runs one source of the daemon, from its link to the publisher.

`LinkReader` feeds the link's datagrams to the pipeline. Each event that comes out is counted,
shown to the observers, and then made into products. Faults are logged, and so are the warnings on
frames and points. Each product is encoded and published on the topic `PREFIX/SOURCE/PRODUCT`.
Publishing never blocks, so a slow broker never holds up a source.

After a bug in the pipeline or in a product, the rest of the batch and what the pipeline held are
lost, and the source carries on. A bug in an observer is logged and counted, and loses no product.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import aclosing
from typing import Any

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.config.settings import Config
from rangefeed.files.rsm_files import configured_rsm
from rangefeed.pipeline.deferred import DeferredTask, deferring
from rangefeed.pipeline.events import Event, Frame, LocatedFrame, Point
from rangefeed.pipeline.pipeline import Pipeline, Step
from rangefeed.products.event_counts import EventCounts
from rangefeed.products.maker import RETAINED_NAMES, Product, ProductMaker, needs_located_frames
from rangefeed.service.link_reader import LinkReader
from rangefeed.service.links.kinds import link_for
from rangefeed.service.logs import RateLimitedLog, log, log_bug
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.scheduler import Work, run_in_turns

_FINAL_READ_S, _FINAL_WORK_S = 2.0, 1.0  # at a stop: to empty the socket, and then to finish
_BEHIND_S = 0.25  # once datagrams wait this long in the socket, previews are made less often

Observer = Callable[[Event], None]


class SourceRunner:
    """Owns one source's link, pipeline, product maker and counters, and drives them."""

    def __init__(
        self,
        name: str,
        config: Config,
        run_id: str,
        publish: Callable[[OutgoingMessage], None],
        limited_log: RateLimitedLog,
    ) -> None:
        self.name = name
        self.settings = settings = config.sources[name]
        wanted = config.mqtt.products
        locates = needs_located_frames(wanted, settings)
        self.pipeline = Pipeline(name, settings, config.limits.as_limits(), locates)
        self.rsm = configured_rsm(settings)
        self.products = ProductMaker(self.pipeline, wanted, run_id, self.rsm)
        self.link = link_for(settings.url, settings)
        self.reader = LinkReader(self.link, self.pipeline)
        self.counts = EventCounts()
        self.last_frame: float | None = None  # when the last frame or point came, by the wall clock
        self.observers: dict[Observer, bool] = {}  # each with whether it wants key frames
        self._topic = config.topic(name)
        self._publish = publish
        self._limited_log = limited_log
        self._followed: SourceRunner | None = None
        self._reported_drops = 0

    def add_observer(self, observer: Observer, wants_key_frames: bool = False) -> None:
        """Calls `observer` with every event from now on, before the event's products are made."""
        self.observers[observer] = wants_key_frames
        self.pipeline.keep_key_frames(any(self.observers.values()))

    def remove_observer(self, observer: Observer) -> None:
        del self.observers[observer]
        self.pipeline.keep_key_frames(any(self.observers.values()))

    def stop(self) -> None:
        """Asks `run` to read what is already queued, close the open frames and return."""
        self.reader.stop(_FINAL_READ_S)

    def close(self) -> None:
        self.link.close()
        self._unfollow()

    def follow_video_of(self, other: "SourceRunner") -> None:
        """Matches this source's frames to another source's video, as `video_source` asks."""
        if other is not self._followed:
            self._unfollow()
            self._followed = other
            self.pipeline.follow(other.pipeline)
            other.add_observer(self._on_companion_event)

    def _unfollow(self) -> None:
        if self._followed:
            self._followed.remove_observer(self._on_companion_event)
            self._followed = None

    def warn_of_kernel_drops(self) -> None:
        """Logs the datagrams that the kernel has dropped since the last call."""
        drops = self.link.traffic.kernel_drops
        if new := drops - self._reported_drops:
            text = "datagrams found the socket buffer full; raise net.core.rmem_max"
            self._limited_log.warn("kernel_drops", text, self.name, new)
        self._reported_drops = drops

    def _on_companion_event(self, _: Event) -> None:
        """Wakes this source, since the other's event may be the video that a frame waits for."""
        if self.pipeline.is_waiting:
            self.link.wake.set()

    def _on_link_change(self) -> None:
        if self.link.down:
            self._limited_log.warn("link", f"{self.link.url} is down: {self.link.down}", self.name)
        else:
            log.info("%s is up", self.link.url, extra={"fields": {"source": self.name}})

    async def run(self) -> None:
        """Reads and publishes until `stop` is called."""
        self.link.on_change = self._on_link_change
        async with aclosing(self.reader.read()) as batches:
            async for steps in batches:
                await self._work(steps)
        await self._work(self.pipeline.finish(time.monotonic()))

    def send(self, product: Product) -> None:
        """Publishes a product that no event gave, such as the status."""
        self._publish(self._message(product))

    def _message(self, product: Product) -> OutgoingMessage:
        topic, retain = f"{self._topic}/{product.name}", product.name in RETAINED_NAMES
        return OutgoingMessage(
            self.name, product.name, topic, product.payload(), retain, product.arrived
        )

    async def _work(self, steps: Iterator[Step]) -> None:
        queued_s = (self.reader.last_read or 0) - (self.reader.last_datagram or 0)
        self.products.is_behind = queued_s > _BEHIND_S
        try:
            await run_in_turns(self._handle(steps))
        except Exception as error:  # a bug must not end this source, nor any other
            log_bug(error, self.name)
            self._report(Fault(Reason.INTERNAL, repr(error)))
            self.pipeline.reset()

    def _handle(self, steps: Iterator[Step]) -> Work:
        """Counts each event and publishes its products. It may be paused between events."""
        for step in steps:
            if self.reader.stop_by and time.monotonic() > self.reader.stop_by + _FINAL_WORK_S:
                self._limited_log.warn("stop", "input that is still unread is dropped", self.name)
                self.pipeline.reset()
                return
            if isinstance(step, DeferredTask):
                yield step
                continue
            self._report(step)
            made = self._messages_of(step)
            if self.products.is_heavy(step):
                made = deferring(made)
            for item in made:
                if isinstance(item, DeferredTask):
                    yield item
                elif isinstance(item, Fault):
                    self._report(item)
                else:
                    self._publish(item)
            yield None

    def _messages_of(self, event: Event) -> Iterator[OutgoingMessage | Fault | DeferredTask[Any]]:
        for item in self.products.make(event):
            yield self._message(item) if isinstance(item, Product) else item

    def _report(self, event: Event) -> None:
        """Counts and logs an event, and shows it to the observers."""
        self.counts.add(event)
        if isinstance(event, Fault):
            self._limited_log.fault(self.name, event)
        elif isinstance(event, (Frame, Point)):
            self.last_frame = time.time()
        if isinstance(event, (Frame, LocatedFrame, Point)):
            for warning in event.warnings:
                self._limited_log.warn(
                    warning.code, f"{warning.detail}. {warning.code.advice}", self.name
                )
        for observe in self.observers:
            try:
                observe(event)
            except Exception as error:  # a bug in the page must not cost the event's products
                log_bug(error, self.name)
                self.counts.add(Fault(Reason.INTERNAL, repr(error)))
