"""Every kind of link against a real peer, all as sources of one daemon."""

import asyncio
import contextlib
import json
import random
import signal
import socket
import subprocess
import threading
import time

import pytest

import rangefeed
from rangefeed.config import link_urls
from rangefeed.config.errors import UserError
from rangefeed.config.settings import SourceOptions
from rangefeed.files import playback
from rangefeed.service.links import sending
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.srt import library
from rangefeed.service.links.tcp import TcpLink
from tests.support.needs import ROOT, absent, program
from tests.support.peers import (
    RANGEFEED,
    Daemon,
    Mosquitto,
    Process,
    Subscriber,
    cli,
    fec_port,
    free_port,
    send,
    wait_for,
)
from tests.support.streams import cut, flight, time_of, transport

SECRET, STREAM_ID = "open+sesame#1", "#!::r=uav,m=publish"
FRAMES = 40
PADDING = (b"G\x1f\xff\x10" + bytes(184)) * 70  # peers hold their last bytes back
STREAM = transport(flight(FRAMES)) + PADDING
TIMES = list(map(time_of, range(FRAMES)))
TIMED = [(index / 1000, datagram) for index, datagram in enumerate(cut(STREAM))]
LOGIN = "me:p%40ss%20word"


def udp_port():
    return free_port(socket.SOCK_DGRAM)


class Station:
    """The daemon, whose sources each test sets by a reload."""

    def __init__(self, folder, stack):
        self.folder, self._file = folder, folder / "rangefeed.toml"
        self._file.write_text('sources.idle = "udp://127.0.0.1:0"')
        (folder / "in.ts").write_bytes(STREAM)
        broker = stack.enter_context(Mosquitto(folder))
        self.subscriber = stack.enter_context(Subscriber(broker.port))
        arguments = ("-c", self._file, "--record", folder / "raw", "--set", "log.level=debug")
        self.daemon = stack.enter_context(Daemon(broker.url, *arguments, sources=())).ready()

    def has(self, **urls):
        reloads = self.daemon.log.count("reloaded the")
        self._file.write_text("".join(f'sources.{n} = "{url}"\n' for n, url in urls.items()))
        self.daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.daemon.log.count("reloaded the") > reloads, "the reload")

    def gets_all_from(self, *names):
        for name in names:
            self.subscriber.wait_for_frames(TIMES, f"+/{name}/frame")
        self.subscriber.messages.clear()

    def is_up(self, name, value=1):
        wait_for(lambda: self.daemon.metric("link_up", source=name) == value, f"{name}: {value}")

    def says(self, name, cause):
        def statuses():
            return [s["link_down"] or "" for s in self.subscriber.on(f"+/{name}/status")]

        wait_for(lambda: any(cause in reason for reason in statuses()), cause)
        assert self.daemon.metric("link_up", source=name) == 0

    def has_recorded(self, name):
        folder = self.folder / "raw" / name
        wait_for(lambda: {frame.time_us for frame in rangefeed.read(folder)} >= set(TIMES))


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        it = Station(tmp_path_factory.mktemp("station"), stack)
        yield it
        shown = it.daemon.get("/metrics")[1]
        assert it.daemon.stop() == 0
        shown += it.daemon.log
        assert not [w for w in ("sesame", "ss word", "%40", "r=uav", "Traceback") if w in shown]


def test_fec_repairs_live_in_the_recording_and_in_its_replay(station):
    port, again, chance = fec_port(), udp_port(), random.Random(3)
    url = f"rtp://127.0.0.1:{port}?fec=5x5&pkt_size=1316&fifo_size=9"
    station.has(fec=url, again=f"udp://127.0.0.1:{again}")
    station.daemon.logged("options are ignored: pkt_size, fifo_size")
    losses = iter([False] * 40 + [chance.random() < 0.04 for _ in TIMED] * 2)
    sending.send(TIMED, link_urls.parse(url), loses=lambda: next(losses))
    station.gets_all_from("fec")
    lost, repaired, unrepaired = (
        station.daemon.metric(f"link_{fate}_packets_total", source="fec")
        for fate in ("lost", "repaired", "unrepaired")
    )
    assert lost == repaired > 0 == unrepaired
    station.has_recorded("fec")
    timed = playback.once(str(station.folder / "raw/fec"), as_captured=False)
    sending.send(timed, link_urls.parse(f"rtp://127.0.0.1:{again}"))
    station.gets_all_from("again")


