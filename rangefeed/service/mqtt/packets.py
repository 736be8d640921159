"""The packets of MQTT 3.1.1 and 5 that a client needs if it only publishes. No I/O."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

MQTT_3_1_1, MQTT_5 = 4, 5  # as the protocol numbers them
PINGREQ, DISCONNECT = b"\xc0\x00", b"\xe0\x00"
_MAX_PACKET_BYTES = 2**28 - 1
_MAX_INCOMING_BYTES = 2**20


class PacketType(IntEnum):
    CONNACK = 2
    PUBACK = 4
    PUBREC = 5
    PUBCOMP = 7
    PINGRESP = 13
    DISCONNECT = 14


class ReasonCode(IntEnum):
    """The reason codes of MQTT 5 that a publisher may meet."""

    UNSPECIFIED_ERROR = 0x80
    MALFORMED_PACKET = 0x81
    PROTOCOL_ERROR = 0x82
    UNSUPPORTED_PROTOCOL_VERSION = 0x84
    CLIENT_IDENTIFIER_NOT_VALID = 0x85
    BAD_USER_NAME_OR_PASSWORD = 0x86
    NOT_AUTHORIZED = 0x87
    SERVER_UNAVAILABLE = 0x88
    SERVER_BUSY = 0x89
    BANNED = 0x8A
    SERVER_SHUTTING_DOWN = 0x8B
    KEEP_ALIVE_TIMEOUT = 0x8D
    SESSION_TAKEN_OVER = 0x8E
    TOPIC_NAME_INVALID = 0x90
    PACKET_TOO_LARGE = 0x95
    MESSAGE_RATE_TOO_HIGH = 0x96
    QUOTA_EXCEEDED = 0x97
    ADMINISTRATIVE_ACTION = 0x98
    RETAIN_NOT_SUPPORTED = 0x9A
    QOS_NOT_SUPPORTED = 0x9B
    CONNECTION_RATE_EXCEEDED = 0x9F


_RETURN_CODES = {
    1: ReasonCode.UNSUPPORTED_PROTOCOL_VERSION,
    2: ReasonCode.CLIENT_IDENTIFIER_NOT_VALID,
    3: ReasonCode.SERVER_UNAVAILABLE,
    4: ReasonCode.BAD_USER_NAME_OR_PASSWORD,
    5: ReasonCode.NOT_AUTHORIZED,
}
# A CONNACK's properties are numbers of these widths, or else strings.
_NUMBER_BYTES = {0x11: 4, 0x13: 2, 0x21: 2, 0x22: 2, 0x24: 1, 0x25: 1, 0x27: 4}
_NUMBER_BYTES |= {0x28: 1, 0x29: 1, 0x2A: 1}
_USER_PROPERTY = 0x26  # two strings


class BrokerError(ConnectionError):
    def __init__(self, text: str, code: int | None = None) -> None:
        if code is not None:
            names = {
                reason_code.value: reason_code.name.lower().replace("_", " ")
                for reason_code in ReasonCode
            }
            text = f"{text}: {names.get(code, f'reason code {code:#x}')}"
        super().__init__(text)
        self.code = code


@dataclass(frozen=True, slots=True)
class ConnectPacket:
    client_id: str
    keepalive_s: int
    will_topic: str
    will_payload: bytes
    will_qos: int = 1
    will_retain: bool = True


@dataclass(frozen=True, slots=True)
class BrokerLimits:
    maximum_packet_size: int = _MAX_PACKET_BYTES
    receive_maximum: int = 65535
    maximum_qos: int = 2
    retain_available: bool = True
    server_keep_alive_s: int | None = None


def _encode_varint(value: int) -> bytes:
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return bytes(digits)


def _decode_varint(data: bytes | bytearray, start: int) -> tuple[int, int]:
    """The value and where it ends. Raises `IndexError` if the data ends first."""
    value = 0
    for place in range(4):
        digit = data[start + place]
        value |= (digit & 0x7F) << 7 * place
        if digit < 0x80:
            return value, start + place + 1
    raise BrokerError("its answer is not MQTT")


def _encode_string(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def encode_connect(
    version: int, connect_packet: ConnectPacket, username: str | None, password: str | None
) -> bytes:
    """Always with a clean session and a will."""
    no_properties = b"\0" if version == MQTT_5 else b""
    flags = 0x06 | connect_packet.will_qos << 3 | connect_packet.will_retain << 5
    body = no_properties + _encode_string(connect_packet.client_id.encode()) + no_properties
    body += _encode_string(connect_packet.will_topic.encode()) + _encode_string(
        connect_packet.will_payload
    )
    for flag, text in ((0x80, username), (0x40, password)):
        if username is not None and text is not None:
            flags |= flag
            body += _encode_string(text.encode(errors="surrogateescape"))
    body = (
        _encode_string(b"MQTT")
        + bytes([version, flags])
        + connect_packet.keepalive_s.to_bytes(2)
        + body
    )
    return b"\x10" + _encode_varint(len(body)) + body


def encode_publish_header(
    version: int, topic: str, payload_bytes: int, qos: int, retain: bool, packet_id: int
) -> bytes:
    """All of a PUBLISH but its payload, which can then follow uncopied."""
    rest = _encode_string(topic.encode()) + (packet_id.to_bytes(2) if qos else b"")
    rest += b"\0" if version == MQTT_5 else b""
    return (0x30 | qos << 1 | retain).to_bytes() + _encode_varint(len(rest) + payload_bytes) + rest


def encode_pubrel(packet_id: int) -> bytes:
    return b"\x62\x02" + packet_id.to_bytes(2)


def take_packets(received: bytearray) -> Iterator[tuple[int, bytes]]:
    """Removes each whole packet from the front, and gives its kind and body."""
    while received:
        try:
            size, start = _decode_varint(received, 1)
        except IndexError:
            return
        if size > _MAX_INCOMING_BYTES or received[0] & 0x0F:
            raise BrokerError("its answer is not MQTT")
        if len(received) < start + size:
            return
        packet_type, body = received[0] >> 4, bytes(received[start : start + size])
        del received[: start + size]
        yield packet_type, body


def decode_acknowledgement(body: bytes) -> tuple[int, int | None]:
    """The packet's number, and the code if it is a refusal."""
    return int.from_bytes(body[:2]), body[2] if len(body) > 2 and body[2] >= 0x80 else None


def decode_connack(body: bytes) -> BrokerLimits:
    """Raises `BrokerError` for a refusal."""
    numbers = {}
    try:
        if code := body[1]:
            raise BrokerError("it refuses the connection", _RETURN_CODES.get(code, code))
        size, at = _decode_varint(body, 2) if len(body) > 2 else (0, 2)
        end = at + size
        while at < end:
            name, at = body[at], at + 1
            if width := _NUMBER_BYTES.get(name):
                numbers[name], at = int.from_bytes(body[at : at + width]), at + width
            else:
                for _ in range(2 if name == _USER_PROPERTY else 1):
                    at += 2 + int.from_bytes(body[at : at + 2])
    except IndexError:
        raise BrokerError("its answer is not MQTT") from None
    usual = BrokerLimits()
    return BrokerLimits(
        maximum_packet_size=min(
            numbers.get(0x27) or usual.maximum_packet_size, usual.maximum_packet_size
        ),
        receive_maximum=numbers.get(0x21) or usual.receive_maximum,
        maximum_qos=numbers.get(0x24, usual.maximum_qos),
        retain_available=numbers.get(0x25) != 0,
        server_keep_alive_s=numbers.get(0x13),
    )
