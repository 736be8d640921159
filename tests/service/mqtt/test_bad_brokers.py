"""Brokers that refuse, freeze or are old, and subscribers that stall."""

import contextlib
import signal
import socket
import socketserver
import threading
import time

import psutil
import pytest

from tests.support.peers import Daemon, Mosquitto, Subscriber, send, wait_for
from tests.support.streams import cut, flight, time_of

LARGE = (200, 200)


def send_large(daemon, count, first=0, shape=LARGE):
    for packet in flight(count, shape, first):
        before = daemon.metric("frames_total")
        send(daemon.port(), cut(packet, 8000))
        daemon.wait_for_metric(before + 1, "frames_total")


def assert_only_large_ranges_are_dropped(daemon, count):
    send_large(daemon, count)
    send(daemon.port(), flight(1, first=count))
    daemon.wait_for_metric(1, "published_total", product="range")
    assert daemon.metric("messages_total", outcome="too_large") == count
    assert daemon.metric("published_total", product="frame") == count + 1


@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])
def test_a_message_too_large_for_mosquitto_is_dropped_and_the_rest_go_on(tmp_path, limit):
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{limit} 100000") as broker,
        Daemon(broker.url, "--set", "mqtt.products=frame,range").ready() as daemon,
    ):
        assert_only_large_ranges_are_dropped(daemon, 3)
        assert daemon.metric("broker_connections_total") <= 3


@contextlib.contextmanager
def old_broker(on_publish):
    """MQTT 3.1.1 only. `on_publish(topic, size)` says "acknowledge", "ignore" or "hang up"."""

    class Connection(socketserver.StreamRequestHandler):
        def handle(self):
            with contextlib.suppress(IndexError, ConnectionError):
                while self.answer():
                    pass

        def answer(self):
            kind, size, shift = self.rfile.read(1)[0] >> 4, 0, 0
            while (byte := self.rfile.read(1)[0]) & 0x80:
                size, shift = size | (byte & 0x7F) << shift, shift + 7
            body = self.rfile.read(size | byte << shift)
            if kind == 1:
                self.wfile.write(b"\x20\x02\x00" + (b"\x00" if body[6] == 4 else b"\x01"))
            elif kind == 12:
                self.wfile.write(b"\xd0\x00")
            elif kind == 3:
                end = 2 + int.from_bytes(body[:2])
                answer = on_publish(body[2:end].decode(), len(body))
                if answer == "acknowledge":
                    self.wfile.write(b"\x40\x02" + body[end : end + 2])
                return answer != "hang up"
            return True

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Connection) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"mqtt://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def test_an_old_broker_that_hangs_up_on_large_messages():
    with (
        old_broker(lambda _, size: "hang up" if size > 100_000 else "acknowledge") as url,
        Daemon(url, "--set", "mqtt.products=frame,range").ready() as daemon,
    ):
        assert_only_large_ranges_are_dropped(daemon, 6)
        assert daemon.metric("broker_connections_total") <= 9


def test_with_a_spool_nothing_is_given_up_on_a_guess(tmp_path, mosquitto):
    arguments = ["--set", "mqtt.products=range", "--spool", tmp_path / "spool"]
    with (
        old_broker(lambda _, size: "hang up" if size > 100_000 else "acknowledge") as url,
        Daemon(url, *arguments).ready() as daemon,
    ):
        send_large(daemon, 4)
        send(daemon.port(), flight(1, first=4))
        daemon.wait_for_metric(4, "spool_held_messages")
        daemon.wait_for_metric(1, "published_total")
        assert daemon.metric("messages_total", outcome="too_large") == 0
        assert daemon.stop() == 0
    with Subscriber(mosquitto.port) as subscriber, Daemon(mosquitto.url, *arguments):
        subscriber.wait_for_frames(map(time_of, range(4)))


def test_a_broker_that_answers_pings_but_acknowledges_nothing_is_reconnected_to():
    answers = iter(["ignore"])
    with (
        old_broker(
            lambda topic, _: next(answers, "acknowledge") if "uav" in topic else "acknowledge"
        ) as url,
        Daemon(
            url, "--set", "mqtt.products=range", "--set", "mqtt.keepalive_s=1"
        ).ready() as daemon,
    ):
        send(daemon.port(), flight(1))
        daemon.wait_for_metric(1, "published_total", product="range")
        assert "acknowledges nothing" in daemon.log