def test_srt_as_caller_and_listener_with_peers_that_are_killed_and_come_back(station):
    ours, theirs = udp_port(), udp_port()
    options = f"passphrase={SECRET}&latency=60"
    station.has(
        listener=f"srt://127.0.0.1:{ours}?mode=listener&{options}&streamid={STREAM_ID}",
        caller=f"srt://127.0.0.1:{theirs}?{options}",
    )
    peers = {
        "listener": f"srt://127.0.0.1:{ours}?{options}&streamid={STREAM_ID}",
        "caller": f"srt://:{theirs}?adapter=127.0.0.1&mode=listener&{options}",
    }
    for _ in range(2):
        with contextlib.ExitStack() as stack:
            ports = {name: udp_port() for name in peers}
            for name, url in peers.items():
                command = [program("srt-live-transmit"), f"udp://127.0.0.1:{ports[name]}", url]
                stack.enter_context(Process(command))

            def has_all(ports=ports):
                for port in ports.values():
                    send(port, cut(STREAM))
                time.sleep(0.2)  # what is sent before the peer has connected is lost
                times = (
                    {f["time_us"] for f in station.subscriber.on(f"+/{n}/frame")} for n in ports
                )
                return all(found >= set(TIMES) for found in times)

            wait_for(has_all, "both SRT sources")
            assert 0 < station.daemon.metric("link_round_trip_seconds", source="caller") < 1
        wait_for(lambda: station.daemon.metric("source_receiving") == 0)
        station.subscriber.messages.clear()
    station.has_recorded("caller")


@pytest.mark.parametrize(
    ("options", "we_hear", "it_hears"),
    [
        ("passphrase=something-else&streamid=a", "passphrase differs", "passphrase is wrong"),
        (f"passphrase={SECRET}&streamid=b", "streamid differs", "cannot send to srt://"),
    ],
)
def test_a_rejected_srt_caller_and_its_listener_both_say_why(station, options, we_hear, it_hears):
    port = udp_port()
    station.has(guarded=f"srt://127.0.0.1:{port}?mode=listener&passphrase=the-one-before")
    station.has(guarded=f"srt://127.0.0.1:{port}?mode=listener&passphrase={SECRET}&streamid=a")
    with pytest.raises(UserError, match=it_hears):
        sending.send(TIMED, link_urls.parse(f"srt://127.0.0.1:{port}?{options}"))
    station.says("guarded", we_hear)


@pytest.mark.parametrize("kind", ["srt", "tcp"])
def test_our_own_senders_as_caller_and_listener_twice(station, kind):
    ours, theirs = (udp_port() if kind == "srt" else free_port() for _ in range(2))
    station.has(
        listener=f"{kind}://127.0.0.1:{ours}?mode=listener", caller=f"{kind}://localhost:{theirs}"
    )
    station.says("listener", "no caller")
    urls = [f"{kind}://127.0.0.1:{ours}", f"{kind}://127.0.0.1:{theirs}?listen=1"]
    sending.send(TIMED, link_urls.parse(urls[0]))
    station.gets_all_from("listener")
    station.is_up("listener", 0)
    jobs = [threading.Thread(target=sending.send, args=(TIMED, link_urls.parse(u))) for u in urls]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    station.subscriber.wait_for_frames(TIMES, "+/caller/frame")
    station.daemon.wait_for_metric(2 * len(STREAM), "received_bytes_total", source="listener")
    station.has_recorded("caller")


def rtsp_server(port, file, method):
    check = "import gi; gi.require_version('GstRtspServer', '1.0')"
    with contextlib.suppress(OSError):
        if not subprocess.run(["/usr/bin/python3", "-c", check], check=False).returncode:
            script = ROOT / "tests/support/rtsp_server.py"
            return Process(["/usr/bin/python3", "-I", script, port, file, method])
    return absent("GStreamer's RTSP server")


def test_rtsp_over_tcp_and_udp_with_a_server_that_is_killed_and_comes_back(station):
    port = free_port()
    server = f"rtsp://{LOGIN}@127.0.0.1:{port}"
    station.has(
        by_tcp=f"{server}/ts",
        by_udp=f"{server}/ts?rtsp_transport=udp",
        falls_back=f"{server}/udp-only",
        audio=f"{server}/audio",
        astray=f"{server}/nothing",
        stranger=f"rtsp://me:sesame@127.0.0.1:{port}/ts",
    )
    for method in ("digest", "basic"):
        station.says("by_tcp", "Connection refused")
        with rtsp_server(port, station.folder / "in.ts", method):
            station.gets_all_from("by_tcp", "by_udp", "falls_back")
            if method == "digest":
                station.says("audio", "offers no MPEG-TS at this path, only PCMU")
                station.says("astray", "404")
                station.says("stranger", "check the user and password")
        station.subscriber.messages.clear()
    station.has_recorded("by_tcp")


