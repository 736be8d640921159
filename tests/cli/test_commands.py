import json
import socket
import subprocess

import numpy as np
import pytest

import rangefeed
from rangefeed.files.playback import timed_datagrams
from tests.support.corpus import RANGE_STREAMS, assert_right
from tests.support.needs import corpus
from tests.support.peers import RANGEFEED, Daemon, Subscriber, cli, free_port, send
from tests.support.streams import (
    PID,
    T0,
    cut,
    flight,
    frame_sets,
    muxer,
    pack,
    range_set,
    time_of,
    transport,
)


def lines_of(result, kind):
    assert result.returncode == 0, result.stderr
    return [line for line in map(json.loads, result.stdout.splitlines()) if line["type"] == kind]


@pytest.mark.parametrize("name", RANGE_STREAMS)
def test_decode_gives_exactly_the_corpus_frames(tmp_path, name):
    frames = lines_of(cli("decode", corpus("range") / name, "--out", tmp_path), "frame")
    assert len(list(tmp_path.iterdir())) == len(frames)
    assert_right(
        name, [{**frame, **np.load(tmp_path / f"{frame['time_us']}.npz")} for frame in frames]
    )


def test_decode_reads_standard_input_and_names_a_second_stream_by_its_pid(tmp_path):
    mux = muxer(PID, 300)
    data = mux.tables() + b"".join(mux.klv(pid, flight(1)[0], 0, True) for pid in (PID, 300))
    assert [
        frame["pid"]
        for frame in lines_of(cli("decode", "-", "--out", tmp_path, input=data), "frame")
    ] == [PID, 300]
    assert {path.name for path in tmp_path.iterdir()} == {f"{T0}.npz", f"{T0}-300.npz"}


def test_decode_overwrites_no_image_when_a_time_comes_again(tmp_path):
    cli(
        "decode",
        "-",
        "--out",
        tmp_path,
        input=b"".join(range_set([pack((1, 1), [[value]])]) for value in (1.0, 2.0)),
    )
    assert [dict(np.load(tmp_path / f"{T0}{suffix}.npz")) for suffix in ("", "_2")] == [
        {"range": 1},
        {"range": 2},
    ]


def test_decode_takes_options_and_writes_aligned(tmp_path):
    data = frame_sets(transform=np.diag([3.0, 3, 1]))[0]
    cli(
        "decode",
        "-",
        "--out",
        tmp_path,
        "--aligned",
        "--set",
        "defaults.aligned_scale=1",
        input=data,
    )
    assert np.load(tmp_path / f"{T0}.npz")["aligned_range"].shape == (72, 96)


@pytest.mark.parametrize(
    "data", [b"", np.random.default_rng(0).bytes(50_000)], ids=["empty", "noise"]
)
def test_decode_of_nothing_useful_says_so_and_succeeds(data):
    result = cli("decode", "-", input=data)
    assert (result.returncode, result.stdout) == (0, b"")
    assert b"no MPEG-TS or KLV" in result.stderr


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        (
            "aphill_klv_10s.ts",
            ["MPEG-2 video, 360 wide, 240 high, 10 frames", "EG 0104: 300 packets", "no ST 1002"],
        ),
        ("h264_klv.ts", ["H.264 video", "ST 0601: 30 packets", "1 of 4 sections"]),
        ("h264_no_klv.ts", ["There is no KLV"]),
        (
            "h265_tricky_klv.ts",
            ["H.265 video", "30 packets on PID 257", "60 packets on PID 258", "declared as KLV"],
        ),
        ("DynamicOnlyMISMMSPacketData.bin", ["bare KLV", "ST 0601: 1 packet"]),
        ("DynamicConstantMISMMSPacketData.bin", ["ST 0601 set fails its checksum"]),
        ("video_stream_klv.json.zz", ["no MPEG-TS or KLV"]),
    ],
)
def test_recordings_are_described_truly(name, phrases):
    path = corpus("recordings") / name
    report = cli("inspect", path).stdout
    assert [phrase for phrase in phrases if phrase not in report] == []
    assert lines_of(cli("decode", path), "frame") == []


