"""Delivery of large messages, while the event loop is too busy to turn, and despite bugs."""

import asyncio

import aiomqtt
import numpy as np
import pytest

from rangefeed.config.credentials import Login
from rangefeed.config.settings import Mqtt
from rangefeed.config.urls import parse_broker
from rangefeed.products.payload import gather
from rangefeed.service.logs import RateLimitedLog
from rangefeed.service.mqtt.connection import MqttConnection
from rangefeed.service.mqtt.delivery_queue import DeliveryQueue
from rangefeed.service.mqtt.instance_monitor import InstanceMonitor
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage
from rangefeed.service.mqtt.publisher import Publisher
from tests.support.peers import Mosquitto, Subscriber, wait_for


def make_publisher(broker, outcomes, **settings):
    queue = DeliveryQueue(2**26, lambda _, outcome: outcomes.append(outcome), RateLimitedLog())
    status = OutgoingMessage("_service", "status", "status", b"{}", retain=True)
    login = Login(parse_broker(broker.url))
    return Publisher(login, Mqtt(**settings), queue, RateLimitedLog(), "test", lambda _: status)


async def connected(broker, outcomes, **settings):
    publisher = make_publisher(broker, outcomes, **settings)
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


@pytest.mark.parametrize(
    ("error", "problem", "tracebacks"),
    [
        (KeyError("slip"), "internal error (KeyError)", 1),
        (OSError("no route"), "no route", 0),
        (UnicodeError("label too long"), "label too long", 0),
    ],
)
async def test_only_a_bug_is_logged_with_a_traceback(
    mosquitto, monkeypatch, caplog, error, problem, tracebacks
):
    async def fail(*_):
        raise error

    monkeypatch.setattr(MqttConnection, "keep_alive_loop", fail)
    publisher = make_publisher(mosquitto, [])
    running = asyncio.create_task(publisher.run())
    await asyncio.to_thread(wait_for, lambda: publisher.connections >= 3)
    running.cancel()
    warning, *_ = (r.getMessage() for r in caplog.records if r.levelname == "WARNING")
    assert problem in warning
    assert [r.exc_info[1] for r in caplog.records if r.exc_info] == [error] * tracebacks


async def test_a_message_that_always_triggers_a_bug_blocks_no_other(mosquitto, monkeypatch, caplog):
    send = MqttConnection.send

    def send_or_fail(connection, topic, *rest):
        if topic == "uav/range":
            raise KeyError("slip")
        send(connection, topic, *rest)

    monkeypatch.setattr(MqttConnection, "send", send_or_fail)
    publisher = make_publisher(mosquitto, [])
    with Subscriber(mosquitto.port, "uav/preview") as subscriber:
        publisher.publish(OutgoingMessage("uav", "range", "uav/range", bytes(1000)))
        publisher.publish(OutgoingMessage("uav", "preview", "uav/preview", b"next"))
        running = asyncio.create_task(publisher.run())
        assert await asyncio.to_thread(subscriber.wait, "#") == [b"next"]
    publisher.close_when_empty()
    await running
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [KeyError]


@pytest.mark.parametrize(
    ("error", "tracebacks"), [(KeyError("slip"), 1), (aiomqtt.MqttError("refused"), 0)]
)
async def test_only_a_bug_in_the_instance_monitor_is_logged_with_a_traceback(
    mosquitto, caplog, error, tracebacks
):
    failed = asyncio.Event()

    class Failing(InstanceMonitor):
        async def _check_statuses(self):
            failed.set()
            raise error

    publisher, running = await connected(mosquitto, [])
    monitoring = asyncio.create_task(Failing(publisher, "rangefeed", "one", "run", ()).run())
    await asyncio.wait_for(failed.wait(), 30)
    assert not monitoring.done()
    monitoring.cancel()
    publisher.close_when_empty()
    await running
    assert [r.exc_info[1] for r in caplog.records if r.exc_info] == [error] * tracebacks
