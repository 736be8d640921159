"""Keeps a connection to the broker and empties the outbox into it."""

import asyncio
import contextlib
import random
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import aiomqtt

from rangefeed.config.settings import Mqtt
from rangefeed.service.logs import Warnings, log
from rangefeed.service.mqtt.client import PACKET_TOO_LARGE, Client, Login, connect
from rangefeed.service.mqtt.hang_ups import HangUps
from rangefeed.service.mqtt.outbox import Message, Outbox, Outcome
from rangefeed.service.mqtt.spooler import Spooler

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.2, 5.0
_MAX_BYTES_IN_FLIGHT = 16 * 2**20  # these can be neither dropped nor spooled
_MAX_BYTES_BEFORE_SPOOLED = 2**20
_STALL_KEEPALIVES = 3
_PACKET_OVERHEAD = 16


class Publisher:
    def __init__(
        self,
        login: Login,
        settings: Mqtt,
        outbox: Outbox,
        warnings: Warnings,
        client_id: str,
        service_status: Callable[[bool], Message],
        spooler: Spooler | None = None,
    ) -> None:
        """`service_status(online)` gives the daemon's own retained message."""
        self.login = login
        self.outbox = outbox
        self.spooler = spooler
        self.connected = False
        self.connections = 0
        self.problem: str | None = None
        self._settings = settings
        self._warnings = warnings
        self._client_id = client_id
        self._service_status = service_status
        self._client: Client | None = None  # while it takes messages
        self._in_flight: list[Message] = []
        self._bytes_in_flight = 0
        self._hang_ups = HangUps()
        self._wake = asyncio.Event()
        self._closing = False
        self._last_progress = 0.0
        offline = service_status(False)
        self._will = aiomqtt.Will(offline.topic, bytes(offline.payload), qos=1, retain=True)

    def publish(self, message: Message) -> None:
        """Never waits. It sends in the caller's turn, so that ingest cannot outrun delivery."""
        self.outbox.put(message)
        if client := self._client:
            if self.outbox and not self._has_room(client, self.outbox.peek()):
                client.exchange()
            self._send_all_that_fit(client)
        if self.spooler and (not self.connected or 2 * self.outbox.bytes > self.outbox.max_bytes):
            self.spooler.wake.set()

    async def run_spooler(self) -> None:
        if self.spooler:
            await self.spooler.run(lambda: self.connected, self._wake.set)

    def close_when_empty(self) -> None:
        """Lets `run` return once all is delivered, or as soon as the broker is found away."""
        self._closing = True
        self._wake.set()

    async def run(self) -> None:
        delay = _FIRST_RETRY_S
        while True:
            last_attempt, connections = self._closing, self.connections
            try:
                async with connect(
                    self.login,
                    identifier=self._client_id,
                    will=self._will,
                    keepalive=self._settings.keepalive_s,
                    max_inflight_messages=0,  # we count them ourselves
                ) as client:
                    await self._serve(client)
                return
            except* Exception as failures:  # paho raises what it likes at a strange broker
                self.problem = str(failures.exceptions[0])
            self._fit_will_to_broker(self.problem)
            if last_attempt:
                return
            self._warnings.warn("broker", f"no connection to {self.login.url}: {self.problem}")
            delay = _FIRST_RETRY_S if self.connections > connections else delay
            await self._pause(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, _LONGEST_RETRY_S)

    def _fit_will_to_broker(self, problem: str) -> None:
        """A broker without retained messages or QoS 1 refuses the connection over the will."""
        if "Retain not supported" in problem:
            self._will = replace(self._will, retain=False)
        if "QoS not supported" in problem:
            self._will = replace(self._will, qos=0)

    async def _expect_progress(self) -> None:
        """Keepalives would not notice a broker that answers them and acknowledges nothing."""
        keepalive_s = self._settings.keepalive_s
        while (
            time.monotonic() - self._last_progress < _STALL_KEEPALIVES * keepalive_s
            or not self._in_flight
        ):
            await asyncio.sleep(keepalive_s)
        raise aiomqtt.MqttError("the broker acknowledges nothing")

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self._closing:
                    self._wake.clear()
                    await self._wake.wait()

    async def _serve(self, client: Client) -> None:
        log.info("connected to %s", self.login.url)
        self.connected, self.problem = True, None
        self.connections += 1
        self.publish(self._service_status(True))
        try:
            async with asyncio.TaskGroup() as tasks:
                watchers = [
                    tasks.create_task(w) for w in (client.closed(), self._expect_progress())
                ]
                await self._dispatch(client)
                offline, said = self._service_status(False), asyncio.Event()
                client.send(offline.topic, offline.payload, 1, True, lambda _: said.set())
                await said.wait()
                for watcher in watchers:
                    watcher.cancel()
        finally:
            client.forget_unanswered()
            self.connected = False
            self._take_back(client.timed_out)

    async def _dispatch(self, client: Client) -> None:
        self._client = client
        try:
            while not self._closing or self.outbox or self._in_flight:
                self._wake.clear()
                self._send_all_that_fit(client)
                await self._wake.wait()
        finally:
            self._client = None

    def _send_all_that_fit(self, client: Client) -> None:
        while client.is_open and (message := self._next_message(client)):
            if not self._in_flight:
                self._last_progress = time.monotonic()
            self._bytes_in_flight += message.size
            self._in_flight.append(message)
            self._send(client, message)

    def _next_message(self, client: Client) -> Message | None:
        """The spool gets only the room that live messages leave, and little of that at once."""
        if self.outbox:
            return self.outbox.take() if self._has_room(client, self.outbox.peek()) else None
        if self._closing or not self.spooler or not self.spooler.ready:
            return None
        is_idle = 2 * len(self._in_flight) < self._settings.in_flight
        is_idle &= self._bytes_in_flight < _MAX_BYTES_BEFORE_SPOOLED
        ready = self.spooler.ready
        return ready.popleft() if is_idle and self._has_room(client, ready[0]) else None

    def _has_room(self, client: Client, message: Message) -> bool:
        if self._in_flight and (message.is_suspect or self._in_flight[0].is_suspect):
            return False
        window = min(self._settings.in_flight, client.max_in_flight)
        return len(self._in_flight) < window and self._bytes_in_flight < _MAX_BYTES_IN_FLIGHT

    def _send(self, client: Client, message: Message) -> None:
        packet_bytes = len(message.payload) + len(message.topic.encode()) + _PACKET_OVERHEAD
        too_large = packet_bytes > client.max_packet_bytes
        if outcome := Outcome.TOO_LARGE if too_large else self._hang_ups.verdict(message):
            self._settle(message, outcome)
        else:
            on_end = partial(self._on_answer, message)
            client.send(message.topic, message.payload, self._settings.qos, message.retain, on_end)

    def _on_answer(self, message: Message, refusal: int | None) -> None:
        outcome = Outcome.DELIVERED if refusal is None else Outcome.REFUSED
        if refusal == PACKET_TOO_LARGE:  # Mosquitto hangs up after saying so
            outcome = Outcome.TOO_LARGE
            self._hang_ups.learn_limit(message.size)
        self._settle(message, outcome)

    def _settle(self, message: Message, outcome: Outcome) -> None:
        self._in_flight.remove(message)
        self._last_progress = time.monotonic()
        self._bytes_in_flight -= message.size
        self._hang_ups.settled(message, outcome)
        keeper = self.spooler if self.spooler and message.spooled_as else self.outbox
        keeper.settle(message, outcome)
        if self.outbox or self._closing or (self.spooler and self.spooler.ready):
            self._wake.set()

    def _take_back(self, timed_out: bool) -> None:
        self._hang_ups.broke_with(() if timed_out else self._in_flight)
        for message in reversed(self._in_flight):
            if self.spooler and message.spooled_as:
                self.spooler.ready.appendleft(message)
            else:
                self.outbox.give_back(message)
        if self.spooler:
            self.spooler.wake.set()
        self._in_flight.clear()
        self._bytes_in_flight = 0
