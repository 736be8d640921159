"""Tests the whole path: real UDP, the daemon in its own process, and a real broker."""

import asyncio
import contextlib
import json
import subprocess

import numpy as np
import pytest

import rangefeed
from rangefeed.codecs import st1002
from rangefeed.files import playback
from tests.support.corpus import RANGE_STREAMS, assert_right
from tests.support.needs import corpus, program
from tests.support.peers import (
    Daemon,
    Mosquitto,
    Process,
    Subscriber,
    cli,
    free_port,
    send,
    wait_for,
)
from tests.support.streams import cut, flight, frame_sets, range_set, scene, time_of, transport


def as_sent(path):
    if path.suffix == ".pcap":
        return [datagram for _, datagram in playback.once(str(path))]
    return cut(path.read_bytes())


def embedded_port(daemon):
    return int(daemon.logged(r"mosquitto_sub -h 127.0.0.1 -p (\d+)")[1])


@pytest.mark.parametrize("embedded", [False, True], ids=["mosquitto", "embedded"])
def test_every_corpus_stream_gives_exactly_its_frames(mosquitto, embedded):
    folder = corpus("range")
    assert sorted(path.name for path in folder.iterdir() if path.suffix != ".npz") == RANGE_STREAMS
    with Daemon(None if embedded else mosquitto.url, sources=RANGE_STREAMS).ready() as daemon:
        with Subscriber(embedded_port(daemon) if embedded else mosquitto.port) as subscriber:
            for name in RANGE_STREAMS:
                send(daemon.port(name), as_sent(folder / name))
            assert daemon.stop() == 0
            wait_for(
                lambda: any(
                    s["state"] == "offline" for s in subscriber.on("rangefeed/_service/+/status")
                )
            )
        for name in RANGE_STREAMS:
            assert_right(name, subscriber.on(f"rangefeed/{name}/range"))


def test_ffmpeg_sends_live_and_mosquitto_sub_gets_the_frames(mosquitto, tmp_path):
    assert cli("simulate", tmp_path / "flight.ts", "--seconds", 0.8).returncode == 0
    expected = [frame.time_us for frame in rangefeed.read(tmp_path / "flight.ts")]
    listen = [
        program("mosquitto_sub"),
        "-p",
        mosquitto.port,
        "-t",
        "rangefeed/uav/frame",
        "-t",
        "rangefeed/uav/status",
    ]
    with Daemon(mosquitto.url).ready() as daemon, Process(listen) as subscriber:
        subscriber.logged("state")
        ffmpeg = [
            program("ffmpeg"),
            "-v",
            "error",
            "-re",
            "-i",
            tmp_path / "flight.ts",
            "-map",
            "0",
            "-c",
            "copy",
        ]
        subprocess.run([*ffmpeg, "-f", "mpegts", f"udp://127.0.0.1:{daemon.port()}"], check=True)
        subscriber.logged(rf"{expected[-1]}.*range_min")
    frames = [json.loads(line) for line in subscriber.lines if "range_min" in line]
    assert ([frame["time_us"] for frame in frames], len(expected)) == (expected, 8)


def test_products_metrics_and_a_clean_stop(mosquitto):
    shift = np.array([[2.0, 0, 5], [0, 2, 5], [0, 0, 1]])
    damaged = bytearray(frame_sets(1)[0])
    damaged[200] ^= 1
    point = range_set([], point=st1002.SinglePoint(8000.5, 1.25, 403.0, 803.0))
    sets = [
        frame_sets(0, transform=shift)[0],
        bytes(damaged),
        point,
        *frame_sets(2, set_per_strip=True)[1:],
    ]
    datagrams = cut(transport(sets))
    arguments = ["--set", "defaults.frame_timeout_s=0.1", "--set", "mqtt.prefix=site/a"]
    with (
        Daemon(mosquitto.url, *arguments).ready() as daemon,
        Subscriber(mosquitto.port) as subscriber,
    ):
        send(daemon.port(), datagrams)
        assert [frame["missing_sections"] for frame in subscriber.wait("site/a/uav/frame", 2)] == [
            [],
            [1],
        ]
        assert subscriber.wait("site/a/uav/aligned")[0]["offset"] == [5, 5]
        assert subscriber.wait("site/a/uav/point")[0]["range"] == 8000.5
        wait_for(lambda: subscriber.wait("site/a/uav/status")[-1]["state"] == "receiving")
        wait_for(lambda: daemon.metric("published_total", product="range") == 2)

        assert daemon.metric("datagrams_total", source="uav") == len(datagrams)
        assert daemon.metric("received_bytes_total") == sum(map(len, datagrams))
        assert (
            daemon.metric("crc_failures_total") == daemon.metric("faults_total", reason="crc") == 1
        )
        assert [
            daemon.metric("frames_total", outcome=o) for o in ("complete", "incomplete", "dropped")
        ] == [1, 1, 0]
        assert daemon.metric("kernel_drops_total") == daemon.metric("continuity_errors_total") == 0
        assert daemon.metric("last_frame_timestamp_seconds") > 1.7e9
        assert daemon.metric("publish_latency_seconds_count") >= 5
        lint = subprocess.run(
            [program("promtool"), "check", "metrics"],
            input=daemon.get("/metrics")[1],
            text=True,
            check=False,
        )
        assert lint.returncode == 0
        assert daemon.stop() == 0
    with Subscriber(mosquitto.port) as late:
        assert late.wait("site/a/uav/preview")[0].startswith(b"\x89PNG")
        assert late.wait("site/a/uav/status")[0]["state"] == "offline"
        assert late.wait("site/a/_service/+/status")[0]["state"] == "offline"
        assert all(message.qos == 1 for message in late.messages)


