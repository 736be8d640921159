import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from rangefeed.service.mqtt import packets


@pytest.mark.parametrize(
    ("length", "digits"),
    [(127, "7f"), (128, "8001"), (16_383, "ff7f"), (16_384, "808001"), (2_097_152, "80808001")],
)
def test_remaining_length_at_each_size_boundary(length, digits):
    head = packets.encode_publish_header(packets.MQTT_5, "a/b", length - 8, 1, True, 10)
    assert head == bytes.fromhex(f"33 {digits} 0003 612f62 000a 00")


def test_limits_are_found_among_all_the_properties_that_paho_can_write():
    sent = Properties(PacketTypes.CONNACK)
    sent.UserProperty = ("name", "value" * 40)
    sent.AssignedClientIdentifier = sent.ReasonString = sent.ServerReference = "text"
    sent.AuthenticationData = b"\x27\x27"
    sent.SessionExpiryInterval = sent.TopicAliasMaximum = 0x27
    sent.WildcardSubscriptionAvailable = sent.SharedSubscriptionAvailable = 1
    sent.SubscriptionIdentifierAvailable = sent.MaximumQoS = 1
    sent.MaximumPacketSize, sent.ReceiveMaximum = 2_000_000, 20
    sent.RetainAvailable, sent.ServerKeepAlive = 0, 60
    assert packets.decode_connack(b"\0\0" + sent.pack()) == packets.BrokerLimits(
        2_000_000, 20, 1, False, 60
    )


def test_packets_may_come_a_byte_at_a_time():
    received, answers = bytearray(), []
    for byte in bytes.fromhex("4002 0007 5004 0008 8700 4003 0009 10"):
        received.append(byte)
        answers += [
            packets.decode_acknowledgement(body) for _, body in packets.take_packets(received)
        ]
    assert answers == [(7, None), (8, 0x87), (9, None)]


@given(st.binary(max_size=40))
def test_any_bytes_are_decoded_or_rejected(data):
    with contextlib.suppress(packets.BrokerError):
        assert packets.decode_connack(b"\0\0" + data).receive_maximum > 0
    with contextlib.suppress(packets.BrokerError):
        assert sum(2 + len(body) for _, body in packets.take_packets(bytearray(data))) <= len(data)
