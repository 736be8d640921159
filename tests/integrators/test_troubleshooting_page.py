"""Runs every command of docs/guides/troubleshoot.md on a stream that has lost a datagram."""

import re
import shlex
import subprocess
import sys

import pytest

from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support.deployment import alert_rules
from tests.support.needs import ROOT, program
from tests.support.peers import RANGEFEED, Daemon, send
from tests.support.streams import cut

PAGE = (ROOT / "docs/guides/troubleshoot.md").read_text(encoding="utf-8")
COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
# What each command must print, in the page's order.
ANSWERS = [
    r'reason="continuity"',
    r"(?s)datagrams_total.*refused_datagrams.*frames_total.*klv_packets_total.*published_total",
    r"Nothing arrived",
    r'"sources":\["uav1"\]',
    r"(?s)kernel_drops_total.*receive_buffer_bytes.*continuity_errors_total",
    r"rmem_max = \d+",
    r"truncated x1",
    r"4 frames",
    r'"centre":\{"latitude":46',
    r'"used":"base"',
    r'"used":"amended"',
    r"^ready",
    r"(?s)broker_connections_total 1.*spool_bytes.*messages_total",
    r"UNCONN.*pid=",
]


@pytest.mark.skipif(sys.platform != "linux", reason="ss and the sysctl are Linux's")
def test_every_command_answers(mosquitto, tmp_path):
    simulation = Simulation(Flight((48, 64)), has_video=False, has_pose_error=True)
    datagrams = cut(b"".join(chunk for _, chunk in simulation.chunks(5)))
    del datagrams[len(datagrams) // 2]
    (tmp_path / "flight.ts").write_bytes(b"".join(datagrams))
    with Daemon(mosquitto.url, sources=["uav1"]).ready() as daemon:
        send(daemon.port("uav1"), datagrams)
        daemon.wait_for_metric(4, "frames_total")
        ours = {
            "http://127.0.0.1:8102": f"--noproxy '*' {daemon.http}",
            "-p 1883": f"-p {mosquitto.port}",
            "udp://0.0.0.0:15000 --seconds 2": "udp://127.0.0.1:0 --seconds 0.1",
            "= :15000": f"= :{daemon.port('uav1')}",
        }
        for command, answer in zip(COMMANDS, ANSWERS, strict=True):
            name, rest = command.split(" ", 1)
            rest = re.sub("|".join(map(re.escape, ours)), lambda match: ours[match[0]], rest)
            line = f"{shlex.join(RANGEFEED if name == 'rangefeed' else [program(name)])} {rest}"
            result = subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, text=True)
            assert re.search(answer, result.stdout), f"{command}\n{result.stdout}{result.stderr}"


def test_it_covers_every_alert():
    assert set(re.findall(r"`(Rangefeed\w+)`", PAGE)) == {rule["alert"] for rule in alert_rules()}
