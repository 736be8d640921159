"""Every name that a release offered still works, and what it stored still opens."""

import dataclasses
import json

import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

import rangefeed
from rangefeed.cli.main import app
from rangefeed.config import loader
from tests.support.needs import ROOT, corpus
from tests.support.peers import Daemon


@pytest.fixture
def releases():
    folder = corpus("README.md").parents[1] / "released"
    found = [path for path in folder.iterdir() if path.is_dir()]
    assert found
    return found


def todays_names(metrics):
    yield from (f"python {name}" for name in rangefeed.__all__ if getattr(rangefeed, name))
    yield from (f"RangeFrame.{field.name}" for field in dataclasses.fields(rangefeed.RangeFrame))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [
            "--help",
            *(
                flag
                for parameter in command.params
                for flag in (*parameter.opts, *parameter.secondary_opts)
            ),
        ]
        yield from (f"{name} {flag}" for flag in flags)
    for path in (ROOT / "schemas").glob("*.schema.json"):
        fields = ["type", *json.loads(path.read_bytes())["properties"]]  # `decode` adds the type
        yield from (f"{path.name.partition('.')[0]}.{field}" for field in fields)
    for family in text_string_to_metric_families(metrics):
        yield f"{family.name}{'_total' * (family.type == 'counter')} {family.type}"


def test_every_released_name_still_exists(releases, mosquitto):
    with Daemon(mosquitto.url) as daemon:
        today = set(todays_names(daemon.get("/metrics")[1]))
    for release in releases:
        assert set((release / "names.txt").read_text().splitlines()) - today == set()


def test_a_released_config_and_recording_still_load(releases):
    for release in releases:
        assert list(loader.load(release / "config.toml").sources) == ["uav1"]
        frames = list(rangefeed.read(release / "recording"))
        assert [frame.missing_sections for frame in frames] == [()] * 5
