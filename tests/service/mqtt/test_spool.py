import errno
import shutil
import signal
from pathlib import Path

import pytest

from rangefeed.config.errors import UserError
from rangefeed.products.payload import gather
from rangefeed.service.mqtt.outbox import Outcome, OutgoingMessage
from rangefeed.service.mqtt.spool import Spool
from tests.support.needs import CORPUS
from tests.support.peers import Daemon, Mosquitto, Subscriber, free_port, send, wait_for
from tests.support.streams import flight, time_of


def message(number):
    return OutgoingMessage("uav", "range", "rangefeed/uav/range", bytes([number]) * 3000)


def contents(spool):
    return [read.payload[0] for read in spool.read()]


def filled(folder, count, max_bytes=2**20):
    spool = Spool(folder, max_bytes)
    assert all(spool.append(message(number)) for number in range(count))
    return spool


def test_format_1_stays_readable(tmp_path):
    (tmp_path / "FORMAT").write_text("rangefeed spool 1\n")
    about = b'{"source": "a", "product": "point", "topic": "rangefeed/a/point"}'
    (tmp_path / "00000000000000000007.msg").write_bytes(
        bytes.fromhex("ae597d80 00000041") + about + b"{}"
    )
    (read,) = Spool(tmp_path, 2**20).read()
    assert (read.source, read.product, read.topic, read.payload) == (
        "a",
        "point",
        "rangefeed/a/point",
        b"{}",
    )


def test_a_message_in_pieces_is_kept_whole(tmp_path):
    parts = [b"head", memoryview(bytes(range(256)) * 2000), b"tail"]
    spool = Spool(tmp_path, 2**20)
    assert spool.append(OutgoingMessage("uav", "range", "rangefeed/uav/range", gather(parts)))
    assert [read.payload for read in spool.read()] == [b"".join(parts)]


def test_what_was_read_but_not_removed_comes_again(tmp_path):
    spool = filled(tmp_path, 3)
    spool.remove(next(spool.read()).spool_number)
    next(spool.read())
    spool.close()
    (tmp_path / "partial.tmp").write_bytes(b"half a message")
    reopened = Spool(tmp_path, 2**20)
    reopened.append(message(9))
    assert contents(reopened) == [1, 2, 9]


def test_at_the_cap_the_oldest_goes(tmp_path):
    spool = filled(tmp_path, 5, max_bytes=3 * 4096)
    assert [(lost.payload[0], outcome) for lost, outcome in spool.losses] == [
        (n, Outcome.SPOOL_FULL) for n in (0, 1)
    ]
    assert not spool.append(OutgoingMessage("uav", "range", "t", bytes(20_000)))
    assert contents(spool) == [2, 3, 4]


def test_on_a_full_disk_the_oldest_goes(tmp_path, monkeypatch):
    spool, rename = filled(tmp_path, 3), Path.replace

    def replace(path, target):
        if len(list(tmp_path.glob("*.msg"))) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    assert spool.append(message(3))
    assert (len(spool.losses), contents(spool)) == (1, [1, 2, 3])


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-1], lambda data: data[:-1] + b"x"]
)
def test_a_damaged_file_loses_only_itself(tmp_path, damage):
    spool = filled(tmp_path, 3)
    path = sorted(tmp_path.glob("*.msg"))[1]
    path.write_bytes(damage(path.read_bytes()))
    assert (contents(spool), spool.losses[0][1]) == ([0, 2], Outcome.SPOOL_DAMAGED)


def test_a_spool_in_use_or_from_the_future_is_refused_and_untouched(tmp_path):
    spool = filled(tmp_path, 1)
    with pytest.raises(UserError, match="in use"):
        Spool(tmp_path, 2**20)
    spool.close()
    (tmp_path / "FORMAT").write_text("rangefeed spool 2\n")
    with pytest.raises(UserError, match="spool 2"):
        Spool(tmp_path, 2**20)
    assert len(list(tmp_path.glob("*.msg"))) == 1


def test_every_spooled_frame_is_delivered_after_both_have_restarted(tmp_path):
    settings = f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/"
    arguments = ["--spool", tmp_path / "spool", "--set", "mqtt.products=range,status"]
    with (
        Mosquitto(tmp_path, settings) as broker,
        Subscriber(broker.port, client_id="s", persistent=True) as subscriber,
        Daemon(broker.url, *arguments).ready() as daemon,
    ):
        send(daemon.port(), flight(10))
        subscriber.wait("+/uav/range", 5)
        broker.stop()
        send(daemon.port(), flight(190, first=10))
        daemon.wait_for_metric(200, "frames_total")
        wait_for(
            lambda: (
                daemon.metric("spool_messages") + daemon.metric("published_total", product="range")
                >= 200
            )
        )
        daemon.kill()

        daemon.start()
        assert daemon.metric("spool_messages") >= 190
        broker.start()
        send(daemon.ready().port(), flight(1, first=500))
        subscriber.wait_for_frames(map(time_of, [*range(200), 500]))
        wait_for(lambda: not list((tmp_path / "spool").glob("*.msg")), "an empty spool")
        frames = subscriber.on("+/uav/range")
    assert len({frame["id"] for frame in frames}) == 201


