"""One connection that publishes. docs/development.md says why no client library does this."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from rangefeed.config.credentials import Login
from rangefeed.products.payload import Payload, Pieces
from rangefeed.service.mqtt import packets
from rangefeed.service.mqtt.packets import (
    BrokerError,
    BrokerLimits,
    ConnectPacket,
    PacketType,
    ReasonCode,
)
from rangefeed.service.mqtt.transport import BrokerTransport, open_transport

_TRANSPORT_TIMEOUT_S = 5.0
_SILENT_KEEPALIVES, _STALLED_KEEPALIVES = 2, 3
_LONGEST_CHECK_S = 0.5
_URGENT_BYTES = 2**16  # smaller messages wait for the end of the loop's turn, and share a write

OnResult = Callable[[int | None], None]  # gets the code of a refusal, or None


class BrokerTimeoutError(BrokerError):
    """We gave up on the broker; it did not hang up on us."""


class MqttConnection:
    def __init__(self, transport: BrokerTransport, version: int, keepalive_s: int) -> None:
        self.version = version
        self.limits = BrokerLimits()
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
        self._unacknowledged: dict[int, OnResult] = {}
        self._unwritten: list[OnResult] = []  # at QoS 0
        self._is_flush_due = self._awaits_room = False

    @classmethod
    async def open(
        cls, login: Login, version: int, connect_packet: ConnectPacket, timeout_s: float
    ) -> "MqttConnection":
        transport = await open_transport(login, _TRANSPORT_TIMEOUT_S)
        connection = cls(transport, version, connect_packet.keepalive_s)
        try:
            transport.write(
                packets.encode_connect(version, connect_packet, login.username, login.password)
            )
            async with asyncio.timeout(timeout_s):
                await connection._await_connack()
        except BaseException as error:
            connection.close()
            if isinstance(error, TimeoutError):
                raise BrokerTimeoutError("it does not answer") from None
            raise
        return connection

    async def _await_connack(self) -> None:
        while not (answer := next(packets.take_packets(self._received), None)):
            self._received += await self._transport.flush_and_read()
        if answer[0] != PacketType.CONNACK:
            raise BrokerError("its answer is not MQTT")
        self.limits = packets.decode_connack(answer[1])
        self.keepalive_s = self.limits.server_keep_alive_s or self.keepalive_s
        self.progressed_at = self._heard_at = time.monotonic()
        self._loop.add_reader(self._descriptor, self.poll)

    def send(
        self, topic: str, payload: Payload, qos: int, retain: bool, on_result: OnResult
    ) -> None:
        """Never waits or raises: a failure ends the connection; `keep_alive_loop` raises it."""
        qos, retain = min(qos, self.limits.maximum_qos), retain and self.limits.retain_available
        self._packet_id = self._packet_id % 65535 + 1
        while self._packet_id in self._unacknowledged:
            self._packet_id = self._packet_id % 65535 + 1
        size = len(payload)
        head = packets.encode_publish_header(
            self.version, topic, size, qos, retain, self._packet_id
        )
        if len(head) + size > self.limits.maximum_packet_size:
            on_result(ReasonCode.PACKET_TOO_LARGE)
            return
        if not (self._unacknowledged or self._unwritten):
            self.progressed_at = time.monotonic()
        if qos:
            self._unacknowledged[self._packet_id] = on_result
        else:
            self._unwritten.append(on_result)
        try:
            self._transport.write(head)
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
        """Keeps the connection alive, and raises when it is lost.

        Bytes that move are a sign of life: a ping cannot pass a large message on a slow link.
        """
        pinged_at, confirmed, was_behind = time.monotonic(), 0, False
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(self.keepalive_s / 4, _LONGEST_CHECK_S)):
                    await self._failed.wait()
            self.poll()
            if self.failure:
                raise self.failure
            now, unconfirmed = time.monotonic(), self._transport.unacked_bytes()
            before, confirmed = confirmed, self._transport.written_bytes - unconfirmed
            if was_behind and confirmed > before:
                self.progressed_at = now
            was_behind = unconfirmed > 0 or not self._transport.is_flushed
            self._check_timeouts(now)
            if now - pinged_at >= self.keepalive_s / 2:
                pinged_at = now
                self._transport.write(packets.PINGREQ)
                self._flush()

    def disconnect(self) -> None:
        """Without this, the broker publishes the will."""
        self._transport.write(packets.DISCONNECT)
        self._flush()
        self.close(discard=False)

    def close(self, discard: bool = True) -> None:
        self._fail(BrokerError("the connection is closed"))
        self._transport.close(discard)
        self._unacknowledged.clear()
        self._unwritten.clear()

    def _check_timeouts(self, now: float) -> None:
        if now - max(self._heard_at, self.progressed_at) > _SILENT_KEEPALIVES * self.keepalive_s:
            raise BrokerTimeoutError("the broker has gone silent")
        if (
            self._unacknowledged
            and now - self.progressed_at > _STALLED_KEEPALIVES * self.keepalive_s
        ):
            raise BrokerTimeoutError("the broker acknowledges nothing")

    def _fail(self, error: OSError) -> None:
        if not self.failure:
            self.failure = error
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._failed.set()

    def _flush(self) -> None:
        self._is_flush_due = False
        if self.failure:
            return
        try:
            self._transport.flush()
        except OSError as error:
            self._read()  # the broker may have said why
            self._fail(error)
            return
        if self._awaits_room == self._transport.is_flushed:
            self._awaits_room = not self._awaits_room
            if self._awaits_room:
                self._loop.add_writer(self._descriptor, self._flush)
            else:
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
                on_result(
                    None if packet_type == PacketType.PUBCOMP else reason_code
                )  # its PUBREC accepted it
        elif packet_type == PacketType.DISCONNECT:
            raise BrokerError("the broker closed the connection", body[0] if body else None)
        elif packet_type != PacketType.PINGRESP:
            raise BrokerError(f"the broker sent a packet of type {packet_type}, unasked")
