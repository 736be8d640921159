"""Keeps a connection to the broker, and empties the delivery queue into it.

A message's way from `publish` to the broker's acknowledgement:

1. `publish` puts it in the queue.
2. `_send_all_that_fit` takes it once the in-flight window has room, and the connection sends it as
   a PUBLISH packet. The window is the lesser of `mqtt.in_flight` and the broker's Receive Maximum,
   and `FlowControl` narrows it for large messages.
3. The PUBACK comes to `_on_result`, which acks the message in the queue and so frees its place.

If the connection breaks first, all that is in flight is nacked, and sent again on the next one.
That makes delivery at least once. `run` is the reconnect loop, with exponential backoff and jitter.

The daemon's own status starts and ends each connection: `online` is published first, and `offline`
just before DISCONNECT. `offline` is also the will, which the broker publishes if we vanish.
"""

import asyncio
import contextlib
import random
import secrets
import time
from collections.abc import Callable
from functools import partial

from rangefeed.config.credentials import Login
from rangefeed.config.settings import Mqtt
from rangefeed.service.logs import RateLimitedLog, log, log_bug
from rangefeed.service.mqtt.connection import BrokerTimeoutError, MqttConnection
from rangefeed.service.mqtt.delivery_queue import BrokerState, DeliveryQueue
from rangefeed.service.mqtt.flow_control import FlowControl
from rangefeed.service.mqtt.negotiation import ProtocolNegotiator
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage
from rangefeed.service.mqtt.oversize import OversizeDetector
from rangefeed.service.mqtt.packets import BrokerError, ConnectPacket, ReasonCode

_MIN_BACKOFF_S, _MAX_BACKOFF_S = 0.2, 5.0
_IDLE_BELOW_BYTES = 2**20  # of large messages in flight
_RECENT_PROGRESS_S = 3.0
_UNRELATED_TO_MESSAGES = (  # reasons for a DISCONNECT that no message of ours can have caused
    ReasonCode.SESSION_TAKEN_OVER,
    ReasonCode.SERVER_SHUTTING_DOWN,
    ReasonCode.KEEP_ALIVE_TIMEOUT,
)


