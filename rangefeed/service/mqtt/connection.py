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
from rangefeed.service.mqtt.transport import BrokerTransport, open_stream

_DIAL_TIMEOUT_S = 5.0
_SILENT_KEEPALIVES, _STALLED_KEEPALIVES = 2, 3
_LONGEST_CHECK_S = 0.5
_URGENT_BYTES = 2**16  # smaller messages wait for the end of the loop's turn, and share a write

OnEnd = Callable[[int | None], None]  # gets the code of a refusal, or None


class SilenceError(BrokerError):
    """We gave up on the broker; it did not hang up on us."""


class Connection:
    def __init__(self, stream: BrokerTransport, version: int, keepalive_s: int) -> None:
        self.version = version
        self.limits = BrokerLimits()
        self.keepalive_s = keepalive_s
        self.failure: OSError | None = None
        self.progressed_at = time.monotonic()  # when a message last ended, or its bytes moved
        self._heard_at = self.progressed_at
        self._stream = stream
        self._descriptor = stream.socket.fileno()
        self._loop = asyncio.get_running_loop()
        self._ended = asyncio.Event()
        self._received = bytearray()
        self._number = 0
        self._awaited: dict[int, OnEnd] = {}
        self._unwritten: list[OnEnd] = []  # at QoS 0
        self._is_flush_due = self._awaits_room = False

    @classmethod
    async def open(
        cls, login: Login, version: int, connect_packet: ConnectPacket, timeout_s: float
    ) -> "Connection":
        stream = await open_stream(login, _DIAL_TIMEOUT_S)
        connection = cls(stream, version, connect_packet.keepalive_s)
        try:
            stream.write(packets.connect(version, connect_packet, login.username, login.password))
            async with asyncio.timeout(timeout_s):
                await connection._await_welcome()
        except BaseException as error:
            connection.close()
            if isinstance(error, TimeoutError):
                raise SilenceError("it does not answer") from None
            raise
        return connection

    async def _await_welcome(self) -> None:
        while not (answer := next(packets.take_whole(self._received), None)):
            self._received += await self._stream.ask()
        if answer[0] != PacketType.CONNACK:
            raise BrokerError("its answer is not MQTT")
        self.limits = packets.read_connack(answer[1])
        self.keepalive_s = self.limits.keepalive_s or self.keepalive_s
        self.progressed_at = self._heard_at = time.monotonic()
        self._loop.add_reader(self._descriptor, self.exchange)

    def send(self, topic: str, payload: Payload, qos: int, retain: bool, on_end: OnEnd) -> None:
        """Never waits or raises: a failure ends the connection, and `watch` tells of it."""
        qos, retain = min(qos, self.limits.qos), retain and self.limits.allows_retain
        self._number = self._number % 65535 + 1
        while self._number in self._awaited:
            self._number = self._number % 65535 + 1
        size = len(payload)
        head = packets.publish_head(self.version, topic, size, qos, retain, self._number)
        if len(head) + size > self.limits.packet_bytes:
            on_end(ReasonCode.PACKET_TOO_LARGE)
            return
        if not (self._awaited or self._unwritten):
            self.progressed_at = time.monotonic()
        if qos:
            self._awaited[self._number] = on_end
        else:
            self._unwritten.append(on_end)
        try:
            self._stream.write(head)
            for part in payload.parts if isinstance(payload, Pieces) else (payload,):
                self._stream.write(part)
        except OSError as error:
            self._fail(error)
        if size >= _URGENT_BYTES:
            self._flush()
        elif not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_soon(self._flush)

    def exchange(self) -> None:
        """Reads and writes what it can now, without waiting for the loop's next turn."""
        self._read()
        if not self._stream.is_flushed:
            self._flush()

    async def watch(self) -> None:
        """Keeps the connection alive, and raises when it is lost.

        Bytes that move are a sign of life: a ping cannot pass a large message on a slow link.
        """
        pinged_at, confirmed, was_behind = time.monotonic(), 0, False
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(self.keepalive_s / 4, _LONGEST_CHECK_S)):
                    await self._ended.wait()
            self.exchange()
            if self.failure:
                raise self.failure
            now, unconfirmed = time.monotonic(), self._stream.unconfirmed_bytes()
            before, confirmed = confirmed, self._stream.written_bytes - unconfirmed
            if was_behind and confirmed > before:
                self.progressed_at = now
            was_behind = unconfirmed > 0 or not self._stream.is_flushed
            self._check_patience(now)
            if now - pinged_at >= self.keepalive_s / 2:
                pinged_at = now
                self._stream.write(packets.PING)
                self._flush()

    def disconnect(self) -> None:
        """Without this, the broker publishes the will."""
        self._stream.write(packets.DISCONNECT)
        self._flush()
        self.close(discard=False)

    def close(self, discard: bool = True) -> None:
        self._fail(BrokerError("the connection is closed"))
        self._stream.close(discard)
        self._awaited.clear()
        self._unwritten.clear()

    def _check_patience(self, now: float) -> None:
        if now - max(self._heard_at, self.progressed_at) > _SILENT_KEEPALIVES * self.keepalive_s:
            raise SilenceError("the broker has gone silent")
        if self._awaited and now - self.progressed_at > _STALLED_KEEPALIVES * self.keepalive_s:
            raise SilenceError("the broker acknowledges nothing")

    def _fail(self, error: OSError) -> None:
        if not self.failure:
            self.failure = error
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._ended.set()

    def _flush(self) -> None:
        self._is_flush_due = False
        if self.failure:
            return
        try:
            self._stream.flush()
        except OSError as error:
            self._read()  # the broker may have said why
            self._fail(error)
            return
        if self._awaits_room == self._stream.is_flushed:
            self._awaits_room = not self._awaits_room
            if self._awaits_room:
                self._loop.add_writer(self._descriptor, self._flush)
            else:
                self._loop.remove_writer(self._descriptor)
        if self._unwritten and not self._awaits_room:
            written, self._unwritten = self._unwritten, []
            self.progressed_at = time.monotonic()
            for on_end in written:
                on_end(None)

    def _read(self) -> None:
        try:
            if not self.failure and (data := self._stream.read()):
                self._heard_at = time.monotonic()
                self._received += data
                for kind, body in packets.take_whole(self._received):
                    self._handle(kind, body)
        except OSError as error:
            self._fail(error)

    def _handle(self, kind: int, body: bytes) -> None:
        if kind in (PacketType.PUBACK, PacketType.PUBREC, PacketType.PUBCOMP):
            number, refusal = packets.read_acknowledgement(body)
            if kind == PacketType.PUBREC and refusal is None:
                self._stream.write(packets.release(number))
            elif on_end := self._awaited.pop(number, None):
                self.progressed_at = self._heard_at
                on_end(None if kind == PacketType.PUBCOMP else refusal)  # its PUBREC accepted it
        elif kind == PacketType.DISCONNECT:
            raise BrokerError("the broker closed the connection", body[0] if body else None)
        elif kind != PacketType.PINGRESP:
            raise BrokerError(f"the broker sent a packet of type {kind}, unasked")
