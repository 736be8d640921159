"""The image and the Compose file on a Docker engine. `make check-deployments` starts this."""

import json
import time

import pytest
from packaging.utils import canonicalize_name

from tests.deploy.live.engine import docker_machine
from tests.deploy.live.machine import guide
from tests.deploy.live.station import (
    assert_a_mistake_is_refused,
    assert_frames_arrive,
    assert_frames_arrive_by_srt,
    fly,
    get,
    losing_nothing,
    metric,
    subscriber,
    time_to_ready,
    wait_until_ready,
)
from tests.support.deployment import locked_versions
from tests.support.peers import wait_for
from tests.support.subscribers import assert_true_centres

CONFIG = "deploy/rangefeed.toml"
CONFINED = "--read-only --cap-drop ALL --security-opt no-new-privileges"
ON_LOOPBACK = f"{CONFINED} --name rangefeed --network host rangefeed run --broker mqtt://127.0.0.1"


@pytest.fixture(scope="module")
def machine():
    with docker_machine() as machine:
        machine.run(guide("docker build"))
        yield machine


@pytest.fixture
def docker(machine):
    yield machine
    print(machine.run("docker logs --tail 40 rangefeed; docker rm -f rangefeed", check=False))


@pytest.fixture
def broker(machine):
    with machine.start("mosquitto") as broker:
        broker.logged("running")
        yield broker


class Compose:
    def __init__(self, machine):
        self.machine = machine
        is_plugin = "Compose version" in machine.run("docker compose version", check=False)
        self.program = "docker compose" if is_plugin else "docker-compose"

    def follow(self, words):
        return self.machine.run(guide(words).replace("docker compose", self.program))

    def __call__(self, arguments):
        return self.machine.run(f"{self.program} -f deploy/compose.yaml {arguments}")

    def daemon(self):
        return self("ps -q rangefeed")


@pytest.fixture
def compose(machine):
    compose, shipped = Compose(machine), machine.path(CONFIG).read_text()
    yield compose
    machine.write(CONFIG, shipped)
    print(compose("logs --tail 30"))
    compose.follow(" down")
    machine.run("docker volume ls --quiet | xargs docker volume rm")


def is_healthy(machine, container):
    """By the next run of the image's health check."""

    def last_run():
        runs = machine.run(f"docker inspect -f '{{{{json .State.Health.Log}}}}' {container}")
        return (json.loads(runs) or [None])[-1]

    before = last_run()
    wait_for(lambda: time.sleep(1) or last_run() != before, "a health check")
    return last_run()["ExitCode"] == 0


def test_the_image_holds_the_locked_versions_and_no_others(machine):
    listing = (
        "from importlib.metadata import *; [print(d.name, d.version) for d in distributions()]"
    )
    lines = machine.run(f"docker run --rm --entrypoint python3 rangefeed -c '{listing}'")
    installed = {canonicalize_name(n): v for n, v in map(str.split, lines.splitlines())}
    for own in ("rangefeed", "setuptools"):  # the venv of Python 3.11 brings setuptools
        installed.pop(own, None)
    assert installed == locked_versions()


def test_it_is_not_root_and_can_write_only_its_volume(machine):
    shell = f"docker run --rm {CONFINED} -v /var/lib/rangefeed --entrypoint sh rangefeed -c"
    assert machine.run(f"{shell} 'touch file && id -un'") == "rangefeed"
    assert "Read-only file system" in machine.run(f"{shell} 'touch /tmp/file'", check=False)


def test_the_guides_container_gives_true_ranges_to_the_example_subscriber(docker):
    docker.run(guide("docker run"))
    wait_until_ready()
    example = "docker exec rangefeed python3 /opt/rangefeed/examples/subscriber.py"
    with docker.start(example) as printing:
        printing.logged("subscribed")
        fly(3)
        assert_true_centres([printing], ["uav1"], 3)
    assert docker.run("docker stop rangefeed >/dev/null; docker wait rangefeed") == "0"


def test_a_container_that_serves_nothing_is_unhealthy(docker):
    docker.run("docker run -d --name rangefeed --entrypoint sleep rangefeed infinity")
    assert not is_healthy(docker, "rangefeed")


