"""Finds a way to speak that this broker accepts."""

from dataclasses import replace

from rangefeed.config.credentials import Login
from rangefeed.service.logs import log
from rangefeed.service.mqtt.connection import BrokerTimeoutError, MqttConnection
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.mqtt.packets import (
    MQTT_3_1_1,
    MQTT_5,
    BrokerError,
    ConnectPacket,
    ReasonCode,
)
from rangefeed.service.mqtt.transport import BrokerClosedError

# Asked for version 5, an older broker refuses, hangs up or (amqtt) never answers.
_VERSION_5_TIMEOUT_S, _TIMEOUT_S = 2.0, 10.0
_CLOSED_ERRORS = (BrokerClosedError, ConnectionResetError)
_DISCONNECTS_BEFORE_SANITIZING = 2


def _sanitize(name: str) -> str:
    """NATS 2.9 hangs up on a topic with a dot or a space."""
    return name.replace(".", "_").replace(" ", "_")


class ProtocolNegotiator:
    def __init__(self) -> None:
        self._will_qos, self._will_retain = 1, True
        self._must_sanitize = self._accepts_any_name = False

    def wire_name(self, name: str) -> str:
        return _sanitize(name) if self._must_sanitize else name

    async def connect(self, login: Login, connect_packet: ConnectPacket) -> MqttConnection:
        """By MQTT 5, whose brokers say what they refuse, or else by 3.1.1."""
        connect_packet = replace(
            connect_packet, will_qos=self._will_qos, will_retain=self._will_retain
        )
        sanitized = replace(
            connect_packet,
            client_id=_sanitize(connect_packet.client_id),
            will_topic=_sanitize(connect_packet.will_topic),
        )
        connect_packet = sanitized if self._must_sanitize else connect_packet
        try:
            return await MqttConnection.open(login, MQTT_5, connect_packet, _VERSION_5_TIMEOUT_S)
        except (BrokerTimeoutError, *_CLOSED_ERRORS):
            return await MqttConnection.open(login, MQTT_3_1_1, connect_packet, _TIMEOUT_S)
        except BrokerError as error:
            # A broker without retained messages or QoS 1 refuses the connection over the will.
            self._will_retain &= error.code != ReasonCode.RETAIN_NOT_SUPPORTED
            self._will_qos &= error.code != ReasonCode.QOS_NOT_SUPPORTED
            if error.code != ReasonCode.UNSUPPORTED_PROTOCOL_VERSION:
                raise
        try:
            return await MqttConnection.open(login, MQTT_3_1_1, connect_packet, _TIMEOUT_S)
        except (BrokerError, *_CLOSED_ERRORS) as error:
            is_about_names = (
                not isinstance(error, BrokerError)
                or error.code == ReasonCode.CLIENT_IDENTIFIER_NOT_VALID
            )
            if connect_packet == sanitized or self._accepts_any_name or not is_about_names:
                raise
        connection = await MqttConnection.open(login, MQTT_3_1_1, sanitized, _TIMEOUT_S)
        self._start_sanitizing()
        return connection

    def on_delivered(self, message: OutgoingMessage) -> None:
        if not (self._accepts_any_name or self._must_sanitize):
            self._accepts_any_name = "." in message.topic or " " in message.topic

    def on_connection_lost(self, message: OutgoingMessage, version: int) -> None:
        if (
            version == MQTT_3_1_1
            and not (self._accepts_any_name or self._must_sanitize or message.is_large)
            and message.broken_connections >= _DISCONNECTS_BEFORE_SANITIZING
            and message.topic != _sanitize(message.topic)
        ):
            self._start_sanitizing()

    def _start_sanitizing(self) -> None:
        self._must_sanitize = True
        log.warning("the broker refuses dots and spaces in topics, so each is sent as _")