def test_inspect_listens_to_a_live_url():
    port = free_port(socket.SOCK_DGRAM)
    command = [*RANGEFEED, "inspect", f"udp://127.0.0.1:{port}", "--seconds", "0.7", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for index in range(2000):
            send(port, frame_sets(index))
            try:
                process.wait(0.02)
                break
            except subprocess.TimeoutExpired:
                continue
        found = json.load(process.stdout)
    assert found["wrapping"] == "bare KLV"
    assert found["range_streams"][0]["forms"] == ["24x32 perspective, 4 sections, sigma"]


@pytest.mark.parametrize(
    "wrap",
    [transport, lambda sets: transport(sets, False), b"".join],
    ids=["pts", "no pts", "bare"],
)
def test_replay_paces_by_the_recordings_own_clock(wrap):
    data = wrap(flight(4))
    timed = list(timed_datagrams(cut(data, 5000)))
    assert b"".join(datagram for _, datagram in timed) == data
    assert sorted({round(seconds, 3) for seconds, _ in timed}) == [0, 0.1, 0.2, 0.3]


def test_replay_loops_and_simulate_sends(mosquitto, tmp_path):
    (tmp_path / "a.ts").write_bytes(transport(flight(3)))
    with (
        Daemon(mosquitto.url, sources=("a", "b")).ready() as daemon,
        Subscriber(mosquitto.port) as subscriber,
    ):
        command = [
            *RANGEFEED,
            "replay",
            tmp_path / "a.ts",
            f"udp://127.0.0.1:{daemon.port('a')}",
            "--loop",
            "--rate",
            "4",
        ]
        with subprocess.Popen(command) as replay:
            try:
                frames = subscriber.wait("rangefeed/a/frame", 7)
            finally:
                replay.kill()
        assert [frame["time_us"] for frame in frames[:7]] == [time_of(n % 3) for n in range(7)]
        cli("simulate", f"udp://127.0.0.1:{daemon.port('b')}", "--seconds", 0.3, "--size", "40x60")
        assert subscriber.wait("rangefeed/b/range", 3)[0]["range"].shape == (40, 60)


def test_simulated_loss_is_seeded(tmp_path):
    for name in "ab":
        cli(
            "simulate",
            tmp_path / name,
            "--seconds",
            2,
            "--size",
            "40x60",
            "--no-video",
            "--loss",
            0.05,
            "--seed",
            3,
        )
    counts = [len(list(rangefeed.read(tmp_path / name))) for name in "ab"]
    assert 5 < counts[0] == counts[1] < 20


def test_the_demo_runs_the_whole_path():
    result = cli("demo", "--seconds", 0.5)
    assert (result.returncode, result.stdout.splitlines()[-1].split()[:3]) == (
        0,
        ["5", "range", "frames"],
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("decode missing.ts", "missing.ts: No such file"),
        ("decode", "Missing argument"),
        ("decode - --formt npz", "--formt"),
        ("inspect http://127.0.0.1/x", "udp://host:port"),
        ("run a#=udp://127.0.0.1:0", "topic level"),
        ("run udp://127.0.0.1:0 --config missing.toml", "cannot read missing.toml"),
        ("run udp://127.0.0.1:0 --http 127.0.0.1:{tcp}", "already in use"),
        (
            "run udp://127.0.0.1:{udp} --http 127.0.0.1:0 --set mqtt.embedded=127.0.0.1:0",
            "already in use",
        ),
        (
            "run udp://127.0.0.1:0 --http 127.0.0.1:0 --set mqtt.embedded=127.0.0.1:{tcp}",
            "embedded broker",
        ),
        ("simulate out.ts --size 3", "size"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(tmp_path, arguments, cause):
    with (
        socket.create_server(("127.0.0.1", 0)) as tcp,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
    ):
        udp.bind(("127.0.0.1", 0))
        result = cli(
            *arguments.format(tcp=tcp.getsockname()[1], udp=udp.getsockname()[1]).split(),
            cwd=tmp_path,
        )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert cause in result.stderr
