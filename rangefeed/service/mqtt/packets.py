"""Encodes and decodes the MQTT 5 and 3.1.1 packets of a client that only publishes. No I/O.

Section numbers and [MQTT-…] statements are those of the OASIS MQTT Version 5.0 standard. For these
packets, version 3.1.1 differs in having no properties, and no reason code except in CONNACK.

Every packet starts with a fixed header (2.1.1):

    1 byte         packet type in bits 7-4, flags in bits 3-0
    1 to 4 bytes   remaining length: the size of the body, as a variable byte integer

Other integers are big-endian. A string, or binary data, follows its 2-byte length. Properties
follow their total length, a variable byte integer; each is an identifier and a value (2.2.2).

    client                 broker
    CONNECT     ─►   ◄─    CONNACK
    PUBLISH     ─►                      QoS 0
    PUBLISH     ─►   ◄─    PUBACK       QoS 1
    PUBLISH     ─►   ◄─    PUBREC       QoS 2, which goes on with
    PUBREL      ─►   ◄─    PUBCOMP
    PINGREQ     ─►   ◄─    PINGRESP
    DISCONNECT  ─►                      in MQTT 5 the broker may send one too
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

MQTT_311, MQTT_5 = 4, 5  # the protocol version byte of CONNECT
MAX_PACKET_ID = 65535

# First bytes of the packets that we send. PUBREL's flags are fixed at 0010 (2.1.3).
_CONNECT, _PUBLISH, _PUBREL = 0x10, 0x30, 0x62
PINGREQ, DISCONNECT = b"\xc0\x00", b"\xe0\x00"  # whole packets, with no body
_FLAGS_MASK = 0x0F
# The connect flags (3.1.2).
_USER_NAME, _PASSWORD, _WILL_RETAIN, _WILL, _CLEAN_START = 0x80, 0x40, 0x20, 0x04, 0x02
_WILL_QOS_SHIFT = 3
# Each byte of a variable byte integer (1.5.5).
_CONTINUATION_BIT, _VALUE_MASK = 0x80, 0x7F
_MAX_VARINT = 2**28 - 1
_MAX_INCOMING_BYTES = 2**20  # our own bound: a broker sends a publisher only small packets

# The CONNACK properties (3.2.2.3) that limit what we send.
_SERVER_KEEP_ALIVE, _RECEIVE_MAXIMUM, _MAXIMUM_QOS = 0x13, 0x21, 0x24
_RETAIN_AVAILABLE, _MAXIMUM_PACKET_SIZE = 0x25, 0x27
_USER_PROPERTY = 0x26  # a pair of strings
# The width of every CONNACK property that is an integer. The rest are strings or binary data.
_INTEGER_BYTES = {_SERVER_KEEP_ALIVE: 2, _RECEIVE_MAXIMUM: 2, _MAXIMUM_QOS: 1}
_INTEGER_BYTES |= {_RETAIN_AVAILABLE: 1, _MAXIMUM_PACKET_SIZE: 4}
_INTEGER_BYTES |= {0x11: 4, 0x22: 2}  # session expiry interval; topic alias maximum
_INTEGER_BYTES |= {0x28: 1, 0x29: 1, 0x2A: 1}  # which features of subscriptions are available


class PacketType(IntEnum):
    """The types of packet that a broker sends to a publisher (2.1.2)."""

    CONNACK = 2
    PUBACK = 4
    PUBREC = 5
    PUBCOMP = 7
    PINGRESP = 13
    DISCONNECT = 14


class ReasonCode(IntEnum):
    """The reason codes of MQTT 5 that a publisher may meet. Those from 0x80 on mean failure."""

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


# The return codes of a 3.1.1 CONNACK, as reason codes.
_RETURN_CODES = {
    1: ReasonCode.UNSUPPORTED_PROTOCOL_VERSION,
    2: ReasonCode.CLIENT_IDENTIFIER_NOT_VALID,
    3: ReasonCode.SERVER_UNAVAILABLE,
    4: ReasonCode.BAD_USER_NAME_OR_PASSWORD,
    5: ReasonCode.NOT_AUTHORIZED,
}


class BrokerError(ConnectionError):
    """A broker's refusal or breach of the protocol, with its reason code if it gave one."""

    def __init__(self, text: str, code: int | None = None) -> None:
        if code is not None:
            names = {known.value: known.name.lower().replace("_", " ") for known in ReasonCode}
            text = f"{text}: {names.get(code, f'reason code {code:#x}')}"
        super().__init__(text)
        self.code = code


@dataclass(frozen=True, slots=True)
class ConnectPacket:
    """The fields of a CONNECT packet, other than the protocol version and the credentials.

    The will is the message that the broker publishes if the connection ends without a DISCONNECT.
    """

    client_id: str
    keepalive_s: int
    will_topic: str
    will_payload: bytes
    will_qos: int = 1
    will_retain: bool = True


@dataclass(frozen=True, slots=True)
class BrokerLimits:
    """The limits that a broker states in its CONNACK. The defaults hold if it states none."""

    maximum_packet_size: int = _MAX_VARINT
    receive_maximum: int = 65535  # how many PUBLISH packets may await their acknowledgement
    maximum_qos: int = 2
    retain_available: bool = True
    server_keep_alive_s: int | None = None  # replaces the keep alive that we asked for


