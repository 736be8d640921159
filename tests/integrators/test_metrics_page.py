"""Checks docs/reference/metrics.md against what a daemon serves."""

import re
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.needs import ROOT
from tests.support.peers import Daemon, Mosquitto

PAGE = (ROOT / "docs/reference/metrics.md").read_text(encoding="utf-8")
OPEN_LABELS = {"source", "product", "version", "le", "code"}


def quoted(text):
    return set(re.findall(r"`([^`]+)`", text))


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker, Daemon(broker.url) as daemon:
        served = text_string_to_metric_families(daemon.get("/metrics")[1])
    return {family.name + "_total" * (family.type == "counter"): family for family in served}


@pytest.mark.skipif(sys.platform != "linux", reason="the process metrics are Linux's")
def test_it_lists_every_metric_with_its_type_and_labels(families):
    rows = re.findall(r"^\| `(rangefeed_\w+)` \| (\w+) \|([^|]*)\|", PAGE, re.MULTILINE)
    assert {name: (kind, quoted(labels)) for name, kind, labels in rows} == {
        name: (family.type, {label for s in family.samples for label in s.labels} - {"le"})
        for name, family in families.items()
    }


def test_it_lists_every_label_value(families):
    tables = re.findall(r"^### `(\w+)` of `(\w+)`\n\n((?:\|.*\n)+)", PAGE, re.MULTILINE)
    assert {
        (name, label, value)
        for label, name, table in tables
        for row in table.splitlines()
        for value in quoted(row.split("|")[1])
    } == {
        (name, label, value)
        for name, family in families.items()
        for sample in family.samples
        for label, value in sample.labels.items()
        if label not in OPEN_LABELS
    }
