"""The page's WebSocket, with the daemon in this process so that its costs can be seen."""

import asyncio
import gc
import json
import weakref

import aiohttp
import pytest

from rangefeed.codecs.faults import Reason
from rangefeed.config.settings import Config
from rangefeed.service.daemon import open_daemon
from rangefeed.service.web import live, video_panel, wire
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.peers import send
from tests.support.streams import cut, frame_sets, time_of

SIMULATION = Simulation(Flight((12, 16), (48, 64)))
ANY_PORT = "udp://127.0.0.1:0"


@pytest.fixture
async def daemon(mosquitto):
    scanner = {"kind": "line_scanner", "line_period": 0.01, "columns": 64, "focal_px": 100}
    sources = {
        "uav": ANY_PORT,
        "lidar": {"url": ANY_PORT, "video_source": "uav"},
        "survey": {"url": ANY_PORT, "collaborative": scanner},
    }
    stop = asyncio.Event()
    async with open_daemon(Config(broker=mosquitto.url, http="127.0.0.1:0", sources=sources)) as it:
        running = asyncio.create_task(it.run(stop))
        yield it
        stop.set()
        await running


@pytest.fixture
async def client(daemon):
    async with aiohttp.ClientSession(f"http://{daemon.http_address.local}") as session:
        yield session


async def until(condition):
    async with asyncio.timeout(40):
        while not condition():
            await asyncio.sleep(0.005)


async def feed(source, datagrams):
    for datagram in datagrams:
        count = source.link.traffic.datagrams
        send(source.link.url.address.port, [datagram])
        await until(lambda count=count: source.link.traffic.datagrams > count)


def flight(frames):
    return cut(b"".join(chunk for _, chunk in SIMULATION.chunks(frames)), 40 * 188)


async def next_reply(socket):
    """Requests one reply, and returns its parts by type."""
    await socket.send_str("next")
    data, pieces, parts = await socket.receive_bytes(), [], {}
    while data:
        size = int.from_bytes(data[:4])
        pieces.append(data[4 : 4 + size])
        data = data[4 + size + -size % 4 :]
    while pieces:
        part = json.loads(pieces.pop(0))
        parts[part["type"]] = part | {name: pieces.pop(0) for name in part["blobs"]}
    return parts


async def wait_for_part(socket, kind, **fields):
    async with asyncio.timeout(40):
        while True:
            part = (await next_reply(socket)).get(kind)
            if part and fields.items() <= part.items():
                return part


def keeps_key_frames(source):
    return source.pipeline.reader.transport.keep_key_frames


async def test_nothing_is_encoded_or_decoded_while_nobody_looks(daemon, client, monkeypatch):
    work, source = [], daemon.sources["uav"]
    observers = dict(source.observers)
    async with client.ws_connect("/ui/live") as socket:
        await next_reply(socket)
        assert keeps_key_frames(source)
    await until(lambda: source.observers == observers)
    monkeypatch.setattr(wire, "part", lambda *_, **__: work.append("encode"))
    monkeypatch.setattr(video_panel, "key_frame_to_jpeg", lambda _: work.append("decode"))
    await feed(source, flight(12))
    await until(lambda: source.counts.frames_out == 12)
    assert (work, keeps_key_frames(source)) == ([], False)


async def test_a_bug_in_an_observer_costs_no_product_and_is_logged_once(daemon, caplog):
    source, seen = daemon.sources["uav"], []
    source.add_observer(lambda event: 1 / 0)
    source.add_observer(seen.append)
    sets = [each for index in range(3) for each in frame_sets(index, set_per_strip=True)]
    await feed(source, sets)
    await until(lambda: daemon.deliveries.delivered["uav", "range"] == 3)
    assert (source.counts.frames["complete"], source.counts.frames_out) == (3, 3)
    assert source.counts.faults[Reason.INTERNAL] == len(seen) >= 3
    (logged,) = [record for record in caplog.records if record.exc_info]
    assert (logged.exc_info[0], logged.fields) == (ZeroDivisionError, {"source": "uav"})