def test_behind_a_slow_broker_the_outbox_stays_bounded_and_every_frame_is_accounted_for():
    arguments = ["--set", "mqtt.products=range", "--set", "mqtt.outbox_bytes=200kB"]
    with (
        old_broker(lambda *_: time.sleep(0.03) or "acknowledge") as url,
        Daemon(url, *arguments).ready() as daemon,
    ):
        send(daemon.port(), flight(200))
        wait_for(
            lambda: (
                daemon.metric("messages_total") == 200 or daemon.metric("outbox_bytes") > 200_000
            )
        )
        assert (
            daemon.metric("messages_total", outcome="outbox_full")
            + daemon.metric("published_total")
            == 200
        )
        assert 30 <= daemon.metric("published_total") < 200


@pytest.mark.parametrize(
    "setting", ["retain_available false", "max_qos 0", "max_inflight_messages 1"]
)
def test_a_mosquitto_with_fewer_features(tmp_path, setting):
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{setting}") as broker,
        Daemon(broker.url).ready() as daemon,
        Subscriber(broker.port) as subscriber,
    ):
        send(daemon.port(), flight(5))
        assert len(subscriber.wait("+/uav/range", 5)) == 5
        assert daemon.metric("broker_connections_total") == 1


@pytest.mark.parametrize("qos", [1, 2])
def test_a_message_against_the_access_rules_is_counted_as_refused(tmp_path, qos):
    (tmp_path / "acl").write_text(
        "topic readwrite rangefeed/+/frame\ntopic readwrite rangefeed/_service/#\n"
    )
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker,
        Daemon(
            broker.url, "--set", "mqtt.products=frame,range", "--set", f"mqtt.qos={qos}"
        ).ready() as daemon,
    ):
        send(daemon.port(), flight(2))
        daemon.wait_for_metric(4, "messages_total")
        assert daemon.metric("messages_total", outcome="refused") == 2
        assert daemon.metric("broker_connections_total") == 1
        assert (
            daemon.metric("published_total", product="frame"),
            daemon.metric("published_total", product="range"),
        ) == (2, 0)


def test_a_frozen_broker_is_noticed_and_nothing_is_lost_when_it_thaws(mosquitto):
    with (
        Daemon(mosquitto.url, "--set", "mqtt.keepalive_s=1").ready() as daemon,
        Subscriber(mosquitto.port) as subscriber,
    ):
        descriptors = psutil.Process(daemon.process.pid).num_fds()
        mosquitto.process.send_signal(signal.SIGSTOP)
        send_large(daemon, 30)
        wait_for(lambda: daemon.get("/readyz")[0] == 503, "the broker to be given up")
        mosquitto.process.send_signal(signal.SIGCONT)
        subscriber.wait_for_frames(map(time_of, range(30)))
        wait_for(
            lambda: psutil.Process(daemon.process.pid).num_fds() <= descriptors,
            "sockets to be closed",
        )


def test_a_stalled_subscriber_is_cut_off_from_the_embedded_broker():
    with Daemon(None, "--set", "mqtt.products=frame,range").ready() as daemon:
        port = int(daemon.logged(r"-p (\d+)")[1])
        with (
            socket.create_connection(("127.0.0.1", port)) as stalled,
            Subscriber(port, "+/uav/frame") as healthy,
        ):
            stalled.sendall(
                b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01s" + b"\x82\x06\x00\x01\x00\x01#\x01"
            )
            wait_for(lambda: len(stalled.recv(9, socket.MSG_PEEK)) == 9, "the subscription")
            send_large(daemon, 14, shape=(900, 900))
            assert len(healthy.wait("+/uav/frame", 14)) == 14
            daemon.wait_for_metric(14, "published_total", product="range")
            stalled.settimeout(20)
            received = sum(map(len, iter(lambda: stalled.recv(2**20), b"")))
    assert received < 20e6, "90 MB were published"


def test_the_embedded_broker_is_restarted_and_ends_with_its_daemon():
    with Daemon(None).ready() as daemon:
        parent = psutil.Process(daemon.process.pid)
        parent.children()[0].kill()
        daemon.wait_for_metric(2, "broker_connections_total")
        (child,) = parent.children()
    wait_for(
        lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE,
        "the broker to end",
    )
