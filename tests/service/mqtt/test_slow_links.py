"""A healthy link that needs several keep-alives for one frame."""

import pytest

from tests.support.peers import Daemon, SlowLink, Subscriber, send
from tests.support.streams import cut, flight, time_of

SETTINGS = ["--set", "mqtt.keepalive_s=1", "--set", "mqtt.products=frame,range"]
SHAPE = (250, 250)  # half a megabyte: 4 s at 1 Mbit/s


def fly(daemon, count):
    for index, packet in enumerate(flight(count, SHAPE), start=1):
        send(daemon.port(), cut(packet, 8000))
        daemon.wait_for_metric(index, "frames_total")


@pytest.mark.parametrize("has_spool", [False, True])
def test_large_frames_arrive_and_small_products_pass_them(mosquitto, tmp_path, has_spool):
    spool = ["--spool", tmp_path / "spool"] if has_spool else []
    with (
        SlowLink(mosquitto.port, 1e6) as link,
        Subscriber(mosquitto.port) as subscriber,
        Daemon(link.url, *SETTINGS, *spool, sources=["uav", "small"]).ready() as daemon,
    ):
        fly(daemon, 10)
        send(daemon.port("small"), flight(20))
        subscriber.wait("+/small/range", 20)
        assert [m["time_us"] for m in subscriber.wait("+/uav/frame", 10)] == [
            time_of(index) for index in range(10)
        ]
        assert 1 <= len(subscriber.on("+/uav/range")) <= 2
        link.bits_per_s = 1e9
        subscriber.wait_for_frames(map(time_of, range(10)))
        assert daemon.metric("broker_connections_total") == 1


def test_a_proxy_that_hides_all_progress_gets_a_longer_keep_alive(mosquitto):
    with (
        SlowLink(mosquitto.port, 1.2e6, buffer_bytes=2**23) as link,
        Daemon(link.url, *SETTINGS).ready() as daemon,
    ):
        fly(daemon, 1)
        daemon.wait_for_metric(1, "published_total", product="range")
