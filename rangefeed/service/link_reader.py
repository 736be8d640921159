"""The read loop of a live source, for the daemon and for `decode` and `inspect` alike.

Each round reads one batch of datagrams from the link, feeds it to the pipeline, and ticks the
pipeline's timeouts when that is due. Then it waits, in one of three ways:

- If the socket holds more, it only lets other tasks run.
- If the batch emptied the socket, it sleeps briefly so that the next batch is larger. A batch
  costs much the same whatever its size.
- If nothing came, it waits for the link to become readable or for the next tick.
"""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from typing import Any

from rangefeed.config.link_urls import LinkUrl
from rangefeed.pipeline.ingest.ingested import PacketLoss
from rangefeed.pipeline.pipeline import Pipeline, Step
from rangefeed.service.links.link import BATCH_BYTES, Batch, Link

_TICK_S, _SLOW_TICK_S, _IDLE_TICK_S, _IDLE_AFTER_S = 0.02, 0.1, 1.0, 3.0
# Datagrams gather for longer when there are many sources, but never for long enough to fill
# more than half of the socket buffer at a gigabit.
_GATHER_S_PER_SOURCE, _MIN_GATHER_S, _MAX_GATHER_S = 0.0008, 0.002, 0.05
_BUFFER_BYTES_PER_GATHER_S = 250e6
_BYTES_IN_ALL_BATCHES = 2**24  # shared out, since every source may hold a batch at once


class LinkReader:
    """Keeps a link connected, feeds its datagrams to a pipeline, and reports the link's state."""

    def __init__(self, link: Link[LinkUrl], pipeline: Pipeline) -> None:
        self.link, self.pipeline = link, pipeline
        self.source_count = 1  # how many share the event loop and the memory
        # Gets each batch. While it is set, datagrams are not joined, so they are recorded as sent.
        self.record: Callable[[list[bytes]], None] | None = None
        self.last_datagram: float | None = None  # when it reached the socket; monotonic
        self.last_read: float | None = None  # later than that, if datagrams are queueing
        self.stop_by: float | None = None

    @property
    def loss(self) -> PacketLoss | None:
        """The link's own count if it has one, else RTP's. None if datagrams are not numbered."""
        rtp = self.pipeline.reader.rtp
        loss = rtp.jitter_buffer.loss
        return self.link.loss or (loss if rtp.active or loss.lost else None)

    def status(self) -> dict[str, Any]:
        """Describes the link for the page and `inspect`. What the link cannot know is None."""
        link, loss = self.link, self.loss
        counts = loss.as_dict() if loss else dict.fromkeys(PacketLoss().as_dict())
        about = {"kind": link.url.kind, "url": str(link.url), "down": link.down}
        return about | counts | {"round_trip_s": link.round_trip_s}

    def stop(self, drain_s: float = 0.0) -> None:
        """Ends `read` once the link's queue is empty, or after `drain_s` at the latest."""
        self.stop_by = time.monotonic() + drain_s
        self.link.wake.set()

    async def read(self) -> AsyncGenerator[Iterator[Step], None]:
        """Yields the pipeline's output for each batch and tick. Consume each before the next."""
        link, pipeline, last_tick = self.link, self.pipeline, 0.0
        reconnecting = asyncio.create_task(link.reconnect_loop())
        try:
            while True:
                most_bytes = min(BATCH_BYTES, _BYTES_IN_ALL_BATCHES // self.source_count)
                stop_by, batch = self.stop_by, link.read(not self.record, most_bytes)
                read_at = time.monotonic()
                if batch.datagrams:
                    self.last_datagram, self.last_read = batch.arrived, read_at
                    if self.record:
                        self.record(batch.datagrams)
                    yield pipeline.feed_datagrams(batch.datagrams, batch.arrived)
                if batch.arrived - last_tick >= self._tick_s or not batch.datagrams:
                    last_tick = batch.arrived
                    yield pipeline.tick(last_tick)
                if stop_by and (batch.drained or time.monotonic() > stop_by):
                    return
                await self._pause(batch, read_at)
        finally:
            reconnecting.cancel()
            await asyncio.wait([reconnecting])
            link.close()

    @property
    def _tick_s(self) -> float:
        return _TICK_S if self.pipeline.has_deadline else _SLOW_TICK_S

    async def _pause(self, batch: Batch, read_at: float) -> None:
        if not batch.drained:
            await asyncio.sleep(0)
        elif batch.datagrams:
            gather_s = max(_MIN_GATHER_S, _GATHER_S_PER_SOURCE * self.source_count)
            safe_s = self.link.buffer_bytes / _BUFFER_BYTES_PER_GATHER_S or _MIN_GATHER_S
            period_s = min(gather_s, _MAX_GATHER_S, safe_s)
            # All sources wake together, at multiples of the period, because work that follows a
            # sleep takes two or three times as long. The 0.25 allows for a timer that fired early.
            next_period = math.floor(read_at / period_s + 0.25) + 1
            await asyncio.sleep(next_period * period_s - time.monotonic())
        else:
            is_idle = read_at - (self.last_datagram or 0) > _IDLE_AFTER_S
            await self.link.wait(_IDLE_TICK_S if is_idle else self._tick_s)