class Publisher:
    """Is in charge of the connection to the broker, and of the messages in flight on it.

    `service_status(online)` makes the daemon's own retained status, as it is at that moment.
    """

    def __init__(
        self,
        login: Login,
        settings: Mqtt,
        queue: DeliveryQueue,
        limited_log: RateLimitedLog,
        client_id: str,
        service_status: Callable[[bool], OutgoingMessage],
    ) -> None:
        self.login = login
        self.connected = False
        self.connections = 0
        self.has_connected = asyncio.Event()  # set at each connection
        self.problem: str | None = None  # why there is no connection
        self.negotiator = ProtocolNegotiator()
        self._settings, self._queue, self._limited_log = settings, queue, limited_log
        self._client_id, self._id_suffix = client_id, ""
        self._service_status = service_status
        self._connection: MqttConnection | None = None  # while it takes messages
        self._window = 0  # how many messages may be in flight on it
        self._in_flight: dict[OutgoingMessage, float] = {}  # with when each was sent
        self._oversize, self._flow_control = OversizeDetector(), FlowControl()
        self._wake = asyncio.Event()
        self._is_closing = self._is_switching = False  # the second: to another broker
        queue.broker_state, queue.on_ready = self._broker_state, self._wake.set

    def publish(self, message: OutgoingMessage) -> None:
        """Queues a message and sends what fits, without ever waiting.

        It sends, and reads acknowledgements, in the caller's turn of the event loop. Otherwise a
        busy source would fill the queue faster than the publisher's own turns could empty it.
        """
        self._queue.put(message)
        if connection := self._connection:
            self._send_all_that_fit(connection)
            if self._queue.has_live:
                connection.poll()
                self._send_all_that_fit(connection)

    def publish_status(self) -> None:
        """Publishes the daemon's status afresh, ahead of all else that waits."""
        if self.connected:
            self._queue.put(self._service_status(True), is_urgent=True)
            self._wake.set()

    def change_login(self, login: Login) -> None:
        """Uses new credentials from the next connection on, and switches to a new broker now."""
        self._is_switching |= str(login.url) != str(self.login.url)
        self.login = login
        self._wake.set()

    def randomize_client_id(self) -> None:
        """Adds a random suffix to the client identifier, from the next connection on.

        A broker allows one connection for each identifier, so two daemons of one name would
        disconnect each other for ever.
        """
        self._id_suffix = self._id_suffix or f"-{secrets.token_hex(3)}"
        self._oversize = OversizeDetector()  # it has blamed those disconnections on messages

    def close_when_empty(self) -> None:
        """Lets `run` return once all live messages are delivered, or the broker is found away."""
        self._is_closing = True
        self._wake.set()

    async def run(self) -> None:
        """Connects, and reconnects whenever the connection fails, until `close_when_empty`."""
        backoff_s = _MIN_BACKOFF_S
        while True:
            is_last_attempt, connections = self._is_closing, self.connections
            if self._is_switching:  # what was learnt of the old broker no longer holds
                self.negotiator, self._oversize = ProtocolNegotiator(), OversizeDetector()
                self._is_switching = False
            try:
                await self._serve(await self.negotiator.connect(self.login, self._connect_packet()))
                if self._is_switching:
                    continue
                return
            except (OSError, UnicodeError) as error:  # the second is from a malformed host name
                self.problem = str(error) or "it does not answer"
            except Exception as error:  # a bug must not end ingest or the spool
                self.problem = log_bug(error)
            if is_last_attempt:
                return
            self._limited_log.warn("broker", f"no connection to {self.login.url}: {self.problem}")
            backoff_s = _MIN_BACKOFF_S if self.connections > connections else backoff_s
            await self._back_off(backoff_s * random.uniform(0.5, 1))
            backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)

    def _connect_packet(self) -> ConnectPacket:
        will = self._service_status(False)
        keepalive_s = self._settings.keepalive_s * self._flow_control.keepalive_factor
        client_id = self._client_id + self._id_suffix
        return ConnectPacket(client_id, keepalive_s, will.topic, bytes(will.payload))

    def _broker_state(self) -> BrokerState:
        if not (connection := self._connection):
            return BrokerState.AWAY
        is_moving = time.monotonic() - connection.progressed_at < _RECENT_PROGRESS_S
        is_busy = self._flow_control.is_slow or (self._flow_control.large_bytes and is_moving)
        return BrokerState.SENDING_LARGE if is_busy else BrokerState.CONNECTED

    async def _back_off(self, seconds: float) -> None:
        """Sleeps, unless a shutdown or a new broker calls for an attempt at once."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (self._is_closing or self._is_switching):
                    self._wake.clear()
                    await self._wake.wait()

    async def _serve(self, connection: MqttConnection) -> None:
        """Publishes on one connection until it is time to disconnect. Raises if it breaks first."""
        log.info("connected to %s", self.login.url)
        self.connected, self.problem = True, None
        self.connections += 1
        failure = None
        try:
            self.publish_status()
            self.has_connected.set()
            async with asyncio.TaskGroup() as tasks:
                keeping_alive = tasks.create_task(connection.keep_alive_loop())
                await self._dispatch(connection)
                offline, acknowledged = self._service_status(False), asyncio.Event()
                topic = self.negotiator.wire_name(offline.topic)
                connection.send(topic, offline.payload, 1, True, lambda _: acknowledged.set())
                await acknowledged.wait()
                keeping_alive.cancel()
            connection.disconnect()
        except ExceptionGroup as failures:
            failure = failures.exceptions[0]
            raise failure from None
        finally:
            connection.close()
            self.connected = False
            self._diagnose(connection, failure)
            self._queue.nack(self._in_flight)
            self._in_flight.clear()

    async def _dispatch(self, connection: MqttConnection) -> None:
        """Sends whenever there may be room, until it is time to leave and nothing is in flight."""
        self._connection = connection
        self._window = min(self._settings.in_flight, connection.limits.receive_maximum)
        try:
            while self._in_flight or not self._wants_to_disconnect:
                self._wake.clear()
                self._send_all_that_fit(connection)
                await self._wake.wait()
        finally:
            self._connection = None

    @property
    def _wants_to_disconnect(self) -> bool:
        return self._is_switching or (self._is_closing and not self._queue.has_live)

    def _send_all_that_fit(self, connection: MqttConnection) -> None:
        while not (connection.failure or self._is_switching) and (message := self._take()):
            self._in_flight[message] = time.monotonic()
            self._flow_control.on_sent(message)
            if self._oversize.is_known_too_large(message):
                self._settle(message, Outcome.TOO_LARGE)
            elif outcome := self._oversize.guess_outcome(message):
                self._settle(message, outcome, is_final=False)
            else:
                topic, qos = self.negotiator.wire_name(message.topic), self._settings.qos
                on_result = partial(self._on_result, message)
                connection.send(topic, message.payload, qos, message.retain, on_result)

    def _take(self) -> OutgoingMessage | None:
        """Takes the next message that fits. A backlog may use only a link that is nearly idle."""
        is_idle = 2 * len(self._in_flight) < self._settings.in_flight
        is_idle &= self._flow_control.large_bytes < _IDLE_BELOW_BYTES
        return self._queue.take(self._fits, allow_backlog=is_idle and not self._is_closing)

    def _fits(self, message: OutgoingMessage) -> bool:
        if self._in_flight and (message.is_suspect or next(iter(self._in_flight)).is_suspect):
            return False  # a suspect is sent alone, so that another break can be put down to it
        return len(self._in_flight) < self._window and self._flow_control.has_room(message)

    def _on_result(self, message: OutgoingMessage, reason_code: int | None) -> None:
        """Settles a message that was delivered, or refused with `reason_code`."""
        if reason_code is None:
            self._oversize.on_delivered(message)
            self.negotiator.on_delivered(message)
            self._settle(message, Outcome.DELIVERED)
        elif reason_code == ReasonCode.PACKET_TOO_LARGE:
            # Mosquitto also has a limit that it does not announce, and disconnects after a message
            # beyond it. So that size is remembered.
            if self._connection and message.size < self._connection.limits.maximum_packet_size:
                self._oversize.on_packet_too_large(message)
            self._settle(message, Outcome.TOO_LARGE)
        else:
            is_final = reason_code != ReasonCode.QUOTA_EXCEEDED
            self._settle(message, Outcome.REFUSED, is_final)

    def _settle(self, message: OutgoingMessage, outcome: Outcome, is_final: bool = True) -> None:
        """Takes a message out of flight. Unless the outcome is final, the queue may keep it."""
        seconds = time.monotonic() - self._in_flight.pop(message)
        self._flow_control.on_settled(message, seconds if outcome is Outcome.DELIVERED else None)
        if is_final:
            self._queue.ack(message, outcome)
        else:
            self._queue.hold(message, outcome)
        if self._queue.has_live or self._queue.has_backlog or self._wants_to_disconnect:
            self._wake.set()

    def _diagnose(self, connection: MqttConnection, failure: Exception | None) -> None:
        """Learns from a lost connection. Blames the messages in flight if no other cause shows."""
        waited_s = time.monotonic() - min(self._in_flight.values(), default=time.monotonic())
        needed_longer = self._flow_control.on_connection_lost(waited_s > connection.keepalive_s)
        code = failure.code if isinstance(failure, BrokerError) else None
        if code == ReasonCode.SESSION_TAKEN_OVER:
            log.error("another client connected as %s; is `instance` unique?", self._client_id)
            self.randomize_client_id()
        timed_out = needed_longer or isinstance(failure, BrokerTimeoutError)
        # A bug of ours counts too, or a message that always triggers it would block all the rest.
        if failure and not (timed_out or code in _UNRELATED_TO_MESSAGES):
            self._oversize.on_connection_lost(list(self._in_flight))
            for message in self._in_flight:
                self.negotiator.on_connection_lost(message, connection.version)
