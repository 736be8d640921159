"""The Compose file and the Dockerfile, as far as they can be checked without an engine."""

import re
from pathlib import PurePosixPath

from rangefeed.config import loader
from tests.support.deployment import DEPLOY, output_of, read_yaml
from tests.support.needs import ROOT

SERVICES = read_yaml("compose.yaml")["services"]


def mounted_at(service, path):
    """The file of ours, or the named volume, that a path in the container leads to."""
    for volume in SERVICES[service]["volumes"]:
        source, target = volume.split(":")[:2]
        if PurePosixPath(path).is_relative_to(target):
            is_ours = source.startswith(".")
            return DEPLOY / source / PurePosixPath(path).relative_to(target) if is_ours else source
    raise AssertionError(f"{service} mounts nothing at {path}")


def published(service):
    return [port.rpartition(":")[2] for port in SERVICES[service]["ports"]]


def test_hadolint_finds_nothing():
    output_of("hadolint", "--failure-threshold", "style", ROOT / "Dockerfile")


def test_it_follows_the_compose_schema():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    output_of("check-jsonschema", *schema, DEPLOY / "compose.yaml")


def test_every_port_is_on_loopback_by_default():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports
    assert [port for port in ports if not re.match(r"\$\{\w+:-127\.0\.0\.1\}:", port)] == []


def test_the_daemon_config_agrees_with_the_services_around_it():
    path = SERVICES["rangefeed"]["environment"]["RANGEFEED_CONFIG"]
    config = loader.load(mounted_at("rangefeed", path))
    assert mounted_at("rangefeed", config.spool.directory) == "spool"
    assert str(config.broker.address.port) in published(config.broker.address.host)
    (port,) = (source.url.address.port for source in config.sources.values())
    assert f"{port}/udp" in published("rangefeed")
    assert f"udp://rangefeed:{port}" in SERVICES["simulator"]["command"]


def test_the_other_services_find_their_files_and_each_other():
    broker_config = mounted_at("mosquitto", "/mosquitto/config/mosquitto.conf").read_text()
    data = re.search(r"^persistence_location (.+)", broker_config, re.MULTILINE)[1]
    assert mounted_at("mosquitto", data) == "mosquitto"

    (job,) = read_yaml(mounted_at("prometheus", "/etc/prometheus/prometheus.yml"))["scrape_configs"]
    provisioning = mounted_at("grafana", "/etc/grafana/provisioning")
    (source,) = read_yaml(provisioning / "datasources/prometheus.yaml")["datasources"]
    for address in [*job["static_configs"][0]["targets"], source["url"].removeprefix("http://")]:
        host, port = address.split(":")
        assert port in published(host)

    (provider,) = read_yaml(provisioning / "dashboards/rangefeed.yaml")["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    provided = mounted_at("grafana", provider["options"]["path"])
    assert mounted_at("grafana", home) in provided.iterdir()
