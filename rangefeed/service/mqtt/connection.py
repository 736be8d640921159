"""One MQTT connection that publishes, from CONNECT to DISCONNECT.

`send` gives each PUBLISH a packet identifier, under which its callback waits for the PUBACK, or at
QoS 2 the PUBCOMP. At QoS 0 the callback is called once the socket has taken the bytes. Nothing is
sent twice here: after a failure the callbacks are dropped, and the publisher sends those messages
again on a new connection.

Reads and writes run as callbacks of the event loop, or from `poll`. They record a failure and do
not raise it; `keep_alive_loop` does. docs/development.md says why no client library does this job.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable

from rangefeed.config.credentials import Login
from rangefeed.products.payload import Payload, Pieces
from rangefeed.service.mqtt import packets
from rangefeed.service.mqtt.packets import BrokerError, ConnectPacket, PacketType, ReasonCode
from rangefeed.service.mqtt.transport import BrokerTransport, open_transport

_TRANSPORT_TIMEOUT_S = 5.0
_SILENT_KEEPALIVES, _STALLED_KEEPALIVES = 2, 3  # timeouts, in keep alive periods
_MAX_CHECK_S = 0.5
_URGENT_BYTES = 2**16  # smaller messages wait for the end of the loop's turn, and share a write

OnResult = Callable[[int | None], None]  # gets None on delivery, or a refusal's reason code


class BrokerTimeoutError(BrokerError):
    """The broker took too long, so it was we who ended the connection."""


class MqttConnection:
    """Is in charge of packet identifiers, acknowledgements, the keep alive and timeouts."""

    def __init__(self, transport: BrokerTransport, version: int, keepalive_s: int) -> None:
        self.version = version
        self.limits = packets.BrokerLimits()
        self.keepalive_s = keepalive_s
        self.failure: OSError | None = None
        self.progressed_at = time.monotonic()  # when a message last ended, or its bytes moved
        self._heard_at = self.progressed_at
        self._transport = transport
        self._descriptor = transport.socket.fileno()
        self._loop = asyncio.get_running_loop()
        self._failed = asyncio.Event()
        self._received = bytearray()
        self._packet_id = 0
        self._unacknowledged: dict[int, OnResult] = {}  # by packet identifier
        self._unwritten: list[OnResult] = []  # QoS 0 messages that the socket has yet to take
        self._is_flush_due = self._awaits_room = False

    @classmethod
    async def open(
        cls, login: Login, version: int, packet: ConnectPacket, timeout_s: float
    ) -> "MqttConnection":
        """Connects, sends CONNECT, and waits up to `timeout_s` for a CONNACK that accepts it."""
        transport = await open_transport(login, _TRANSPORT_TIMEOUT_S)
        connection = cls(transport, version, packet.keepalive_s)
        try:
            transport.write(packets.encode_connect(version, packet, login.username, login.password))
            async with asyncio.timeout(timeout_s):
                await connection._await_connack()
        except BaseException as error:
            connection.close()
            if isinstance(error, TimeoutError):
                raise BrokerTimeoutError("it does not answer") from None
            raise
        return connection

    async def _await_connack(self) -> None:
        while not (packet := next(packets.take_packets(self._received), None)):
            self._received += await self._transport.flush_and_read()
        packet_type, body = packet
        if packet_type != PacketType.CONNACK:
            raise BrokerError("its answer is not MQTT")
        self.limits = packets.decode_connack(body)
        self.keepalive_s = self.limits.server_keep_alive_s or self.keepalive_s
        self.progressed_at = self._heard_at = time.monotonic()
        self._loop.add_reader(self._descriptor, self.poll)

    def send(
        self, topic: str, payload: Payload, qos: int, retain: bool, on_result: OnResult
    ) -> None:
        """Sends a PUBLISH, and calls `on_result` when it is delivered or refused.

        It never waits or raises. A failure ends the connection, and `keep_alive_loop` raises it.
        """
        # [MQTT-3.2.2-11] and [MQTT-3.2.2-14] forbid more than the CONNACK allowed.
        qos, retain = min(qos, self.limits.maximum_qos), retain and self.limits.retain_available
        # The packet identifier must be unused, and not 0 [MQTT-2.2.1-3].
        packet_id = self._packet_id % packets.MAX_PACKET_ID + 1
        while packet_id in self._unacknowledged:
            packet_id = packet_id % packets.MAX_PACKET_ID + 1
        self._packet_id, size = packet_id, len(payload)
        header = packets.encode_publish_header(self.version, topic, size, qos, retain, packet_id)
        if len(header) + size > self.limits.maximum_packet_size:  # [MQTT-3.2.2-15]
            on_result(ReasonCode.PACKET_TOO_LARGE)
            return
        if not (self._unacknowledged or self._unwritten):
            self.progressed_at = time.monotonic()  # the time spent idle is no stall
        if qos:
            self._unacknowledged[packet_id] = on_result
        else:
            self._unwritten.append(on_result)
        try:
            self._transport.write(header)
            for part in payload.parts if isinstance(payload, Pieces) else (payload,):
                self._transport.write(part)
        except OSError as error:
            self._fail(error)
        if size >= _URGENT_BYTES:
            self._flush()
        elif not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_soon(self._flush)

    def poll(self) -> None:
        """Reads and writes what it can now, without waiting for the loop's next turn."""
        self._read()
        if not self._transport.is_flushed:
            self._flush()

    async def keep_alive_loop(self) -> None:
        """Sends a PINGREQ every half keep alive, and raises when the connection is lost.

        On a slow link a PINGREQ cannot overtake a large message, so the PINGRESP comes late. Bytes
        that the peer's TCP acknowledges therefore count as a sign of life too.
        """
        pinged_at, acked, was_behind = time.monotonic(), 0, False
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(self.keepalive_s / 4, _MAX_CHECK_S)):
                    await self._failed.wait()
            self.poll()
            if self.failure:
                raise self.failure
            now, unacked = time.monotonic(), self._transport.unacked_bytes()
            before, acked = acked, self._transport.written_bytes - unacked
            if was_behind and acked > before:  # TCP is working off a backlog
                self.progressed_at = now
            was_behind = unacked > 0 or not self._transport.is_flushed
            self._check_timeouts(now)
            if now - pinged_at >= self.keepalive_s / 2:
                pinged_at = now
                self._transport.write(packets.PINGREQ)
                self._flush()

    def disconnect(self) -> None:
        """Sends DISCONNECT and closes, so that the broker discards the will [MQTT-3.1.2-10]."""
        self._transport.write(packets.DISCONNECT)
        self._flush()
        self.close(discard=False)

    def close(self, discard: bool = True) -> None:
        """Closes the socket. With `discard`, the kernel drops what it has yet to send."""
        self._fail(BrokerError("the connection is closed"))
        self._transport.close(discard)
        self._unacknowledged.clear()
        self._unwritten.clear()

    def _check_timeouts(self, now: float) -> None:
        if now - max(self._heard_at, self.progressed_at) > _SILENT_KEEPALIVES * self.keepalive_s:
            raise BrokerTimeoutError("the broker has gone silent")
        is_stalled = now - self.progressed_at > _STALLED_KEEPALIVES * self.keepalive_s
        if is_stalled and self._unacknowledged:
            raise BrokerTimeoutError("the broker acknowledges nothing")

    def _fail(self, error: OSError) -> None:
        """Records the first failure, stops all I/O, and wakes `keep_alive_loop` to raise it."""
        if not self.failure:
            self.failure = error
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._failed.set()

    def _flush(self) -> None:
        """Writes what the socket takes, and has the loop call again when there is room for more."""
        self._is_flush_due = False
        if self.failure:
            return
        try:
            self._transport.flush()
        except OSError as error:
            self._read()  # the broker may have said why
            self._fail(error)
            return
        awaited_room, self._awaits_room = self._awaits_room, not self._transport.is_flushed
        if self._awaits_room and not awaited_room:
            self._loop.add_writer(self._descriptor, self._flush)
        elif awaited_room and not self._awaits_room:
            self._loop.remove_writer(self._descriptor)
        if self._unwritten and not self._awaits_room:
            written, self._unwritten = self._unwritten, []
            self.progressed_at = time.monotonic()
            for on_result in written:
                on_result(None)

    def _read(self) -> None:
        try:
            if not self.failure and (data := self._transport.read()):
                self._heard_at = time.monotonic()
                self._received += data
                for packet_type, body in packets.take_packets(self._received):
                    self._handle(packet_type, body)
        except OSError as error:
            self._fail(error)

    def _handle(self, packet_type: int, body: bytes) -> None:
        if packet_type in (PacketType.PUBACK, PacketType.PUBREC, PacketType.PUBCOMP):
            packet_id, reason_code = packets.decode_acknowledgement(body)
            if packet_type == PacketType.PUBREC and reason_code is None:
                self._transport.write(packets.encode_pubrel(packet_id))
            elif on_result := self._unacknowledged.pop(packet_id, None):
                self.progressed_at = self._heard_at
                # A PUBCOMP cannot refuse a message: the PUBREC before it has accepted it.
                on_result(None if packet_type == PacketType.PUBCOMP else reason_code)
        elif packet_type == PacketType.DISCONNECT:
            raise BrokerError("the broker closed the connection", body[0] if body else None)
        elif packet_type != PacketType.PINGRESP:
            raise BrokerError(f"the broker sent a packet of type {packet_type}, unasked")