def _encode_varint(value: int) -> bytes:
    """Encodes a variable byte integer: seven bits a byte, the least significant first."""
    encoded = bytearray()
    while value > _VALUE_MASK:
        encoded.append(value & _VALUE_MASK | _CONTINUATION_BIT)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)


def _decode_varint(data: bytes | bytearray, start: int) -> tuple[int, int]:
    """Returns a variable byte integer and its end. Raises `IndexError` if the data ends first."""
    value = 0
    for place in range(4):
        byte = data[start + place]
        value |= (byte & _VALUE_MASK) << 7 * place
        if not byte & _CONTINUATION_BIT:
            return value, start + place + 1
    raise BrokerError("its answer is not MQTT")


def _encode_string(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def encode_connect(
    version: int, packet: ConnectPacket, username: str | None, password: str | None
) -> bytes:
    """Encodes a CONNECT packet (3.1), always with a clean start and a will.

    variable header   "MQTT", protocol version (1), connect flags (1), keep alive (2), properties
    payload           client identifier, will properties, will topic, will payload,
                      [user name], [password]
    """
    no_properties = b"\0" if version == MQTT_5 else b""
    flags = _CLEAN_START | _WILL | packet.will_qos << _WILL_QOS_SHIFT
    flags |= _WILL_RETAIN if packet.will_retain else 0
    payload = _encode_string(packet.client_id.encode()) + no_properties
    payload += _encode_string(packet.will_topic.encode()) + _encode_string(packet.will_payload)
    for flag, text in ((_USER_NAME, username), (_PASSWORD, password)):
        if username is not None and text is not None:  # MQTT 3.1.1 has no password on its own
            flags |= flag
            payload += _encode_string(text.encode(errors="surrogateescape"))
    header = _encode_string(b"MQTT") + bytes([version, flags]) + packet.keepalive_s.to_bytes(2)
    body = header + no_properties + payload
    return _CONNECT.to_bytes() + _encode_varint(len(body)) + body


def encode_publish_header(
    version: int, topic: str, payload_bytes: int, qos: int, retain: bool, packet_id: int
) -> bytes:
    """Encodes all of a PUBLISH packet but its payload, which can then follow uncopied.

    flags             DUP in bit 3 (never set here), QoS in bits 2-1, RETAIN in bit 0
    variable header   topic name, packet identifier (2; not at QoS 0), properties
    """
    header = _encode_string(topic.encode()) + (packet_id.to_bytes(2) if qos else b"")
    header += b"\0" if version == MQTT_5 else b""
    remaining_length = _encode_varint(len(header) + payload_bytes)
    return (_PUBLISH | qos << 1 | retain).to_bytes() + remaining_length + header


def encode_pubrel(packet_id: int) -> bytes:
    return bytes([_PUBREL, 2]) + packet_id.to_bytes(2)


def take_packets(received: bytearray) -> Iterator[tuple[int, bytes]]:
    """Removes each whole packet from the front of `received`, and yields its type and body."""
    while received:
        try:
            size, start = _decode_varint(received, 1)
        except IndexError:
            return
        # Every packet of a `PacketType` has its flags fixed at 0 (2.1.3).
        if size > _MAX_INCOMING_BYTES or received[0] & _FLAGS_MASK:
            raise BrokerError("its answer is not MQTT")
        if len(received) < start + size:
            return
        packet_type, body = received[0] >> 4, bytes(received[start : start + size])
        del received[: start + size]
        yield packet_type, body


def decode_acknowledgement(body: bytes) -> tuple[int, int | None]:
    """Returns the packet identifier of a PUBACK, PUBREC or PUBCOMP, and any failure's reason code.

    The body is the packet identifier (2), then optionally a reason code (1) and properties.
    """
    is_failure = len(body) > 2 and body[2] >= ReasonCode.UNSPECIFIED_ERROR
    return int.from_bytes(body[:2]), body[2] if is_failure else None


def decode_connack(body: bytes) -> BrokerLimits:
    """Returns the limits in a CONNACK, or raises `BrokerError` if it refuses the connection.

    The body is acknowledge flags (1), a reason code (1) and, in MQTT 5, properties.
    """
    integers = {}
    try:
        if code := body[1]:
            raise BrokerError("it refuses the connection", _RETURN_CODES.get(code, code))
        size, at = _decode_varint(body, 2) if len(body) > 2 else (0, 2)
        end = at + size
        while at < end:
            identifier, at = body[at], at + 1
            if width := _INTEGER_BYTES.get(identifier):
                integers[identifier], at = int.from_bytes(body[at : at + width]), at + width
            else:
                for _ in range(2 if identifier == _USER_PROPERTY else 1):
                    at += 2 + int.from_bytes(body[at : at + 2])
    except IndexError:
        raise BrokerError("its answer is not MQTT") from None
    default = BrokerLimits()
    return BrokerLimits(
        maximum_packet_size=min(integers.get(_MAXIMUM_PACKET_SIZE) or _MAX_VARINT, _MAX_VARINT),
        receive_maximum=integers.get(_RECEIVE_MAXIMUM) or default.receive_maximum,
        maximum_qos=integers.get(_MAXIMUM_QOS, default.maximum_qos),
        retain_available=integers.get(_RETAIN_AVAILABLE) != 0,
        server_keep_alive_s=integers.get(_SERVER_KEEP_ALIVE),
    )
