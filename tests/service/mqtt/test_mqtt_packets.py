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
def test_the_lengths_at_which_a_digit_is_added(length, digits):
    head = packets.publish_head(packets.V5, "a/b", length - 8, 1, True, 10)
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
    assert packets.read_connack(b"\0\0" + sent.pack()) == packets.BrokerLimits(
        2_000_000, 20, 1, False, 60
    )


def test_answers_may_come_a_byte_at_a_time():
    received, answers = bytearray(), []
    for byte in bytes.fromhex("4002 0007 5004 0008 8700 4003 0009 10"):
        received.append(byte)
        answers += [packets.read_acknowledgement(body) for _, body in packets.take_whole(received)]
    assert answers == [(7, None), (8, 0x87), (9, None)]


@given(st.binary(max_size=40))
def test_any_answer_is_read_or_refused(data):
    with contextlib.suppress(packets.BrokerError):
        assert packets.read_connack(b"\0\0" + data).in_flight > 0
    with contextlib.suppress(packets.BrokerError):
        assert sum(2 + len(body) for _, body in packets.take_whole(bytearray(data))) <= len(data)
