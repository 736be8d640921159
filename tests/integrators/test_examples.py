"""The example subscribers print the true ranges."""

import sys

import pytest

from tests.support.needs import ROOT, node_package, program
from tests.support.peers import Daemon, Process, send
from tests.support.streams import cut, flight, transport
from tests.support.subscribers import assert_true_centres


def python():
    return [sys.executable, ROOT / "examples/subscriber.py"]


def javascript():
    node_package("examples", "mqtt")
    return [program("node"), ROOT / "examples/subscriber.mjs"]


@pytest.mark.parametrize("example", [python, javascript])
@pytest.mark.parametrize("product", ["range", "packed"])
def test_it_prints_the_range_at_the_centre_of_each_frame(mosquitto, example, product):
    with (
        Process([*example(), "127.0.0.1", mosquitto.port, f"rangefeed/+/{product}"]) as subscriber,
        Daemon(mosquitto.url, "--set", f"mqtt.products={product}").ready() as daemon,
    ):
        subscriber.logged("subscribed")
        send(daemon.port(), cut(transport(flight(5))))
        assert_true_centres([subscriber], ["uav"], 5)
