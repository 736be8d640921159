"""The unit under systemd, installed as the guide says. `make check-deployments` starts this."""

import psutil
import pytest

from tests.deploy.live.machine import Machine, guide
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
from tests.support.deployment import DEPLOY
from tests.support.peers import wait_for
from tests.support.streams import flight, transport

CONFIG = "/etc/rangefeed/rangefeed.toml"
SHIPPED = (DEPLOY / "systemd/rangefeed.toml").read_text()


@pytest.fixture(scope="module")
def machine():
    host, guest = Machine("host"), Machine("guest")
    host.mount_kernel_folders()
    host.run("systemd-machine-id-setup")
    host.mount("/guest", "--bind", guest.root)
    for name in ("docker.service", "docker.socket", "containerd.service"):
        guest.path(f"/etc/systemd/system/{name}").symlink_to("/dev/null")
    # It shares our network, which is already private.
    boot = "systemd-nspawn -D /guest --register=no --keep-unit --resolv-conf=off --console=pipe -b"
    with host.start(boot) as nspawn:
        children = psutil.Process(nspawn.process.pid).children
        (init,) = wait_for(lambda: [c for c in children() if c.name() == "systemd"], "systemd")
        guest.entry = ["nsenter", "--all", "--target", init.pid]
        state = "systemctl is-system-running --wait"
        wait_for(lambda: guest.run(state, check=False) in ("running", "degraded"), "the boot")
        guest.run(guide("systemctl enable"))
        wait_until_ready()
        yield guest
        nspawn.stop()


@pytest.fixture
def unit(machine):
    """Running, as it was shipped."""
    machine.write(CONFIG, SHIPPED)
    machine.run("systemctl start mosquitto && systemctl restart rangefeed")
    wait_until_ready()
    yield machine
    print(log(machine))


def shown(machine, name):
    return machine.run(f"systemctl show --value --property {name} rangefeed")


def log(machine):
    """Of the present start."""
    run = shown(machine, "InvocationID")
    return machine.run(f"journalctl --sync; journalctl -o cat _SYSTEMD_INVOCATION_ID={run}")


def test_frames_arrive_from_a_confined_process(unit):
    assert_frames_arrive()
    status = unit.run(f"cat /proc/{shown(unit, 'MainPID')}/status")
    fields = {
        name: rest.split()
        for name, _, rest in (line.partition(":") for line in status.splitlines())
    }
    assert fields["Uid"][0] != "0"
    assert (fields["NoNewPrivs"], fields["Seccomp"], int(fields["CapEff"][0], 16)) == (
        ["1"],
        ["2"],
        0,
    )
    assert "listening on" in unit.run(guide("journalctl"))


def test_it_compiles_once(unit, report):
    unit.run("systemctl stop rangefeed && systemctl clean --what=cache rangefeed")
    report("cold", time_to_ready(unit, "systemctl start rangefeed"))
    assert "this once" in log(unit)
    for _ in range(3):
        unit.run("systemctl stop rangefeed")
        report("warm", time_to_ready(unit, "systemctl start rangefeed"))
        assert "Compiling" not in log(unit)
    assert_frames_arrive()


def test_it_works_with_no_cache_that_it_can_write(unit, report):
    drop_in = "/run/systemd/system/rangefeed.service.d"
    unit.run(
        f"systemctl stop rangefeed; mkdir {drop_in}; "
        f"printf '[Service]\\nEnvironment=NUMBA_CACHE_DIR=/usr\\n' >{drop_in}/cache.conf; "
        "systemctl daemon-reload"
    )
    try:
        report("unwritable", time_to_ready(unit, "systemctl start rangefeed"))
        assert "at every start" in log(unit)
        assert_frames_arrive()
    finally:
        unit.run(f"rm -r {drop_in}; systemctl daemon-reload")


@pytest.mark.parametrize("signal", ["KILL", "TERM"])
def test_it_comes_back_with_its_spool_however_it_ends(unit, signal):
    archive = {"client_id": f"archive-{signal}", "persistent": True}
    with subscriber(**archive):
        unit.run("systemctl stop mosquitto")
    wait_for(lambda: get("/readyz")[0] == 503, "the daemon to miss its broker")
    spooled = fly(50)
    wait_for(lambda: metric("spool_messages") >= 100, "a range and a summary of each frame")
    unit.run(f"kill -{signal} {shown(unit, 'MainPID')}")
    wait_for(lambda: shown(unit, "NRestarts") == "1", "the restart")
    unit.run("systemctl start mosquitto")
    wait_until_ready()
    with subscriber(**archive) as listening:
        listening.wait_for_frames(spooled, "+/uav1/range")


def reload(machine, config):
    machine.write(CONFIG, config)
    machine.run("systemctl reload rangefeed")


def test_a_reload_adds_and_removes_a_source_while_the_other_loses_nothing(unit):
    with losing_nothing():
        unit.run(guide("sources.uav2"))
        wait_for(lambda: metric("link_up", source="uav2"), "the new source")
        assert_frames_arrive("uav2", 15002)
        reload(unit, SHIPPED)
        wait_for(lambda: 'source="uav2"' not in get("/metrics")[1], "the source to go")
    assert_a_mistake_is_refused(lambda: reload(unit, "[sources"))
    assert shown(unit, "NRestarts") == "0"


def test_the_sandbox_lets_in_srt_rtsp_and_multicast(unit):
    secret = "passphrase=ten-letters"
    server = "rtsp://me:p%40ss%20word@localhost:8554/ts"
    sources = {
        "srt": f"srt://127.0.0.1:9000?mode=listener&{secret}",
        "rtsp-tcp": server,
        "rtsp-udp": f"{server}?rtsp_transport=udp",
        "group": "udp://239.1.1.1:5000?interface=lo",
    }
    unit.path("in.ts").write_bytes(transport(flight(100)))
    rtsp = "python3 -I tests/support/rtsp_server.py 8554 in.ts digest"
    with unit.start(rtsp) as serving, subscriber() as listening:
        serving.logged("serving")
        reload(unit, SHIPPED + "".join(f'[sources.{n}]\nurl = "{u}"\n' for n, u in sources.items()))
        listening.wait("+/rtsp-tcp/range", 20)
        listening.wait("+/rtsp-udp/range", 20)
        unit.run(f"/opt/rangefeed/bin/rangefeed simulate '{sources['group']}' --seconds 1")
        listening.wait("+/group/range", 10)
    assert_frames_arrive_by_srt(unit, "srt", f"srt://127.0.0.1:9000?{secret}")


def test_a_secret_that_others_cannot_read_is_renewed_by_a_reload(unit):
    unit.run(guide("useradd"))
    wait_until_ready()
    file = "/etc/rangefeed/http-token"
    assert "denied" in unit.run(f"runuser -u nobody cat {file}", check=False)
    old = unit.run(f"cat {file}")
    assert (get("/metrics")[0], get("/metrics", token=old)[0]) == (401, 200)
    unit.run(f"echo renewed >{file} && systemctl reload rangefeed")
    wait_for(lambda: get("/metrics", token="renewed")[0] == 200, "the new token")
    assert get("/metrics", token=old)[0] == 401