def test_it_starts_without_compiling(docker, broker, report):
    docker.run(f"docker create {ON_LOOPBACK} uav1=udp://127.0.0.1:15000")
    for _ in range(3):
        report("warm", time_to_ready(docker, "docker start rangefeed"))
        assert_frames_arrive()
        docker.run("docker stop rangefeed")
    assert "Compiling" not in docker.run("docker logs rangefeed")


@pytest.mark.parametrize(("volume", "compilations"), [("-v /var/lib/rangefeed", 1), ("", 2)])
def test_on_another_processor_it_compiles_and_keeps_what_it_can(
    docker, broker, report, volume, compilations
):
    other = "-e NUMBA_CPU_NAME=generic"  # as on a processor without AVX2
    docker.run(f"docker create {other} {volume} {ON_LOOPBACK} uav1=udp://127.0.0.1:15000")
    for start in ("first", "second"):
        report(f"{start} start", time_to_ready(docker, "docker start rangefeed"))
        assert_frames_arrive()
        docker.run("docker stop rangefeed")
    assert docker.run("docker logs rangefeed").count("Compiling") == compilations


def test_encrypted_srt_comes_in_by_a_published_port(docker):
    secret = "passphrase=ten-letters"
    docker.run(
        f"docker run -d {CONFINED} --name rangefeed -e RANGEFEED_MQTT__EMBEDDED=0.0.0.0:1883 "
        "-p 127.0.0.1:1883:1883 -p 127.0.0.1:8102:8102 -p 127.0.0.1:9000:9000/udp "
        f"rangefeed run 'far=srt://0.0.0.0:9000?mode=listener&{secret}'"
    )
    wait_until_ready()
    assert_frames_arrive_by_srt(docker, "far", f"srt://127.0.0.1:9000?{secret}")


def test_the_simulated_flight_reaches_a_subscriber_and_prometheus(compose):
    compose.follow("--profile simulator up")
    with subscriber() as listening:
        assert all(frame["complete"] for frame in listening.wait("+/uav1/range", 20))

    def scraped():
        status, text = get("/api/v1/query?query=sum(rangefeed_frames_total)>=20", 9090)
        return status == 200 and json.loads(text)["data"]["result"]

    wait_for(scraped, "Prometheus to count the frames")
    assert "RangefeedDown" in get("/api/v1/rules", 9090)[1]
    assert "rangefeed_spool" in compose.machine.run("docker volume ls --quiet").split()


def test_spooled_frames_outlast_the_broker_and_the_container(compose):
    compose.follow("FEED_BIND")
    wait_until_ready()
    archive = {"client_id": "archive", "persistent": True}
    with subscriber(**archive) as listening:
        listening.wait_for_frames(fly(10), "+/uav1/range")
    compose("stop mosquitto")
    wait_for(lambda: get("/readyz")[0] == 503, "the daemon to miss its broker")
    spooled = fly(100, first=10)
    wait_for(lambda: metric("spool_messages") >= 200, "a range and a summary of each frame")
    killed = compose.daemon()
    assert is_healthy(compose.machine, killed)

    compose.machine.run(f"docker kill {killed} && docker rm {killed}")
    compose("up -d")
    assert compose.daemon() != killed
    wait_until_ready()
    wait_for(lambda: metric("published_total", product="range") >= 100, "the spool to empty")
    with subscriber(**archive) as listening:
        listening.wait_for_frames(spooled, "+/uav1/range")


def test_a_saved_config_takes_effect_while_the_other_source_loses_nothing(compose):
    compose.follow("FEED_BIND")
    wait_until_ready()
    machine, container = compose.machine, compose.daemon()
    shipped = machine.path(CONFIG).read_text()
    with losing_nothing(), subscriber() as listening:
        machine.write(CONFIG, f'{shipped}[sources.uav2]\nurl = "udp://127.0.0.1:15002"\n')
        wait_for(lambda: metric("link_up", source="uav2"), "the new source")
        machine.run(f"docker exec {container} rangefeed simulate udp://127.0.0.1:15002 --seconds 1")
        listening.wait("+/uav2/range", 10)
    assert_a_mistake_is_refused(lambda: machine.write(CONFIG, "[sources"))
