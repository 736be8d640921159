"""Reads the files in deploy/, and runs the programs that they configure."""

import json
import os
import subprocess
import urllib.error
import urllib.parse
import urllib.request

import yaml
from packaging.requirements import Requirement

from tests.support.needs import ROOT, program
from tests.support.peers import Mosquitto, Process, free_port, wait_for

DEPLOY = ROOT / "deploy"


def read_yaml(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def locked_versions():
    """Returns the version of each package that the lock file installs on this platform."""
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [Requirement(line.partition("#")[0]) for line in lines if not line.startswith("#")]
    return {
        pin.name: str(pin.specifier).removeprefix("==")
        for pin in pins
        if not pin.marker or pin.marker.evaluate()
    }


def dashboard():
    return json.loads((DEPLOY / "grafana/dashboards/rangefeed.json").read_text())


def alert_rules():
    groups = read_yaml("prometheus/alerts.yml")["groups"]
    return [rule for group in groups for rule in group["rules"]]


def output_of(name, *arguments):
    """Runs a program that must succeed, and returns its standard output and error."""
    command = [program(name), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def replaced(text, old, new):
    assert old in text
    return text.replace(old, str(new))


class DeployedMosquitto(Mosquitto):
    """Mosquitto with the deployment's settings, except for its address and its data folder."""

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        text = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
        text = replaced(text, "listener 1883", f"listener {self.port} 127.0.0.1")
        text = replaced(text, "/mosquitto/data", folder)
        config = folder / "mosquitto.conf"
        config.write_text(text + "user root\n" * (os.geteuid() == 0))
        Process.__init__(self, [program("mosquitto"), "-c", config])


class Prometheus(Process):
    """Prometheus with the deployment's settings, except for its target and shorter intervals."""

    def __init__(self, folder, target):
        text = (DEPLOY / "prometheus/prometheus.yml").read_text()
        text = replaced(replaced(text, "rangefeed:8102", target), ": 5s", ": 1s")
        config = folder / "prometheus.yml"
        config.write_text(replaced(text, "alerts.yml", DEPLOY / "prometheus/alerts.yml"))
        self.address = f"127.0.0.1:{free_port()}"
        flags = [f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}"]
        super().__init__([program("prometheus"), *flags, f"--web.listen-address={self.address}"])

    def get(self, path, **parameters):
        self.logged("Server is ready to receive web requests")
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with urllib.request.urlopen(url, timeout=20) as response:
                return json.load(response)["data"]
        except urllib.error.HTTPError as error:
            raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def values(self, query):
        """Returns a query's values. NaN is left out, since Grafana draws it as a gap."""
        texts = [series["value"][1] for series in self.get("query", query=query)["result"]]
        return [float(text) for text in texts if text != "NaN"]

    def wait(self, query):
        return wait_for(lambda: self.values(query), f"data for {query}")