def test_a_stop_spools_what_a_frozen_broker_has_not_acknowledged(mosquitto, tmp_path):
    arguments = [
        "--spool",
        tmp_path / "spool",
        "--set",
        "mqtt.products=range",
        "--set",
        "mqtt.drain_s=0.1",
    ]
    with Daemon(mosquitto.url, *arguments).ready() as daemon:
        mosquitto.process.send_signal(signal.SIGSTOP)
        send(daemon.port(), flight(30))
        assert daemon.stop() == 0
    assert len(Spool(tmp_path / "spool", 2**30)) == 30


def test_live_frames_overtake_the_spool(mosquitto, tmp_path):
    spool = Spool(tmp_path / "spool", 2**30)
    for _ in range(3000):
        spool.append(OutgoingMessage("gone", "point", "rangefeed/gone/point", b"{}"))
    spool.close()
    with (
        Subscriber(mosquitto.port) as subscriber,
        Daemon(mosquitto.url, "--spool", tmp_path / "spool") as daemon,
    ):
        subscriber.wait("+/gone/point")
        mosquitto.process.send_signal(signal.SIGSTOP)
        send(daemon.port(), flight(1))
        daemon.wait_for_metric(1, "frames_total")
        waiting = daemon.metric("spool_messages")
        mosquitto.process.send_signal(signal.SIGCONT)
        subscriber.wait("+/gone/point", 3000)
        topics = [each.topic for each in subscriber.messages]
    assert (
        topics[topics.index("rangefeed/uav/range") :].count("rangefeed/gone/point")
        >= waiting - 200
        > 0
    )


def test_the_daemon_counts_what_the_cap_drops(tmp_path):
    arguments = [
        "--spool",
        tmp_path,
        "--set",
        "spool.max_bytes=80KiB",
        "--set",
        "mqtt.products=range",
    ]
    with Daemon(f"mqtt://127.0.0.1:{free_port()}", *arguments) as daemon:
        send(daemon.port(), flight(30))
        daemon.wait_for_metric(30, "messages_total", outcome="spooled")
        assert (
            daemon.metric("spool_messages"),
            daemon.metric("messages_total", outcome="spool_full"),
        ) == (10, 20)


def test_a_released_spool_is_delivered_whole(mosquitto, tmp_path):
    released = CORPUS.parent / "released/5610023/spool"
    if not released.is_dir():
        pytest.skip("the spool of an earlier release is absent")
    (tmp_path / "spool").mkdir()
    for path in released.iterdir():
        shutil.copyfile(path, tmp_path / "spool" / path.name)
    files = [path.read_bytes() for path in sorted(released.glob("*.msg"))]
    with (
        Subscriber(mosquitto.port, "rangefeed/uav/#") as subscriber,
        Daemon(mosquitto.url, "--spool", tmp_path / "spool", sources=["new"]),
    ):
        subscriber.wait("#", 25)
        wait_for(lambda: not list((tmp_path / "spool").glob("*.msg")), "an empty spool")
    payloads = [data[8 + int.from_bytes(data[4:8]) :] for data in files]
    assert [each.payload for each in subscriber.messages] == payloads


def test_a_file_that_cannot_be_read_is_kept_and_comes_later(tmp_path, monkeypatch):
    def refuse(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    spool = filled(tmp_path, 3)
    with monkeypatch.context() as patch:  # since root may read anything
        patch.setattr(Path, "read_bytes", refuse)
        assert (contents(spool), list(spool.losses)) == ([], [])
    assert "Permission denied" in spool.problem
    spool.append(message(3))
    spool.release_held()
    assert contents(spool) == [0, 1, 2, 3]


def test_held_messages_do_not_keep_newer_ones_out(tmp_path):
    spool = filled(tmp_path, 2, max_bytes=2 * 4096)
    for read in spool.read():
        spool.hold(read.spool_number)
    assert spool.append(message(2))
    spool.release_held()
    assert contents(spool) == [1, 2]


def test_the_daemon_tells_an_unreadable_file_from_a_damaged_one(tmp_path):
    filled(tmp_path / "spool", 3).close()
    damaged, unreadable, _ = sorted(tmp_path.glob("spool/*.msg"))
    damaged.write_bytes(b"junk")
    unreadable.unlink()
    unreadable.mkdir()
    port = free_port()
    with Daemon(f"mqtt://127.0.0.1:{port}", "--spool", tmp_path / "spool") as daemon:
        assert daemon.metric("messages_total", source="_service", outcome="spool_damaged") == 0
        with Mosquitto(tmp_path, port=port):
            daemon.wait_for_metric(1, "published_total", product="range")
        daemon.logged(f"cannot read {unreadable}: Is a directory; it is kept")
        assert daemon.metric("messages_total", outcome="spool_damaged") == 1
        assert daemon.metric("spool_held_messages") == 1
