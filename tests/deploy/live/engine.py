"""A Docker engine of our own, with stand-ins for the images that would come from a registry."""

import contextlib
import re

from tests.deploy.live.machine import CACHE, OFFLINE_PIP, Machine
from tests.support.deployment import read_yaml
from tests.support.needs import ROOT

_BASE = re.search(r"^ARG BASE_IMAGE=(.+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)[1]
_IMAGES = {name: each.get("image") for name, each in read_yaml("compose.yaml")["services"].items()}
# Debian's programs, at the paths and under the users of the official images.
_STAND_INS = {
    _BASE: """
        FROM debian-python
        COPY wheels /wheels
        COPY pip.conf /etc/
    """,
    _IMAGES["mosquitto"]: """
        FROM debian-services
        RUN install -d -o mosquitto /mosquitto/data
        CMD ["mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]
    """,
    _IMAGES["prometheus"]: """
        FROM debian-services
        RUN install -d -o nobody /prometheus
        USER nobody
        ENTRYPOINT ["prometheus"]
        CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
    """,
    # Debian has no Grafana. This only lets the guide's commands run as they are written.
    _IMAGES["grafana"]: """
        FROM debian-python
        STOPSIGNAL SIGKILL
        CMD ["sleep", "infinity"]
    """,
}


@contextlib.contextmanager
def docker_machine():
    machine = Machine("docker")
    machine.mount_kernel_folders()
    machine.mount("/cache", "--bind", "-o", "ro", CACHE)
    (machine.folder / "data").mkdir()
    machine.mount("/data", "--bind", machine.folder / "data")  # overlays do not nest
    flags = "--data-root /data --exec-root /run/docker --host unix:///run/docker.sock"
    with machine.start(f"dockerd {flags} --dns 127.0.0.1") as engine:
        engine.logged("API listen on")
        _make_stand_ins(machine)
        yield machine
        machine.run("docker ps --quiet | xargs --no-run-if-empty docker rm --force")
        engine.stop()


def _make_stand_ins(machine):
    for tree, image in (("base", "debian-python"), ("services", "debian-services")):
        machine.run(f"docker import -c 'ENV PATH=/usr/sbin:/usr/bin' /cache/{tree}.tar {image}")
    machine.run("mkdir /context && mv /wheels /context")
    machine.write("/context/pip.conf", OFFLINE_PIP)
    for image, recipe in _STAND_INS.items():
        machine.write("/context/Dockerfile", recipe)
        machine.run(f"docker build --tag {image} /context")
