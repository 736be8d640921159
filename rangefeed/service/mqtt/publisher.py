"""Keeps a connection to the broker and empties the outbox into it."""

import asyncio
import contextlib
import random
import secrets
import time
from collections.abc import Callable
from functools import partial

from rangefeed.config.credentials import Login
from rangefeed.config.settings import Mqtt
from rangefeed.service.logs import RateLimitedLog, log
from rangefeed.service.mqtt.connection import BrokerTimeoutError, MqttConnection
from rangefeed.service.mqtt.flow_control import FlowControl
from rangefeed.service.mqtt.negotiation import ProtocolNegotiator
from rangefeed.service.mqtt.outbox import Outbox, Outcome, OutgoingMessage
from rangefeed.service.mqtt.oversize import OversizeDetector
from rangefeed.service.mqtt.packets import BrokerError, ConnectPacket, ReasonCode
from rangefeed.service.mqtt.spooler import BrokerState, Spooler

_MIN_BACKOFF_S, _MAX_BACKOFF_S = 0.2, 5.0
_MAX_BYTES_BEFORE_SPOOLED = 2**20
_RECENT_PROGRESS_S = 3.0
_UNRELATED_TO_MESSAGES = (
    ReasonCode.SESSION_TAKEN_OVER,
    ReasonCode.SERVER_SHUTTING_DOWN,
    ReasonCode.KEEP_ALIVE_TIMEOUT,
)


