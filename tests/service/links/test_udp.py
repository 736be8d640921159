import ipaddress
import itertools
import json
import os
import socket
import subprocess
import sys

import pytest

from rangefeed.config.link_urls import parse
from rangefeed.config.settings import SourceOptions
from rangefeed.pipeline.pipeline import Pipeline
from rangefeed.service.links import sending
from rangefeed.service.links.kinds import link_for
from rangefeed.service.links.udp import receiver, recvmmsg
from tests.support.needs import ROOT, program
from tests.support.peers import fec_port, send, wait_for


@pytest.mark.parametrize("batched", [True, False], ids=["recvmmsg", "portable"])
def test_datagrams_of_any_size_from_allowed_senders(monkeypatch, batched):
    udp = receiver.UdpReceiver(
        parse("udp://127.0.0.1:0"), 2**20, [ipaddress.ip_network("127.0.0.2/31")]
    )
    monkeypatch.setattr(receiver, "LINUX", batched)
    datagrams = [b"", b"x" * 65507, *(bytes([n]) * n for n in range(70))]
    send(udp.address.port, [b"intruder"], sender="127.0.0.9")
    send(udp.address.port, datagrams, sender="127.0.0.3")
    got = []
    wait_for(lambda: got.extend(udp.read().datagrams) or udp.traffic.datagrams == 73)
    assert (got, udp.traffic.refused) == (datagrams, 1)
    udp.close()


@pytest.mark.parametrize(
    ("datagrams", "pieces"),
    [
        ([b"G" + bytes([n]) * 187 for n in range(9)], 1),
        ([b"G" * 376, b"G" * 188], 1),
        ([b"G" * 188, b"G" * 187], 2),
        ([b"G" * 188, b"\x80" * 188, b"G" * 188], 3),
        ([b"", b""], 2),
    ],
    ids=["plain", "uneven", "a cut packet", "rtp among them", "empty"],
)
def test_only_whole_transport_packets_are_joined(datagrams, pieces):
    udp = receiver.UdpReceiver(parse("udp://127.0.0.1:0"), 2**20)
    send(udp.address.port, datagrams)  # on loopback they are queued when this returns
    got = udp.read(may_join=True).datagrams
    assert (b"".join(got), len(got), udp.traffic.datagrams) == (
        b"".join(datagrams),
        pieces,
        len(datagrams),
    )
    udp.close()


def send_as_one_burst(port, datagrams, sender="127.0.0.1"):
    """On loopback, it arrives as if a network card's driver had merged it."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((sender, 0))
        udp.setsockopt(socket.IPPROTO_UDP, 103, len(datagrams[0]))
        udp.sendto(b"".join(datagrams), ("127.0.0.1", port))


def test_datagrams_that_the_kernel_merged_are_counted_filtered_and_split():
    udp = receiver.UdpReceiver(
        parse("udp://127.0.0.1:0"), 2**20, [ipaddress.ip_network("127.0.0.1/32")]
    )
    plain = [b"G" + bytes([n]) * 187 for n in range(5)]
    for _ in range(2):
        send_as_one_burst(udp.address.port, plain)
        assert udp.read(may_join=True).datagrams == [b"".join(plain)]
    assert recvmmsg.shared().lengths == [5 * 188]

    other = [b"\x80" * 200, b"\x81" * 200, b"\x82" * 7]
    send_as_one_burst(udp.address.port, plain, sender="127.0.0.9")
    send_as_one_burst(udp.address.port, other)
    assert udp.read(may_join=True).datagrams == other
    assert (udp.traffic.datagrams, udp.traffic.refused, udp.traffic.bytes) == (18, 5, 3227)
    udp.close()


def test_received_and_kernel_dropped_datagrams_add_up():
    udp = receiver.UdpReceiver(parse("udp://127.0.0.1:0"), 4096)
    send(udp.address.port, [bytes(1000)] * 50)
    wait_for(lambda: udp.read().drained)
    udp.count_drops()
    assert udp.traffic.datagrams + udp.traffic.kernel_drops == 50
    assert udp.traffic.kernel_drops > 30
    udp.close()


NETWORK = """
ip link set lo up
for n in 0 1; do
  ip link add v$n type veth peer name p$n
  ip address add 192.0.2.$((n * 4 + 1))/30 dev v$n
  ip address add 2001:db8:$n::1/64 dev v$n nodad
  ip link set p$n up && ip link set v$n up
done
exec "$@"
"""
LISTEN = """
import json, sys, time
from rangefeed.config.errors import UserError
from rangefeed.service.links.udp import receiver
from rangefeed.service.links import sending
from rangefeed.config.link_urls import parse