async def test_the_video_may_be_another_sources_and_outlives_a_reset(daemon, client):
    async with client.ws_connect("/ui/live?source=lidar") as socket:
        await next_reply(socket)
        daemon.sources["uav"].pipeline.reset()
        await feed(daemon.sources["uav"], flight(13))
        await feed(daemon.sources["lidar"], SIMULATION.klv_packets(10))
        overlay = await wait_for_part(socket, "overlay")
    assert overlay["time_us"] == overlay["video_time_us"] == SIMULATION.time_us(10)


async def test_it_says_why_there_is_no_overlay(daemon, client):
    async with client.ws_connect("/ui/live?source=survey") as socket:
        await next_reply(socket)
        survey = Simulation(Flight((12, 16), (48, 64), is_survey=True))
        await feed(daemon.sources["survey"], [datagram for _, datagram in survey.datagrams(2)])
        assert (await wait_for_part(socket, "video"))["video_time_us"] == survey.time_us(0)
        await wait_for_part(socket, "status")
        assert "not this video" in (await next_reply(socket))["video_problem"]["text"]
    async with client.ws_connect("/ui/live?source=lidar") as socket:
        await next_reply(socket)
        await feed(daemon.sources["uav"], flight(2))
        await feed(daemon.sources["lidar"], frame_sets(0))
        while "frame" not in (parts := await next_reply(socket)):
            pass
        assert "no usable ST 1202 transform" in parts["video_problem"]["text"]


async def test_a_stalled_viewer_skips_frames_and_delays_no_other(daemon, client):
    async with client.ws_connect("/ui/live") as stalled, client.ws_connect("/ui/live") as active:
        await next_reply(stalled)
        for index in range(8):
            await feed(daemon.sources["uav"], frame_sets(index))
            await wait_for_part(active, "frame", time_us=time_of(index))
        assert (await next_reply(stalled))["frame"]["time_us"] == time_of(7)


async def test_viewers_are_bounded_and_a_stalled_one_loses_its_place(daemon, client, monkeypatch):
    monkeypatch.setattr(live, "MAX_VIEWERS", 1)
    async with client.ws_connect("/ui/live") as first:
        await next_reply(first)
        async with client.ws_connect("/ui/live") as second:
            assert (await second.receive()).data == aiohttp.WSCloseCode.TRY_AGAIN_LATER
        monkeypatch.setattr(live, "STALLED_AFTER_S", 0.01)
        await first.send_str("next")
        await until(lambda: not keeps_key_frames(daemon.sources["uav"]))
        monkeypatch.setattr(live, "STALLED_AFTER_S", 30)
        async with client.ws_connect("/ui/live") as third:
            assert "status" in await next_reply(third)


async def test_only_the_pages_own_origin_may_connect(daemon, client):
    for origin in ("http://example.org", "http://127.0.0.1:1", "null"):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await client.ws_connect("/ui/live", origin=origin)
    proxied = {"X-Forwarded-Host": "example.org"}
    async with client.ws_connect("/ui/live", origin="https://example.org", headers=proxied) as ours:
        assert "status" in await next_reply(ours)
    async with client.get("/") as response:
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]


async def test_a_viewer_follows_a_source_that_goes_and_comes_back(daemon, client):
    async def change_to(sources):
        await daemon.source_set.change_to(Config(sources=sources))
        return [asyncio.create_task(source.run()) for source in daemon.sources.values()]

    await feed(daemon.sources["uav"], frame_sets(0))
    gone = weakref.ref(daemon.sources["uav"])
    async with client.ws_connect("/ui/live") as socket:
        frame = await wait_for_part(socket, "frame")
        await client.post(f"/ui/pause?viewer=a&frame={frame['id']}")
        await change_to({})
        await wait_for_part(socket, "status", name="uav", chosen=None, sources=[])
        assert (await client.get("/api/sources/uav/locate?row=0&column=0")).status == 404
        async with asyncio.timeout(40):
            while gone():
                await next_reply(socket)
                gc.collect()
        (running,) = await change_to({"uav": ANY_PORT})
        await feed(daemon.sources["uav"], frame_sets(1))
        await wait_for_part(socket, "frame", time_us=time_of(1))
    daemon.sources["uav"].stop()
    await running
