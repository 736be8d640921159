"""Delivery of large messages, and while the event loop is too busy to turn."""

import asyncio

import numpy as np
import pytest

from rangefeed.config.credentials import Login
from rangefeed.config.settings import Mqtt
from rangefeed.config.urls import parse_broker
from rangefeed.products.payload import gather
from rangefeed.service.logs import RateLimitedLog
from rangefeed.service.mqtt.delivery_queue import DeliveryQueue
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage
from rangefeed.service.mqtt.publisher import Publisher
from tests.support.peers import Mosquitto, Subscriber, wait_for


async def connected(broker, outcomes, **settings):
    queue = DeliveryQueue(2**26, lambda _, outcome: outcomes.append(outcome), RateLimitedLog())
    status = OutgoingMessage("_service", "status", "status", b"{}", retain=True)
    login = Login(parse_broker(broker.url))
    publisher = Publisher(
        login, Mqtt(**settings), queue, RateLimitedLog(), "test", lambda _: status
    )
    running = asyncio.create_task(publisher.run())
    await asyncio.to_thread(wait_for, lambda: outcomes)
    return publisher, running


async def test_publishing_alone_moves_many_windows_of_messages(mosquitto):
    outcomes = []
    publisher, running = await connected(mosquitto, outcomes, in_flight=2)

    def publish_without_yielding():
        publisher.publish(OutgoingMessage("uav", "range", "uav/range", bytes(1000)))
        return len(outcomes) > 10

    wait_for(publish_without_yielding)
    publisher.close_when_empty()
    await running
    assert (set(outcomes), publisher._queue.usage().outbox_messages) == ({Outcome.DELIVERED}, 0)


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_messages_in_pieces_arrive_whole_among_small_ones(mosquitto, qos):
    noise = memoryview(np.random.default_rng(0).bytes(9_000_000))  # more than a socket holds
    pieces = [[b"head", noise, b"", noise[:5]], [b"small"], [noise[7:300_000], b""], [b""]]
    outcomes = []
    publisher, running = await connected(mosquitto, outcomes, qos=qos)
    with Subscriber(mosquitto.port, "pieces/preview") as subscriber:
        for parts in pieces:
            publisher.publish(OutgoingMessage("uav", "range", "pieces/preview", gather(parts)))
        publisher.close_when_empty()
        await running
        assert subscriber.wait("pieces/preview", 4) == [b"".join(parts) for parts in pieces]
    assert outcomes == [Outcome.DELIVERED] * 5


async def test_a_new_login_moves_to_another_broker_and_loses_nothing(mosquitto, tmp_path):
    outcomes = []
    publisher, running = await connected(mosquitto, outcomes)
    with (
        Mosquitto(tmp_path) as other,
        Subscriber(mosquitto.port, "a/preview") as before,
        Subscriber(other.port, "a/preview") as after,
    ):
        publisher.change_login(Login(parse_broker(mosquitto.url), "renewed", "password"))
        publisher.publish(OutgoingMessage("uav", "range", "a/preview", b"1"))
        publisher.change_login(Login(parse_broker(other.url)))
        publisher.publish(OutgoingMessage("uav", "range", "a/preview", b"2"))
        publisher.close_when_empty()
        await running
        assert (before.wait("#"), after.wait("#")) == ([b"1"], [b"2"])
    assert publisher.connections == 2