listen, send = json.loads(sys.argv[1])
receivers = [receiver.UdpReceiver(parse(url), 2**16) for url in listen]
heard = [set() for _ in listen]
for _ in range(300):  # until the links are up and the first receiver has heard
    for index, url in enumerate(send):
        try:
            sending.send([(0, bytes([index]))], parse(url))
        except UserError:
            break
    else:
        time.sleep(0.05)
        for udp, indices in zip(receivers, heard):
            indices.update(datagram[0] for datagram in udp.read().datagrams)
        if heard[0]:
            break
    time.sleep(0.02)
print(json.dumps([sorted(indices) for indices in heard]))
"""
REPLUG = """
import asyncio, json, subprocess, sys
from rangefeed.config.link_urls import parse
from rangefeed.config.settings import SourceOptions
from rangefeed.service.links import sending
from rangefeed.service.links.kinds import link_for

PLUG = "ip link add radio index 40 type veth peer name far; ip link set far up; "
PLUG += "ip address add 198.51.100.1/24 dev radio; ip link set radio up"
listen, send = json.loads(sys.argv[1])
links = [link_for(parse(url), SourceOptions()) for url in listen]

async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.05)

def is_heard():
    for url in send:
        sending.send([(0, b"G" * 188)] * 4, parse(url))
    return [len(link.read().datagrams) for link in links[:2]] == [5, 4]

async def main():
    await asyncio.gather(*(link.claim() for link in links))
    tasks, reasons = [asyncio.create_task(link.reconnect_loop()) for link in links], []
    for command in ("true", PLUG, "ip link del radio; " + PLUG, "ip link del radio"):
        subprocess.run(command, shell=True, check=True)
        is_down = lambda: all(link.down not in (None, "not open yet") for link in links)
        await until(is_heard if PLUG in command else is_down)
        reasons.append([link.down and link.down.partition(":")[0] for link in links])
    print(json.dumps(reasons))

asyncio.run(main())
"""


def in_own_network(listen, send_to, script=LISTEN):
    program("ip")
    unshare = [program("unshare"), "--net", *(["--map-root-user"] if os.geteuid() else [])]
    if subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("this user may not make a network namespace")
    command = [
        *unshare,
        "sh",
        "-ec",
        NETWORK,
        "sh",
        sys.executable,
        "-c",
        script,
        json.dumps([listen, send_to]),
    ]
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    return json.loads(
        subprocess.run(
            command, stdout=subprocess.PIPE, check=True, cwd=ROOT, env=environment
        ).stdout
    )


@pytest.mark.parametrize(
    ("group", "other_group", "own", "stranger"),
    [
        ("239.1.1.1", "239.1.1.2", "192.0.2.1", "192.0.2.2"),
        ("[ff15::1]", "[ff15::2]", "2001:db8::1", "2001:db8::2"),
    ],
)
def test_multicast_by_group_interface_and_source(group, other_group, own, stranger):
    url = f"udp://{group}:5000?interface="
    listen = [
        url + "v0",
        url + own,
        url + "v1",
        f"{url}v0&source={own}",
        f"{url}v0&source={stranger}",
    ]
    send_to = [url + "v0", url + "v1", f"udp://{other_group}:5000?interface=v0"]
    heard = in_own_network([*listen, send_to[2]], send_to)
    assert heard == [[0], [0], [1], [0], [], [2]]


def test_ipv6_unicast():
    assert in_own_network(
        ["udp://[::1]:5000", "udp://[::]:5001"], ["udp://[::1]:5000", "udp://127.0.0.1:5001"]
    ) == [[0], [1]]


def test_sources_wait_for_their_interface_and_follow_it_when_it_is_replugged():
    urls = ["rtp://239.1.1.1:5000?interface=radio&fec=4x4", "udp://198.51.100.1:6000"]
    reasons = in_own_network([*urls, "udp://radio.invalid:1"], urls, REPLUG)
    unknown = "cannot resolve radio.invalid"
    away = ["there is no interface 'radio'", "no interface here has the address 198.51.100.1"]
    assert reasons == [[*away, unknown], *[[None, None, unknown]] * 2, [*away, unknown]]


async def test_fec_keeps_in_step_with_a_backlog_of_media():
    port = fec_port()
    link = link_for(parse(f"rtp://127.0.0.1:{port}?fec=4x4"), SourceOptions())
    await link.claim()
    if link.buffer_bytes < 2**23:
        link.close()
        pytest.skip("the kernel grants no buffer for a backlog")
    asked, pipeline = itertools.count(), Pipeline()
    null = b"G\x1f\xff\x10" + bytes(184)
    timed = [(0, null[:-2] + n.to_bytes(2)) for n in range(8000)]
    sending.send(timed, link.url, loses=lambda: next(asked) % 101 == 100)
    while datagrams := link.read().datagrams:
        list(pipeline.feed_datagrams(datagrams))
    link.close()
    loss = pipeline.reader.rtp.jitter_buffer.loss
    assert loss.repaired > 60 and not loss.lost_for_good