class Publisher:
    def __init__(
        self,
        login: Login,
        settings: Mqtt,
        outbox: Outbox,
        limited_log: RateLimitedLog,
        client_id: str,
        service_status: Callable[[bool], OutgoingMessage],
        spooler: Spooler | None = None,
    ) -> None:
        """`service_status(online)` gives the daemon's own retained message, as it is by then."""
        self.login = login
        self.outbox = outbox
        self.spooler = spooler
        self.connected = False
        self.connections = 0
        self.has_connected = asyncio.Event()  # set at each connection
        self.problem: str | None = None
        self.negotiator = ProtocolNegotiator()
        self._settings = settings
        self._limited_log = limited_log
        self._client_id, self._id_suffix = client_id, ""
        self._service_status = service_status
        self._connection: MqttConnection | None = None  # while it takes messages
        self._in_flight: dict[OutgoingMessage, float] = {}  # with when each was sent
        self._oversize, self._flow_control = OversizeDetector(), FlowControl()
        self._wake = asyncio.Event()
        self._is_closing = self._is_switching = False

    def publish(self, message: OutgoingMessage) -> None:
        """Never waits. It sends in the caller's turn, so that ingest cannot outrun delivery."""
        self.outbox.put(message)
        if connection := self._connection:
            self._send_all_that_fit(connection)
            if self.outbox:
                connection.poll()
                self._send_all_that_fit(connection)
        if self.spooler and (not self.connected or 2 * self.outbox.bytes > self.outbox.max_bytes):
            self.spooler.wake.set()

    def publish_status(self) -> None:
        """Publishes the daemon's status afresh, before all else that waits."""
        if self.connected:
            status = self._service_status(True)
            self.outbox.put(status)
            self.outbox.prioritize(status.source)
            self._wake.set()

    def change_login(self, login: Login) -> None:
        """New credentials serve from the next connection on. A new broker is moved to at once."""
        self._is_switching |= str(login.url) != str(self.login.url)
        self.login = login
        self._wake.set()

    def randomize_client_id(self) -> None:
        """Leaves the client identifier to a namesake, or each would throw the other off."""
        self._id_suffix = self._id_suffix or f"-{secrets.token_hex(3)}"
        self._oversize = OversizeDetector()

    async def run_spooler(self) -> None:
        if self.spooler:
            await self.spooler.run(self._link, self._wake.set)

    def close_when_empty(self) -> None:
        """Lets `run` return once all is delivered, or as soon as the broker is found away."""
        self._is_closing = True
        self._wake.set()

    async def run(self) -> None:
        delay = _MIN_BACKOFF_S
        while True:
            last_attempt, connections = self._is_closing, self.connections
            if self._is_switching:
                self.negotiator, self._oversize, self._is_switching = (
                    ProtocolNegotiator(),
                    OversizeDetector(),
                    False,
                )
            try:
                await self._serve(await self.negotiator.connect(self.login, self._connect_packet()))
                if self._is_switching:
                    continue
                return
            except Exception as error:  # whatever went wrong, ingest and the spool go on
                self.problem = str(error) or "it does not answer"
            if last_attempt:
                return
            self._limited_log.warn("broker", f"no connection to {self.login.url}: {self.problem}")
            delay = _MIN_BACKOFF_S if self.connections > connections else delay
            await self._pause(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, _MAX_BACKOFF_S)

    def _connect_packet(self) -> ConnectPacket:
        will = self._service_status(False)
        keepalive_s = self._settings.keepalive_s * self._flow_control.keepalive_factor
        client_id = self._client_id + self._id_suffix
        return ConnectPacket(client_id, keepalive_s, will.topic, bytes(will.payload))

    def _link(self) -> BrokerState:
        if not (connection := self._connection):
            return BrokerState.AWAY
        is_moving = time.monotonic() - connection.progressed_at < _RECENT_PROGRESS_S
        is_busy = self._flow_control.is_slow or (self._flow_control.large_bytes and is_moving)
        return BrokerState.SENDING_LARGE if is_busy else BrokerState.CONNECTED

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (self._is_closing or self._is_switching):
                    self._wake.clear()
                    await self._wake.wait()

    async def _serve(self, connection: MqttConnection) -> None:
        log.info("connected to %s", self.login.url)
        self.connected, self.problem = True, None
        self.connections += 1
        self.publish_status()
        self.has_connected.set()
        failure = None
        try:
            async with asyncio.TaskGroup() as tasks:
                keeping_alive = tasks.create_task(connection.keep_alive_loop())
                await self._dispatch(connection)
                offline, said = self._service_status(False), asyncio.Event()
                topic = self.negotiator.wire_name(offline.topic)
                connection.send(topic, offline.payload, 1, True, lambda _: said.set())
                await said.wait()
                keeping_alive.cancel()
            connection.disconnect()
        except ExceptionGroup as failures:
            failure = failures.exceptions[0]
            raise failure from None
        finally:
            connection.close()
            self.connected = False
            self._find_cause(connection, failure)
            self._take_back()

    async def _dispatch(self, connection: MqttConnection) -> None:
        self._connection = connection
        try:
            while self._in_flight or not (
                self._is_switching or (self._is_closing and not self.outbox)
            ):
                self._wake.clear()
                self._send_all_that_fit(connection)
                await self._wake.wait()
        finally:
            self._connection = None

    def _send_all_that_fit(self, connection: MqttConnection) -> None:
        while not (connection.failure or self._is_switching) and (
            message := self._next(connection)
        ):
            self._in_flight[message] = time.monotonic()
            self._flow_control.on_sent(message)
            if self._oversize.is_known_too_large(message):
                self._settle(message, Outcome.TOO_LARGE)
            elif guess_outcome := self._oversize.guess_outcome(message):
                self._settle(message, guess_outcome, is_final=False)
            else:
                topic, on_result = (
                    self.negotiator.wire_name(message.topic),
                    partial(self._on_result, message),
                )
                connection.send(
                    topic, message.payload, self._settings.qos, message.retain, on_result
                )

    def _next(self, connection: MqttConnection) -> OutgoingMessage | None:
        """The spool gets only the room that live messages leave, and little of that at once."""
        if self.outbox:
            message = self.outbox.peek()
            return self.outbox.take(message) if self._has_room(connection, message) else None
        if self._is_closing or not self.spooler or not self.spooler.ready:
            return None
        is_idle = 2 * len(self._in_flight) < self._settings.in_flight
        is_idle &= self._flow_control.large_bytes < _MAX_BYTES_BEFORE_SPOOLED
        ready = self.spooler.ready
        return ready.popleft() if is_idle and self._has_room(connection, ready[0]) else None

    def _has_room(self, connection: MqttConnection, message: OutgoingMessage) -> bool:
        if self._in_flight and (message.is_suspect or next(iter(self._in_flight)).is_suspect):
            return False
        window = min(self._settings.in_flight, connection.limits.receive_maximum)
        return len(self._in_flight) < window and self._flow_control.has_room(message)

    def _on_result(self, message: OutgoingMessage, reason_code: int | None) -> None:
        if reason_code is None:
            self._oversize.on_delivered(message)
            self.negotiator.on_delivered(message)
            self._settle(message, Outcome.DELIVERED)
        elif reason_code == ReasonCode.PACKET_TOO_LARGE:
            # Past a limit that it did not announce, Mosquitto hangs up after saying so.
            if self._connection and message.size < self._connection.limits.maximum_packet_size:
                self._oversize.on_packet_too_large(message)
            self._settle(message, Outcome.TOO_LARGE)
        else:
            self._settle(
                message, Outcome.REFUSED, is_final=reason_code != ReasonCode.QUOTA_EXCEEDED
            )

    def _settle(self, message: OutgoingMessage, outcome: Outcome, is_final: bool = True) -> None:
        """With a spool, a message is lost only to the broker's final word."""
        seconds = time.monotonic() - self._in_flight.pop(message)
        self._flow_control.on_settled(message, seconds if outcome is Outcome.DELIVERED else None)
        if self.spooler and not (is_final or message.retain):
            self.spooler.hold(message, outcome)
        elif self.spooler and message.spool_number:
            self.spooler.settle(message, outcome)
        else:
            self.outbox.settle(message, outcome)
        if (
            self.outbox
            or self._is_closing
            or self._is_switching
            or (self.spooler and self.spooler.ready)
        ):
            self._wake.set()

    def _find_cause(self, connection: MqttConnection, failure: Exception | None) -> None:
        """The messages in flight are blamed only if nothing else explains the break."""
        waited_s = time.monotonic() - min(self._in_flight.values(), default=time.monotonic())
        was_impatient = self._flow_control.on_connection_lost(waited_s > connection.keepalive_s)
        code = failure.code if isinstance(failure, BrokerError) else None
        if code == ReasonCode.SESSION_TAKEN_OVER:
            log.error("another client connected as %s; is `instance` unique?", self._client_id)
            self.randomize_client_id()
        if not (
            was_impatient
            or isinstance(failure, BrokerTimeoutError)
            or code in _UNRELATED_TO_MESSAGES
        ):
            self._oversize.on_connection_lost(list(self._in_flight))
            for message in self._in_flight:
                self.negotiator.on_connection_lost(message, connection.version)

    def _take_back(self) -> None:
        for message in reversed(self._in_flight):
            if self.spooler and message.spool_number:
                self.spooler.ready.appendleft(message)
            else:
                self.outbox.requeue(message)
        if self.spooler:
            self.spooler.wake.set()
        self._in_flight.clear()
