"""Checks the committed schemas against the models, their own standards, and real messages."""

import json
import re
import subprocess
import sys

import pytest
from jsonschema import Draft7Validator
from paho.mqtt.publish import single

from rangefeed.products.maker import NAMES
from rangefeed.simulator import other_sensors
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.needs import ROOT, node_package
from tests.support.peers import Daemon, Mosquitto, Subscriber, parse, send

SCHEMAS = ROOT / "schemas"
ASYNCAPI = json.loads((SCHEMAS / "asyncapi.json").read_bytes())
CHANNELS = [*NAMES, "service_status"]
FIRST_BYTES = {
    "application/json": b"{",
    "application/cbor": b"[\xa0-\xbf]",
    "image/png": b"\x89PNG",
}


def topic_filter(name):
    return re.sub(r"\{\w+\}", "+", ASYNCAPI["channels"][name]["address"])


def matching(messages, name):
    return [m for m in messages if re.fullmatch(topic_filter(name).replace("+", "[^/]+"), m.topic)]


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    """Returns the messages of every product, and those retained for a later subscriber."""
    folder = tmp_path_factory.mktemp("traffic")
    flights = {
        "circling": Simulation(Flight((24, 32), (96, 128)), has_pose_error=True),
        "uav": Simulation(Flight((24, 32), (96, 128), is_survey=True)),
    }
    other_sensors.write_files("frame", flights["uav"].flight, flights["uav"].start_us, 1, folder)
    options = ["--config", folder / "rangefeed.toml", "--set", f"mqtt.products={','.join(NAMES)}"]
    with Mosquitto(folder) as broker, Subscriber(broker.port) as subscriber:
        with Daemon(broker.url, *options, sources=flights).ready() as daemon:
            for source, simulation in flights.items():
                send(daemon.port(source), [datagram for _, datagram in simulation.datagrams(4)])
            for name in CHANNELS:
                subscriber.wait(topic_filter(name))
            assert daemon.stop() == 0
        with Subscriber(broker.port) as latecomer:
            # The broker keeps order, so this one comes after all the others.
            single("end", "{}", qos=1, hostname="127.0.0.1", port=broker.port)
            latecomer.wait("end")
            subscriber.wait("end")
    return [m for m in subscriber.messages if m.topic != "end"], latecomer.messages


def test_the_committed_files_are_current(tmp_path):
    subprocess.run([sys.executable, ROOT / "tools/make_schemas.py", tmp_path], check=True)
    made, committed = (
        {path.name: json.loads(path.read_bytes()) for path in folder.iterdir()}
        for folder in (tmp_path, SCHEMAS)
    )
    assert committed == made, "run `make schemas`"


def test_the_asyncapi_document_follows_its_standard():
    specs = node_package("tests/integrators", "@asyncapi/specs")
    standard = specs / f"schemas/{ASYNCAPI['asyncapi']}-without-$id.json"
    validator = Draft7Validator(json.loads(standard.read_bytes()))
    validator.validate(ASYNCAPI)
    assert not validator.is_valid(ASYNCAPI | {"operations": {"send": {"action": "publish"}}})


def test_every_topic_has_one_channel(traffic):
    live, _ = traffic
    assert sum(len(matching(live, name)) for name in ASYNCAPI["channels"]) == len(live)


@pytest.mark.parametrize("name", CHANNELS)
def test_encoding_qos_and_retention_are_as_described(traffic, name):
    live, retained = (matching(messages, name) for messages in traffic)
    binding = ASYNCAPI["operations"][f"send_{name}"]["bindings"]["mqtt"]
    content_type = ASYNCAPI["channels"][name]["messages"][name]["contentType"]
    assert all(re.match(FIRST_BYTES[content_type], message.payload) for message in live)
    assert {message.qos for message in live} == {binding["qos"]}
    assert bool(retained) == binding["retain"]


@pytest.mark.parametrize("name", [name for name in CHANNELS if name != "preview"])
def test_real_messages_follow_both_schemas(traffic, name):
    alone = json.loads((SCHEMAS / f"{name}.schema.json").read_bytes())
    Draft7Validator.check_schema(alone)
    payload = ASYNCAPI["channels"][name]["messages"][name]["payload"]
    validators = [Draft7Validator(alone), Draft7Validator(ASYNCAPI | payload)]
    messages = [parse(m.topic, m.payload) for m in matching(traffic[0], name)]
    assert messages
    for fields in messages:
        assert fields.keys() == alone["properties"].keys()
        for validator in validators:
            validator.validate(fields)
            assert not validator.is_valid(fields | {"source": 7})


@pytest.mark.parametrize("name", ["range", "aligned", "cloud", "projection"])
def test_arrays_have_the_stated_element_type(traffic, name):
    properties = json.loads((SCHEMAS / f"{name}.schema.json").read_bytes())["properties"]
    stated = {
        field: match[0]
        for field, schema in properties.items()
        if (match := re.match(r"float\d+", schema.get("description", "")))
    }
    messages = [parse(m.topic, m.payload) for m in matching(traffic[0], name)]
    sent = {(f, m[f].dtype.name) for m in messages for f in stated if m[f] is not None}
    assert stated and sent == set(stated.items())
