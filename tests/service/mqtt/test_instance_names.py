"""What a daemon's name means to the broker: clashes, earlier runs, and characters."""

import asyncio
import contextlib

import pytest

from rangefeed.service.daemon import _cancel
from rangefeed.service.mqtt.outbox import OutgoingMessage
from rangefeed.service.mqtt.spool import Spool
from tests.support.peers import Daemon, Mosquitto, Nats, SlowLink, Subscriber, send, wait_for
from tests.support.streams import flight

TWIN = ["--set", "instance=twin"]


def test_two_daemons_of_one_name_say_so_and_both_deliver(mosquitto, tmp_path):
    spool = Spool(tmp_path / "spool", 2**30)
    for number in range(4):
        spool.append(OutgoingMessage("uav", "range", "old/preview", bytes([number]) * 2_000_000))
    spool.close()
    with (
        SlowLink(mosquitto.port, 20e6) as link,
        Subscriber(mosquitto.port) as subscriber,
        Daemon(mosquitto.url, *TWIN, sources=["other"]).ready() as first,
        Daemon(link.url, *TWIN, "--spool", tmp_path / "spool") as second,
    ):
        wait_for(lambda: second.metric("spool_messages") == 0, "an empty spool")
        assert second.metric("messages_total", outcome="too_large") == 0
        assert {payload[0] for payload in subscriber.wait("old/preview", 4)} == {0, 1, 2, 3}
        assert "another daemon is named twin" in first.log + second.log
        assert first.metric("instance_clash") + second.metric("instance_clash") >= 1
        send(first.port("other"), flight(1))
        subscriber.wait("+/other/range")
        second.stop()
        wait_for(lambda: first.metric("instance_clash") == 0, "the clash to end")


def test_a_source_that_is_gone_after_a_crash_is_set_offline(mosquitto):
    def state(source):
        return [status["state"] for status in subscriber.on(f"rangefeed/{source}/status")][-1:]

    with Subscriber(mosquitto.port) as subscriber:
        for instance, source in [("neighbour", "theirs"), ("twin", "gone")]:
            with Daemon(mosquitto.url, "--set", f"instance={instance}", sources=[source]) as daemon:
                send(daemon.port(source), flight(1))
                wait_for(lambda source=source: state(source) == ["receiving"])
        with Daemon(mosquitto.url, *TWIN) as daemon:
            wait_for(lambda: state("gone") == ["offline"], "the source to go offline", 10)
            assert daemon.metric("instance_clash") == 0
        assert state("theirs") == ["receiving"]
    with Subscriber(mosquitto.port, "rangefeed/gone/status") as late:
        assert late.wait("#")[0]["state"] == "offline"


def test_a_broker_with_one_connection_a_user_is_soon_no_longer_monitored(tmp_path):
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nuse_username_as_clientid true") as broker,
        Daemon(broker.url, "--set", "mqtt.username=station") as daemon,
    ):
        daemon.logged("one connection a user")
        send(daemon.ready().port(), flight(3))
        daemon.wait_for_metric(3, "published_total", product="range")
        assert daemon.metric("broker_connections_total") <= 3


@pytest.mark.parametrize("instance", ["gcs.example", "gcs"])
def test_dotted_names_reach_nats(tmp_path, instance):
    with (
        Nats(tmp_path) as broker,
        Subscriber(broker.port, "rangefeed/#") as subscriber,
        Daemon(broker.url, "--set", f"instance={instance}", sources=["uav.1"]).ready() as daemon,
    ):
        send(daemon.port("uav.1"), flight(2))
        assert [frame["source"] for frame in subscriber.wait("+/+/range", 2)] == ["uav.1"] * 2
        assert subscriber.wait("+/_service/+/status")[0]["instance"] == instance


async def test_shutdown_ends_a_task_that_loses_its_cancellation():
    async def look():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    task = asyncio.create_task(look())
    await asyncio.sleep(0)
    await _cancel([task])
    assert task.cancelled()
