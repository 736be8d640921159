import re
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

from rangefeed.config import changes, loader
from tests.support.needs import program
from tests.support.peers import Daemon, Mosquitto, Subscriber, free_port, send, wait_for
from tests.support.streams import cut, flight, time_of, transport

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="there is no SIGHUP")
REFUSED = "is refused, and the old one stays: "


def sources(**ports):
    return "".join(f'[sources.{n}]\nurl = "udp://127.0.0.1:{port}"\n' for n, port in ports.items())


def reload(daemon, file, text):
    """Rewrites the file, sends SIGHUP, and returns the new log once it reports the outcome."""
    start = len(daemon.log)
    file.write_text(text)
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: any(word in daemon.log[start:] for word in ("reloaded the", REFUSED)))
    return daemon.log[start:]


def test_sources_come_and_go_while_another_loses_nothing(mosquitto, tmp_path):
    file, stop, sent = tmp_path / "rangefeed.toml", threading.Event(), []
    steady, first, second = (free_port(socket.SOCK_DGRAM) for _ in range(3))
    follower = 'video_source = "old"\n'
    file.write_text(sources(steady=steady) + follower + sources(old=first))
    frames = cut(transport(flight(3)))

    def fly():
        for index, packet in enumerate(flight(2000)):
            send(steady, cut(packet))
            sent.append(time_of(index))
            if stop.wait(0.02):
                return

    arguments = ("-c", file, "--record", tmp_path / "raw", "--set", "mqtt.prefix=reload")
    with (
        Daemon(mosquitto.url, *arguments, sources=()) as daemon,
        Subscriber(mosquitto.port, "reload/#") as subscriber,
        socket.socket(type=socket.SOCK_DGRAM) as taken,
    ):
        daemon.ready()
        (flying := threading.Thread(target=fly)).start()
        try:
            kept = sources(steady=steady) + follower
            changed = sources(old=first) + "frame_timeout_s = 2\n"
            said = reload(daemon, file, kept + changed + sources(new=second))
            assert "1 added, 1 changed, 0 removed" in said
            wait_for(lambda: daemon.metric("link_up") == 3)
            for name, port in (("old", first), ("new", second)):
                send(port, frames)
                subscriber.wait(f"reload/{name}/frame", 3)

            taken.bind(("127.0.0.1", 0))
            for text, cause in (
                ("[sources", "not valid TOML"),
                (kept + changed + sources(x=taken.getsockname()[1]), "Address already in use"),
                ('http_token_file = "absent"\n' + kept + changed, "cannot read"),
            ):
                assert cause in reload(daemon, file, text).partition(REFUSED)[2]
                assert daemon.metric("config_last_reload_successful") == 0
                assert daemon.metric("link_up") == 3

            renamed = kept + changed + sources(renamed=second)
            said = reload(daemon, file, "mqtt.qos = 0\n" + renamed)
            assert "only with a restart: mqtt.qos\n" in said and "1 removed" in said
            wait_for(lambda: daemon.metric("link_up") == 3)
            send(second, frames)
            subscriber.wait("reload/renamed/frame", 3)
        finally:
            stop.set()
            flying.join()
        subscriber.wait_for_frames(sent, "reload/steady/frame")
        assert subscriber.on("reload/new/status")[-1]["state"] == "offline"
        assert subscriber.on("reload/_service/+/status")[-1]["sources"][-1] == "renamed"
        assert daemon.metric("config_last_reload_successful") == 1
        assert 'source="new"' not in daemon.get("/metrics")[1]
        assert daemon.stop() == 0
    assert list((tmp_path / "raw/renamed").glob("*.pcap"))


def test_secrets_are_renewed_when_their_mount_changes(tmp_path):
    def mount(version):
        """Updates the secrets as Kubernetes does, by writing a new folder and swapping a link."""
        (tmp_path / version).mkdir()
        for name in ("token", "password"):
            (tmp_path / version / name).write_text(f"{name}-{version}\n")
        (tmp_path / "next").symlink_to(version)
        (tmp_path / "next").replace(tmp_path / "data")

    def status(token):
        return daemon.get("/metrics", {"Authorization": f"Bearer {token}"})[0]

    users, file = tmp_path / "users", tmp_path / "rangefeed.toml"
    make_user = [program("mosquitto_passwd"), "-c", "-b", users, "me", "password-2"]
    subprocess.run(make_user, check=True)
    file.write_text(
        'http_token_file = "data/token"\n[mqtt]\nusername = "me"\npassword_file = "data/password"'
    )
    mount("1")
    with (
        Mosquitto(tmp_path, f"password_file {users}") as broker,
        Daemon(broker.url, "-c", file, "--watch-config") as daemon,
    ):
        daemon.logged("no connection to")
        assert (status("token-1"), status("token-2")) == (200, 401)
        mount("2")
        daemon.ready()
        assert (status("token-1"), status("token-2")) == (401, 200)
        assert daemon.log.count("reloaded the") == 1 and "password-" not in daemon.log


def test_sighup_during_start_up_does_not_end_the_daemon(mosquitto):
    class Pestered(Daemon):
        def logged(self, pattern):
            def is_ready_for_it():
                status = Path(f"/proc/{self.process.pid}/status").read_text()
                masks = re.findall(r"Sig(?:Ign|Cgt):\s+(\w+)", status)
                return any(int(mask, 16) & 1 for mask in masks)

            wait_for(is_ready_for_it)
            while "http://" not in self.log and self.process.poll() is None:
                self.process.send_signal(signal.SIGHUP)
                time.sleep(0.02)
            return super().logged(pattern)

    with Pestered(mosquitto.url) as daemon:
        # A signal before the configuration is read needs no reload. This one comes in the warm-up.
        daemon.process.send_signal(signal.SIGHUP)
        daemon.logged("reloaded the")
        assert daemon.ready().stop() == 0


def test_a_move_to_or_from_the_embedded_broker_needs_a_restart():
    embedded, ours, theirs = (
        loader.validate({"broker": url}) for url in (None, "mqtt://ours", "mqtt://theirs")
    )
    assert changes.apply_reloadable(ours, theirs) == (theirs, [])
    assert changes.apply_reloadable(embedded, ours) == (embedded, ["broker"])
