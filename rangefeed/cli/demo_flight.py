"""The demo: the simulator sends, the daemon publishes, and a subscriber reports what it gets."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import AsyncIterator

import aiomqtt
import numpy as np

from rangefeed.config.errors import UserError
from rangefeed.config.settings import Config
from rangefeed.products import cbor
from rangefeed.service.daemon import Daemon, open_daemon, stop_on_signals
from rangefeed.service.links import sending
from rangefeed.service.mqtt.subscriber import listen
from rangefeed.simulator.stream import Simulation

SOURCE = "demo"
SOURCE_SETTINGS = {"url": "udp://127.0.0.1:0", "receive_buffer": "1MiB"}
_LAST_FRAMES_S, _REPORT_INTERVAL_S = 3.0, 5.0


class _Reporter:
    """Counts the frames that come back from the broker, and prints a line every few seconds."""

    def __init__(self, frames: int | None, every: int) -> None:
        self.received = 0
        self.has_all = asyncio.Event()
        self._frames = frames
        self._every = every

    async def listen(self, messages: AsyncIterator[aiomqtt.Message]) -> None:
        with contextlib.suppress(aiomqtt.MqttError):
            async for message in messages:
                self.received += 1
                if (self.received - 1) % self._every == 0:
                    self._describe(str(message.topic), cbor.decode(message.payload)["range"])
                if self.received == self._frames:
                    self.has_all.set()

    def _describe(self, topic: str, ranges: np.ndarray) -> None:
        rows, columns = ranges.shape
        span = f"{np.nanmin(ranges):.1f} to {np.nanmax(ranges):.1f} m"
        print(f"{topic}: frame {self.received}, {rows}x{columns}, {span}", flush=True)


async def _send(
    daemon: Daemon,
    messages: AsyncIterator[aiomqtt.Message],
    seconds: float | None,
    stop: asyncio.Event,
) -> int:
    """Sends the flight until it ends or `stop` is set; returns the frames received."""
    simulation = Simulation(start_us=time.time_ns() // 1000)
    frames = math.ceil(seconds * simulation.frame_rate) if seconds else None
    reporter, stop_sending = (
        _Reporter(frames, round(_REPORT_INTERVAL_S * simulation.frame_rate)),
        threading.Event(),
    )
    print(f"Open http://{daemon.http_address.local}/ to watch. Ctrl-C stops.", flush=True)

    async def fly_to_the_end() -> None:
        url = daemon.sources[SOURCE].link.url
        await asyncio.to_thread(sending.send, simulation.datagrams(frames), url, 1.0, stop_sending)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(reporter.has_all.wait(), _LAST_FRAMES_S)
        stop.set()

    async with asyncio.TaskGroup() as tasks:
        running = [tasks.create_task(job) for job in (reporter.listen(messages), fly_to_the_end())]
        try:
            await stop.wait()
        finally:
            stop_sending.set()
        for task in running:
            task.cancel()
    return reporter.received


async def fly(config: Config, seconds: float | None) -> bool:
    """Runs the demo, and returns False if a flight of a set length delivered no frame."""
    stop, stop_daemon = stop_on_signals(), asyncio.Event()
    async with open_daemon(config) as daemon:
        running = asyncio.create_task(daemon.run(stop_daemon))
        try:
            async with listen(daemon.publisher.login, [config.topic(SOURCE, "range")]) as messages:
                received = await _send(daemon, messages, seconds, stop)
        except aiomqtt.MqttError as error:
            raise UserError(f"cannot subscribe at {daemon.publisher.login.url}: {error}") from None
        finally:
            stop_daemon.set()
            await running
    print(f"{received} range frames went through UDP, the daemon and the broker.")
    return received > 0 or seconds is None
