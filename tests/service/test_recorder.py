import json

import pytest

import rangefeed
from rangefeed.files import playback
from rangefeed.service.recorder import Recorder, folder_name
from tests.support.peers import Daemon, cli, send
from tests.support.streams import cut, flight, time_of, transport


def test_a_recording_replays_and_decodes(mosquitto, tmp_path):
    datagrams = cut(transport(flight(20)))
    with Daemon(
        mosquitto.url, "--record", tmp_path / "raw", "--set", "record.max_bytes=100kB"
    ) as daemon:
        send(daemon.port(), datagrams)
        assert daemon.stop() == 0
    assert len(list((tmp_path / "raw/uav").iterdir())) > 2
    assert [datagram for _, datagram in playback.once(str(tmp_path / "raw/uav"))] == datagrams
    lines = cli("decode", tmp_path / "raw").stdout.splitlines()
    assert [json.loads(line)["time_us"] for line in lines] == list(map(time_of, range(20)))


def test_the_cap_holds_across_restarts_and_spares_other_files(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/mine.txt").write_text("keep")
    for run in range(2):
        recorder = Recorder(tmp_path, 60_000, ["a"])
        for packet in flight(50, first=50 * run):
            recorder.add("a", cut(packet))
        recorder.close()
        assert 40_000 < sum(path.stat().st_size for path in tmp_path.rglob("*.pcap")) <= 60_000
    times = [frame.time_us for frame in rangefeed.read(tmp_path / "a")]
    assert times == list(map(time_of, range(100 - len(times), 100))) and len(times) > 12
    assert (tmp_path / "a/mine.txt").exists()


@pytest.mark.parametrize("name", ["..", ".", "a\\..\\b", "C:", "ü" * 64])
def test_a_source_name_is_one_plain_folder(tmp_path, name):
    (tmp_path / folder_name(name)).mkdir()
    assert len(list(tmp_path.iterdir())) == 1 and not set(folder_name(name)) & set("\\:/")


def test_a_clock_that_steps_back_does_not_misorder_the_files(tmp_path):
    for run in range(2):
        for path in list(tmp_path.rglob("*.pcap")):  # as if the clock had been far ahead
            path.rename(path.with_name(f"2999{path.name[4:]}".replace("0229T", "0228T")))
        recorder = Recorder(tmp_path, 10**5, ["a"])
        for packet in flight(12, first=12 * run):
            recorder.add("a", cut(packet))
        recorder.close()
    times = [frame.time_us for frame in rangefeed.read(tmp_path / "a")]
    assert times == list(map(time_of, range(24)))
