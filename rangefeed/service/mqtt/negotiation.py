"""Finds a way to speak that this broker accepts."""

from dataclasses import replace

from rangefeed.config.credentials import Login
from rangefeed.service.logs import log
from rangefeed.service.mqtt.connection import Connection, SilenceError
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.mqtt.packets import V3, V5, BrokerError, ConnectPacket, ReasonCode
from rangefeed.service.mqtt.transport import HungUpError

# Asked for version 5, an older broker refuses, hangs up or (amqtt) never answers.
_VERSION_5_TIMEOUT_S, _TIMEOUT_S = 2.0, 10.0
_HANG_UPS = (HungUpError, ConnectionResetError)
_HANG_UPS_OVER_A_DOT = 2


def _plain(name: str) -> str:
    """NATS 2.9 hangs up on a topic with a dot or a space."""
    return name.replace(".", "_").replace(" ", "_")


class ProtocolNegotiator:
    def __init__(self) -> None:
        self._will_qos, self._will_retain = 1, True
        self._needs_plain_names = self._takes_any_name = False

    def spell(self, name: str) -> str:
        return _plain(name) if self._needs_plain_names else name

    async def connect(self, login: Login, connect_packet: ConnectPacket) -> Connection:
        """By MQTT 5, whose brokers say what they refuse, or else by 3.1.1."""
        connect_packet = replace(
            connect_packet, will_qos=self._will_qos, will_retain=self._will_retain
        )
        plain = replace(
            connect_packet,
            client_id=_plain(connect_packet.client_id),
            will_topic=_plain(connect_packet.will_topic),
        )
        connect_packet = plain if self._needs_plain_names else connect_packet
        try:
            return await Connection.open(login, V5, connect_packet, _VERSION_5_TIMEOUT_S)
        except (SilenceError, *_HANG_UPS):
            return await Connection.open(login, V3, connect_packet, _TIMEOUT_S)
        except BrokerError as error:
            # A broker without retained messages or QoS 1 refuses the connection over the will.
            self._will_retain &= error.code != ReasonCode.RETAIN_NOT_SUPPORTED
            self._will_qos &= error.code != ReasonCode.QOS_NOT_SUPPORTED
            if error.code != ReasonCode.UNSUPPORTED_PROTOCOL_VERSION:
                raise
        try:
            return await Connection.open(login, V3, connect_packet, _TIMEOUT_S)
        except (BrokerError, *_HANG_UPS) as error:
            is_about_names = (
                not isinstance(error, BrokerError)
                or error.code == ReasonCode.CLIENT_IDENTIFIER_NOT_VALID
            )
            if connect_packet == plain or self._takes_any_name or not is_about_names:
                raise
        connection = await Connection.open(login, V3, plain, _TIMEOUT_S)
        self._use_plain_names()
        return connection

    def delivered(self, message: OutgoingMessage) -> None:
        if not (self._takes_any_name or self._needs_plain_names):
            self._takes_any_name = "." in message.topic or " " in message.topic

    def hung_up_on(self, message: OutgoingMessage, version: int) -> None:
        if (
            version == V3
            and not (self._takes_any_name or self._needs_plain_names or message.is_bulky)
            and message.broken_connections >= _HANG_UPS_OVER_A_DOT
            and message.topic != _plain(message.topic)
        ):
            self._use_plain_names()

    def _use_plain_names(self) -> None:
        self._needs_plain_names = True
        log.warning("the broker refuses dots and spaces in topics, so each is sent as _")
