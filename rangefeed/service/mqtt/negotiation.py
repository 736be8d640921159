"""Finds the protocol version, the will and the spelling of names that a broker accepts.

Every connection tries MQTT 5 and falls back to 3.1.1. Two findings are kept for the next one:

- The broker has no retained messages or no QoS 1, so the will must do without.
- It rejects dots and spaces in names, as NATS 2.9 does. It shows that only by refusing the CONNECT
  or by disconnecting after a PUBLISH. Once one such topic has been delivered, this is ruled out.
"""

from dataclasses import replace

from rangefeed.config.credentials import Login
from rangefeed.service.logs import log
from rangefeed.service.mqtt.connection import BrokerTimeoutError, MqttConnection
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.mqtt.packets import MQTT_5, MQTT_311, BrokerError, ConnectPacket, ReasonCode
from rangefeed.service.mqtt.transport import BrokerClosedError

# Asked for version 5, an older broker refuses, disconnects or (amqtt) never answers.
_VERSION_5_TIMEOUT_S, _TIMEOUT_S = 2.0, 10.0
_CLOSED_ERRORS = (BrokerClosedError, ConnectionResetError)
_DISCONNECTS_BEFORE_SANITIZING = 2


def _sanitize(name: str) -> str:
    """Replaces the characters for which NATS 2.9 closes the connection."""
    return name.replace(".", "_").replace(" ", "_")


class ProtocolNegotiator:
    """Opens connections to one broker, and remembers what that broker does not accept."""

    def __init__(self) -> None:
        self._will_qos, self._will_retain = 1, True
        self._must_sanitize = self._accepts_any_name = False

    def wire_name(self, name: str) -> str:
        """Returns a topic as it must be spelt for this broker."""
        return _sanitize(name) if self._must_sanitize else name

    async def connect(self, login: Login, packet: ConnectPacket) -> MqttConnection:
        """Connects by MQTT 5, whose brokers say what they refuse, or else by 3.1.1."""
        packet = replace(packet, will_qos=self._will_qos, will_retain=self._will_retain)
        client_id, will_topic = _sanitize(packet.client_id), _sanitize(packet.will_topic)
        sanitized = replace(packet, client_id=client_id, will_topic=will_topic)
        packet = sanitized if self._must_sanitize else packet
        try:
            return await MqttConnection.open(login, MQTT_5, packet, _VERSION_5_TIMEOUT_S)
        except (BrokerTimeoutError, *_CLOSED_ERRORS):
            return await MqttConnection.open(login, MQTT_311, packet, _TIMEOUT_S)
        except BrokerError as error:
            # A broker must refuse a will that exceeds its abilities [MQTT-3.2.2-12, -13]. The next
            # attempt asks for less.
            self._will_retain &= error.code != ReasonCode.RETAIN_NOT_SUPPORTED
            self._will_qos &= error.code != ReasonCode.QOS_NOT_SUPPORTED
            if error.code != ReasonCode.UNSUPPORTED_PROTOCOL_VERSION:
                raise
        try:
            return await MqttConnection.open(login, MQTT_311, packet, _TIMEOUT_S)
        except (BrokerError, *_CLOSED_ERRORS) as error:
            is_about_names = (
                not isinstance(error, BrokerError)
                or error.code == ReasonCode.CLIENT_IDENTIFIER_NOT_VALID
            )
            if packet == sanitized or self._accepts_any_name or not is_about_names:
                raise
        connection = await MqttConnection.open(login, MQTT_311, sanitized, _TIMEOUT_S)
        self._start_sanitizing()
        return connection

    def on_delivered(self, message: OutgoingMessage) -> None:
        if not (self._accepts_any_name or self._must_sanitize):
            self._accepts_any_name = "." in message.topic or " " in message.topic

    def on_connection_lost(self, message: OutgoingMessage, version: int) -> None:
        """Starts to sanitize if a small message with a dot or space keeps breaking connections."""
        if (
            version == MQTT_311
            and not (self._accepts_any_name or self._must_sanitize or message.is_large)
            and message.broken_connections >= _DISCONNECTS_BEFORE_SANITIZING
            and message.topic != _sanitize(message.topic)
        ):
            self._start_sanitizing()

    def _start_sanitizing(self) -> None:
        self._must_sanitize = True
        log.warning("the broker refuses dots and spaces in topics, so each is sent as _")