@pytest.mark.parametrize(
    "reply", [b"HTTP/1.1 400 Bad Request\r\n\r\n", b"RTSP/1.0 " + b"x" * 2**19]
)
def test_a_server_that_speaks_no_rtsp(station, reply):
    with socket.create_server(("127.0.0.1", 0)) as server:
        name = f"odd{len(reply)}"
        station.has(**{name: f"rtsp://127.0.0.1:{server.getsockname()[1]}/"})
        with server.accept()[0] as client, contextlib.suppress(ConnectionError):
            client.sendall(reply)
            station.daemon.logged(rf"\[{name}\].* is not RTSP")


def test_decode_takes_a_url_and_inspect_says_why_nothing_came(tmp_path):
    url = f"srt://127.0.0.1:{udp_port()}"
    with Process([*RANGEFEED, "decode", f"{url}?mode=listener", "--out", tmp_path]) as decode:
        decode.logged("no caller")
        sending.send(TIMED, link_urls.parse(url))
        decode.logged("hung up")
        assert decode.stop() == 0
    assert f"{FRAMES} range frames" in decode.log and len(list(tmp_path.glob("*.npz"))) == FRAMES
    closed = f"tcp://127.0.0.1:{free_port()}"
    found = json.loads(cli("inspect", closed, "--seconds", 0.3, "--json").stdout)
    assert found["notes"] == ["Nothing arrived: Connection refused."]


def test_a_missing_libsrt_is_one_line_that_says_what_to_install(monkeypatch):
    monkeypatch.setattr(library, "_find", lambda: None)
    with pytest.raises(UserError, match="apt install libsrt"):
        library.load.__wrapped__()


@pytest.mark.parametrize(
    ("error", "reason", "tracebacks"),
    [(KeyError("slip"), "internal error (KeyError)", 1), (OSError("no route"), "no route", 0)],
)
async def test_only_a_bug_in_a_link_is_logged_with_a_traceback(caplog, error, reason, tracebacks):
    attempts, retried = [], asyncio.Event()

    class Failing(TcpLink):
        async def _connect_and_monitor(self):
            attempts.append(self)
            if len(attempts) == 3:
                retried.set()
            raise error

    link = Failing(link_urls.parse("tcp://127.0.0.1:9"), SourceOptions())
    reconnecting = asyncio.create_task(link.reconnect_loop())
    await asyncio.wait_for(retried.wait(), 30)
    reconnecting.cancel()
    assert link.down.startswith(reason)
    assert [record.exc_info[1] for record in caplog.records] == [error] * tracebacks
    assert [record.fields for record in caplog.records] == [{"source": str(link.url)}] * tracebacks


SDP = "m=video 0 RTP/AVP 33\r\n"


@pytest.mark.parametrize(
    ("head", "reason"),
    [
        ("401 No\r\nWWW-Authenticate: Digest nonsense", "OPTIONS cannot be used"),
        ("401 No\r\nWWW-Authenticate: Digest algorithm=ROT13", "algorithm ROT13 not found"),
        ("200 OK\r\nTransport: interleaved=" + "9" * 5000, "hung up"),
    ],
    ids=["malformed challenge", "unknown algorithm", "endless number"],
)
async def test_an_rtsp_servers_bad_response_is_not_our_bug(caplog, head, reason):
    async def respond(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            for cseq in range(1, 4):  # at most OPTIONS, DESCRIBE and SETUP
                await reader.readuntil(b"\r\n\r\n")
                rest = f"CSeq: {cseq}\r\nContent-Length: {len(SDP)}\r\n\r\n{SDP}"
                writer.write(f"RTSP/1.0 {head}\r\n{rest}".encode())

    async with await asyncio.start_server(respond, "127.0.0.1", 0) as server:
        url = f"rtsp://{LOGIN}@127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        link, changed = link_for(link_urls.parse(url), SourceOptions()), asyncio.Event()
        link.on_change = changed.set
        reconnecting = asyncio.create_task(link.reconnect_loop())
        await asyncio.wait_for(changed.wait(), 30)
        reconnecting.cancel()
    assert reason in link.down
    assert not caplog.records
