"""aiomqtt's client, with what it leaves out. All use of its private parts is here.

It hides the broker's limits and its refusal of a message, leaves the socket open when a broker
never answers, and has paho copy the rest of a large message at every partial write. Its `publish`
needs a task and several turns of the loop for each message, which busy sources would starve.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
import threading
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTT_LOG_ERR

from rangefeed.config.urls import BrokerUrl
from rangefeed.products.payload import Payload, Pieces

MAX_PACKET_BYTES = 2**28 - 1  # the most that MQTT can frame
PACKET_TOO_LARGE, _FIRST_REFUSAL = 0x95, 0x80
_GOODBYE_TIMEOUT_S, _REPLY_TIMEOUT_S = 1.0, 10.0
# Asked for version 5, an older broker refuses, hangs up or (amqtt) never answers.
_VERSION_5_TIMEOUT_S = 2.0
_SIGNS_OF_OLD_BROKER = ("Unsupported protocol", "closed the connection", "Operation timed out")
_NO_CAUSE = "Unspecified error"
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", 0)
_SOCKET_OPTIONS = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]


@dataclass(frozen=True, slots=True)
class Login:
    url: BrokerUrl
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_url(cls, url: BrokerUrl) -> "Login":
        tls = ssl.create_default_context() if url.tls else None
        return cls(url, url.username, url.password, tls)


class Client(aiomqtt.Client):
    def __init__(self, login: Login, protocol: aiomqtt.ProtocolVersion, **options: Any) -> None:
        self.is_version_5 = protocol is aiomqtt.ProtocolVersion.V5
        super().__init__(
            login.url.address.host,
            login.url.address.port,
            username=login.username,
            password=login.password,
            tls_context=login.tls,
            protocol=protocol,
            timeout=_VERSION_5_TIMEOUT_S if self.is_version_5 else _REPLY_TIMEOUT_S,
            socket_options=_SOCKET_OPTIONS,
            **options,
        )
        self.max_packet_bytes = MAX_PACKET_BYTES
        self.max_in_flight = 65535
        self.max_qos = 2
        self.allows_retain = True
        self.timed_out = False
        self._awaited: dict[int, Callable[[int | None], None]] = {}
        self._refusal: int | None = None  # of the acknowledgement that is being handled
        if not logging.getLogger("mqtt").isEnabledFor(logging.DEBUG):
            self._client.disable_logger()
        self._socket_error = ""
        self._loop_thread = threading.get_ident()
        self._client.on_log = self._note_error
        self._pieces: Pieces | None = None  # of the message that paho is framing
        self._mend_writing()
        self._mend_acknowledgements()

    def _mend_writing(self) -> None:
        """For a message in pieces, paho frames an empty one, and the pieces are queued behind."""
        paho: Any = self._client
        queue_packet, pack_length = paho._packet_queue, paho._pack_remaining_length

        def pack_whole_length(packet: bytearray, length: int) -> Any:
            return pack_length(packet, length + len(self._pieces or b""))

        def queue_views(command: int, packet: bytes, *rest: Any) -> Any:
            *firsts, last = packet, *(self._pieces.parts if self._pieces else ())
            for part in firsts:
                queue_packet(0, memoryview(part), 0, 0)
            return queue_packet(command, memoryview(last), *rest)

        paho._packet_queue, paho._pack_remaining_length = queue_views, pack_whole_length

    def _mend_acknowledgements(self) -> None:
        paho: Any = self._client
        handle_acknowledgement = paho._handle_pubackcomp

        def acknowledge(command: str) -> Any:
            """paho is slow over a reason code, and takes Mosquitto's "too large" for garbage."""
            packet = paho._in_packet["packet"]
            number, code = int.from_bytes(packet[:2]), int.from_bytes(packet[2:3])
            if len(packet) < 2 or number not in paho._out_messages:
                return handle_acknowledgement(command)
            self._refusal = code if code >= _FIRST_REFUSAL else None
            return paho._do_on_publish(number, None, None)

        paho._handle_pubackcomp = acknowledge

    @property
    def is_open(self) -> bool:
        return not self._disconnected.done()

    def send(
        self,
        topic: str,
        payload: Payload,
        qos: int,
        retain: bool,
        on_end: Callable[[int | None], None],
    ) -> None:
        """Writes what the socket takes at once. `on_end` will get the code of a refusal, or None.

        It never raises: a failure ends the connection, and `closed` tells of it.
        """
        qos, retain = min(qos, self.max_qos), retain and self.allows_retain
        self._pieces, whole = (payload, b"") if isinstance(payload, Pieces) else (None, payload)
        try:
            sent = self._client.publish(topic, whole, qos, retain)
            if sent.rc != MQTT_ERR_SUCCESS:
                raise aiomqtt.MqttCodeError(sent.rc, "Could not publish message")
        except Exception as error:
            self._fail(error)
            return
        finally:
            self._pieces = None
        self._awaited[sent.mid] = on_end
        self._attempt(self._client.loop_write)

    def exchange(self) -> None:
        """Reads and writes what it can now, without waiting for the loop's next turn."""
        self._attempt(self._client.loop_read)
        self._attempt(self._client.loop_write)

    def forget_unanswered(self) -> None:
        self._awaited.clear()

    def _attempt(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self.is_open:
            self._disconnected.set_exception(error)

    async def closed(self) -> None:
        """Raises when the connection is lost. A pending publish does not."""
        await asyncio.wait([self._disconnected])
        cause = str(self._disconnected.exception() or _NO_CAUSE)
        raise aiomqtt.MqttError(f"it hung up{self._socket_error}" if _NO_CAUSE in cause else cause)

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        self.max_packet_bytes = getattr(properties, "MaximumPacketSize", self.max_packet_bytes)
        self.max_in_flight = getattr(properties, "ReceiveMaximum", self.max_in_flight)
        self.max_qos = getattr(properties, "MaximumQoS", self.max_qos)
        self.allows_retain = bool(getattr(properties, "RetainAvailable", True))
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if not self._connected.done():  # else the caller would wait out the timeout
            self._connected.set_exception(
                aiomqtt.MqttError(f"the broker closed the connection{self._socket_error}")
            )
        self.timed_out = reason_code == "Keep alive timeout"
        super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        if _QUICK_ACK and (sock := client.socket()):
            # Mosquitto holds each acknowledgement until TCP has confirmed the one before (Nagle),
            # and our kernel would put that off for 40 ms.
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
        refusal, self._refusal = self._refusal, None
        if on_end := self._awaited.pop(mid, None):
            on_end(refusal)
        else:
            super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            # By now all may be written, or the descriptor closed.
            if client._registered_write and client.socket() is sock:
                self._loop.add_writer(sock.fileno(), self._attempt, client.loop_write)

        if threading.get_ident() == self._loop_thread:
            self._loop.call_soon(watch)
        else:  # aiomqtt connects in a thread
            self._loop.call_soon_threadsafe(watch)

    def _note_error(self, client: Any, userdata: Any, level: int, text: str) -> None:
        if level == MQTT_LOG_ERR:  # paho's only word on why a socket failed, as for a TLS alert
            self._socket_error = f": {text}"

    def _abort(self) -> None:
        self._client._sock_close()
        self._client._out_packet.clear()  # in a reference cycle, these would stay for long
        self._client._out_messages.clear()
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()  # marks it as seen


@contextlib.asynccontextmanager
async def connect(login: Login, **options: Any) -> AsyncIterator[Client]:
    """By MQTT 5, whose brokers say what they refuse, or else by 3.1.1.

    Only a clean exit says goodbye; any other leaves the broker to publish the will.
    """
    with contextlib.ExitStack() as clean_up:
        for protocol in (aiomqtt.ProtocolVersion.V5, aiomqtt.ProtocolVersion.V311):
            client = Client(login, protocol, **options)
            clean_up.callback(client._abort)
            try:
                await client.__aenter__()
                break
            except aiomqtt.MqttError as error:
                client._abort()
                too_new = any(sign in str(error) for sign in _SIGNS_OF_OLD_BROKER)
                if not (client.is_version_5 and too_new):
                    raise
        client.timeout = _REPLY_TIMEOUT_S
        yield client
        with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(_GOODBYE_TIMEOUT_S):
                await client.__aexit__(None, None, None)