def test_the_will_reports_a_killed_daemon_offline(mosquitto):
    with (
        Daemon(mosquitto.url, "--set", "instance=one").ready() as daemon,
        Subscriber(mosquitto.port) as subscriber,
    ):
        subscriber.wait("rangefeed/_service/one/status")
        daemon.kill()
        assert [
            status["state"] for status in subscriber.wait("rangefeed/_service/one/status", 2)
        ] == ["online", "offline"]


def test_it_starts_without_its_broker_and_delivers_when_that_comes(tmp_path):
    persistence = f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/"
    with (
        Mosquitto(tmp_path, persistence) as broker,
        Subscriber(broker.port, client_id="s", persistent=True) as subscriber,
    ):
        broker.stop()
        with Daemon(broker.url) as daemon:
            for total in (3, 6):
                wait_for(lambda: daemon.get("/readyz")[0] == 503)
                assert daemon.get("/healthz")[0] == 200
                send(daemon.port(), flight(3, first=total - 3))
                daemon.wait_for_metric(total, "frames_total")
                broker.start()
                subscriber.wait_for_frames([time_of(index) for index in range(total)])
                broker.stop()
            assert daemon.metric("broker_connections_total") == 2


def test_the_outbox_is_bounded_and_its_losses_are_counted():
    with Daemon(
        f"mqtt://127.0.0.1:{free_port()}",
        "--set",
        "mqtt.outbox_bytes=50kB",
        "--set",
        "mqtt.products=range",
    ) as daemon:
        send(daemon.port(), flight(40))
        wait_for(lambda: daemon.metric("frames_total") == 40)
        assert 40_000 < daemon.metric("outbox_bytes") <= 50_000
        assert (
            daemon.metric("outbox_messages")
            + daemon.metric("messages_total", outcome="outbox_full")
            == 40
        )
        assert daemon.stop() == 0
        assert daemon.log.count("outbox_full") == 2


@pytest.mark.parametrize("embedded", [False, True], ids=["mosquitto", "embedded"])
async def test_subscribe_yields_what_read_does(mosquitto, embedded):
    with Daemon(None if embedded else mosquitto.url).ready() as daemon:
        url = f"mqtt://127.0.0.1:{embedded_port(daemon)}" if embedded else mosquitto.url
        async with contextlib.aclosing(rangefeed.subscribe(url)) as frames:
            first = asyncio.ensure_future(anext(frames))
            for index in range(400):  # until the subscription is in place
                send(daemon.port(), frame_sets(index))
                if (await asyncio.wait([first], timeout=0.05))[0]:
                    break
    frame = first.result()
    assert isinstance(frame, rangefeed.RangeFrame)
    assert (frame.source, frame.kind, frame.missing_sections) == ("uav", "perspective", ())
    np.testing.assert_allclose(
        frame.range, scene((frame.time_us - time_of(0)) // 100_000), atol=0.01
    )


async def test_subscribe_says_when_there_is_no_broker():
    with pytest.raises(ConnectionError, match="cannot connect"):
        await anext(rangefeed.subscribe(f"mqtt://127.0.0.1:{free_port()}"))
