"""Runs one source: its link into its pipeline, and its products into the outbox."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.config.settings import Config
from rangefeed.files.rsm_files import configured_rsm
from rangefeed.pipeline.deferred import DeferredTask
from rangefeed.pipeline.events import Event, Frame, LocatedFrame, Point
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.products.event_counts import EventCounts
from rangefeed.products.maker import RETAINED_NAMES, Product, ProductMaker, needs_located_frames
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.link import BATCH_BYTES, Losses
from rangefeed.service.links.status import LinkStatus, rtp_losses
from rangefeed.service.logs import RateLimitedLog, log
from rangefeed.service.mqtt.outbox import OutgoingMessage

_TURN_S = 0.005  # of work before others get theirs
_HEAVY_STEP_S = 0.025
_TICK_S, _SLOW_TICK_S, _IDLE_TICK_S, _IDLE_AFTER_S = 0.02, 0.1, 1.0, 3.0
_FINAL_READ_S, _FINAL_WORK_S = 2.0, 1.0
# A batch costs much the same whatever its size, so a source lets datagrams gather between reads.
# It gathers for longer when there are many sources, and never fills its buffer at a gigabit. All
# wake on one beat, since work that follows a sleep takes two or three times as long.
_GATHER_S_PER_SOURCE, _MIN_GATHER_S, _MAX_GATHER_S = 0.0008, 0.002, 0.05
_BUFFER_BYTES_PER_GATHER_S = 250e6
_BYTES_IN_ALL_BATCHES = 2**24  # sources that have fallen behind each hold one
_BEHIND_S = 0.25

# One for all sources: numpy lets the loop run meanwhile, and only one large job holds memory.
_HEAVY_WORKER = ThreadPoolExecutor(1, "heavy")
_PACKER = ThreadPoolExecutor(1, "packer")  # its jobs are short, and must not wait for those


class SourceRunner:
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
        self.counts = EventCounts()
        self.last_datagram: float | None = None  # monotonic
        self.last_read: float | None = None  # later than that, if datagrams are queueing
        self.last_frame: float | None = None  # wall clock
        self.observers: list[Callable[[Event], None]] = []
        self.record: Callable[[str, list[bytes]], None] | None = None
        self._topic = config.topic(name)
        self._publish = publish
        self._limited_log = limited_log
        self._stop_by: float | None = None
        self._losses_before_reset: Losses | None = None
        self._followed: SourceRunner | None = None
        self._reported_drops = 0
        self.share_with(len(config.sources))

    def share_with(self, sources: int) -> None:
        """Sets this source's share of the loop and of memory, as one of so many."""
        gather_s = max(_MIN_GATHER_S, _GATHER_S_PER_SOURCE * sources)
        self._gather_s = min(gather_s, _MAX_GATHER_S)
        self._batch_bytes = min(BATCH_BYTES, _BYTES_IN_ALL_BATCHES // sources)

    def link_status(self) -> LinkStatus:
        return LinkStatus.of(self.link, self.pipeline, self._losses_before_reset)

    def stop(self) -> None:
        """`run` then reads what is already queued, closes open frames and returns."""
        self._stop_by = time.monotonic() + _FINAL_READ_S
        self.link.wake.set()

    def close(self) -> None:
        self.link.close()
        self._unfollow()

    def follow_video_of(self, other: "SourceRunner") -> None:
        if other is not self._followed:
            self._unfollow()
            self._followed = other
            self.pipeline.follow(other.pipeline)
            other.observers.append(self._on_companion_event)

    def _unfollow(self) -> None:
        if self._followed:
            self._followed.observers.remove(self._on_companion_event)
            self._followed = None

    def warn_of_kernel_drops(self) -> None:
        drops = self.link.traffic.kernel_drops
        if new := drops - self._reported_drops:
            text = "datagrams found the socket buffer full; raise net.core.rmem_max"
            self._limited_log.warn("kernel_drops", text, self.name, new)
        self._reported_drops = drops

    def _on_companion_event(self, _: Event) -> None:
        if self.pipeline.is_waiting:
            self.link.wake.set()

    def _on_link_change(self) -> None:
        if self.link.down:
            self._limited_log.warn("link", f"{self.link.url} is down: {self.link.down}", self.name)
        else:
            log.info("%s is up", self.link.url, extra={"fields": {"source": self.name}})

    async def run(self) -> None:
        self.link.on_change = self._on_link_change
        keeping = asyncio.create_task(self.link.reconnect_loop())
        try:
            await self._read()
        finally:
            keeping.cancel()
            await asyncio.wait([keeping])
            self.link.close()
        await self._work(self.pipeline.finish(time.monotonic()))

    async def _read(self) -> None:
        link, last_tick = self.link, 0.0
        while True:
            stop_by, batch = self._stop_by, link.read(not self.record, self._batch_bytes)
            read_at = time.monotonic()
            if batch.datagrams:
                self.last_datagram, self.last_read = batch.arrived, read_at
                self.products.is_hurried = read_at - batch.arrived > _BEHIND_S
                if self.record:
                    self.record(self.name, batch.datagrams)
                await self._work(self.pipeline.feed_datagrams(batch.datagrams, batch.arrived))
            if batch.arrived - last_tick >= self._tick_s or not batch.datagrams:
                last_tick = batch.arrived
                await self._work(self.pipeline.tick(last_tick))
            if stop_by and (batch.drained or time.monotonic() > stop_by):
                break
            if not batch.drained:
                await asyncio.sleep(0)
            elif batch.datagrams:
                safe_s = link.buffer_bytes / _BUFFER_BYTES_PER_GATHER_S or _MIN_GATHER_S
                period_s = min(self._gather_s, safe_s)
                beat = math.floor(read_at / period_s + 1.25)  # a timer may fire a little early
                await asyncio.sleep(beat * period_s - time.monotonic())
            else:
                is_idle = read_at - (self.last_datagram or 0) > _IDLE_AFTER_S
                await link.wait(_IDLE_TICK_S if is_idle else self._tick_s)

    @property
    def _tick_s(self) -> float:
        return _TICK_S if self.pipeline.has_deadline else _SLOW_TICK_S

    def send(self, product: Product) -> None:
        self._publish(self._message(product))

    def _message(self, product: Product) -> OutgoingMessage:
        topic, retain = f"{self._topic}/{product.name}", product.name in RETAINED_NAMES
        return OutgoingMessage(
            self.name, product.name, topic, product.payload(), retain, product.arrived
        )

    def _reset(self) -> None:
        if losses := rtp_losses(self.pipeline):
            self._losses_before_reset = losses.plus(self._losses_before_reset or Losses())
        self.pipeline.reset()

    async def _work(self, events: Iterator[Event]) -> None:
        """A source that holds the loop for long rests as long, so that it cannot starve others."""
        started = time.thread_time()
        try:
            for event in events:
                if self._stop_by and time.monotonic() > self._stop_by + _FINAL_WORK_S:
                    self._limited_log.warn(
                        "stop", "input that is still unread is dropped", self.name
                    )
                    self._reset()
                    return
                self._note(event)
                if isinstance(event, DeferredTask) or self.products.is_heavy(event):
                    await self._work_aside(event)
                    started = time.thread_time()
                    continue
                for item in self._made_of(event):
                    if isinstance(item, DeferredTask):
                        await asyncio.get_running_loop().run_in_executor(_PACKER, item.run)
                        started = time.thread_time()
                    else:
                        self._hand_on(item)
                if (worked := time.thread_time() - started) > _TURN_S:
                    await asyncio.sleep(worked if worked > _HEAVY_STEP_S else 0)
                    started = time.thread_time()
        except Exception as error:  # a bug must not end this source, nor any other
            if not self.counts.faults[Reason.INTERNAL]:
                log.exception("internal error", extra={"fields": {"source": self.name}})
            self._note(Fault(Reason.INTERNAL, repr(error)))
            self._reset()

    async def _work_aside(self, event: Event) -> None:
        loop, made = asyncio.get_running_loop(), self._made_of(event)
        if isinstance(event, DeferredTask):
            await loop.run_in_executor(_HEAVY_WORKER, event.run)
        while item := await loop.run_in_executor(_HEAVY_WORKER, next, made, None):
            if not isinstance(item, DeferredTask):  # the next step does it, in that thread
                self._hand_on(item)

    def _made_of(self, event: Event) -> Iterator[OutgoingMessage | Fault | DeferredTask[Any]]:
        for item in self.products.make(event):
            yield self._message(item) if isinstance(item, Product) else item

    def _hand_on(self, item: OutgoingMessage | Fault) -> None:
        if isinstance(item, Fault):
            self._note(item)
        else:
            self._publish(item)

    def _note(self, event: Event) -> None:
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
            observe(event)
