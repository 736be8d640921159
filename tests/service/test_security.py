import asyncio
import contextlib
import http.cookiejar
import os
import ssl
import subprocess
import urllib.request

import pytest

import rangefeed
from tests.support.needs import program
from tests.support.peers import Daemon, Mosquitto, Subscriber, cli, free_port, send, wait_for
from tests.support.streams import cut, flight

PASSWORD = "[c0rrect horse]"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    make = [
        program("openssl"),
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-days",
        "2",
    ]
    signed = [
        "-CA",
        "ca.pem",
        "-CAkey",
        "ca.key",
        "-addext",
        "basicConstraints=CA:FALSE",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    authority = ["-addext", "keyUsage=keyCertSign"]
    for name, options in {
        "ca": authority,
        "other": authority,
        "server": signed,
        "client": signed,
    }.items():
        files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run([*make, *files, *options], cwd=folder, check=True, capture_output=True)
    subprocess.run(
        [program("mosquitto_passwd"), "-b", "-c", folder / "passwords", "station", PASSWORD],
        check=True,
    )
    (folder / "password").write_text(f"{PASSWORD}\r\n")
    (folder / "rangefeed.toml").write_text('[mqtt]\nusername = "station"\nca_file = "ca.pem"\n')
    return folder


@pytest.fixture
def secured(keys, tmp_path):
    """Yields a Mosquitto, and its port that requires TLS, a client certificate and a password."""
    port = free_port()
    settings = f"""password_file {keys}/passwords
listener {port} 127.0.0.1
cafile {keys}/ca.pem
certfile {keys}/server.pem
keyfile {keys}/server.key
require_certificate true"""
    with Mosquitto(tmp_path, settings) as broker:
        yield broker, port


def arguments(keys, **changes):
    settings = {"cert_file": keys / "client.pem", "key_file": keys / "client.key"} | changes
    pairs = (("--set", f"mqtt.{key}={value}") for key, value in settings.items() if value)
    return [
        "--config",
        keys / "rangefeed.toml",
        "--set",
        "log.level=debug",
        *(word for pair in pairs for word in pair),
    ]


@pytest.mark.parametrize("from_file", [True, False])
def test_tls_with_a_client_certificate_and_a_password(keys, secured, from_file):
    broker, port = secured
    options = arguments(keys, password_file=from_file and keys / "password")
    env = {} if from_file else {"RANGEFEED_MQTT__PASSWORD": PASSWORD}
    with (
        Daemon(f"mqtts://127.0.0.1:{port}", *options, env=env).ready() as daemon,
        Subscriber(
            broker.port, prepare=lambda client: client.username_pw_set("station", PASSWORD)
        ) as subscriber,
    ):
        for packet in flight(3, (600, 600)):  # large enough for partial TLS writes
            send(daemon.port(), [packet[at : at + 8000] for at in range(0, len(packet), 8000)])
        assert subscriber.wait("+/uav/range", 3)[2]["range"].shape == (600, 600)
        assert "c0rrect" not in daemon.log + daemon.get("/metrics")[1] + daemon.get("/")[1]


@pytest.mark.parametrize(
    ("host", "changes", "cause"),
    [
        ("station:wr0ng@127.0.0.1", {}, "[Nn]ot authorized"),
        ("localhost", {}, "Hostname mismatch"),
        ("127.0.0.1", {"ca_file": "other.pem"}, "certificate verify failed"),
        (
            "127.0.0.1",
            {"cert_file": None, "key_file": None},
            "broker: no connection.*(certificate required|closed)",
        ),
    ],
    ids=["password", "host name", "authority", "no client certificate"],
)
def test_a_refusal_is_logged_with_its_cause(keys, secured, host, changes, cause):
    changes = {key: value and keys / value for key, value in changes.items()}
    env = {} if "@" in host else {"RANGEFEED_MQTT__PASSWORD": PASSWORD}
    with Daemon(f"mqtts://{host}:{secured[1]}", *arguments(keys, **changes), env=env) as daemon:
        daemon.logged(cause)
        assert daemon.get("/readyz")[0] == 503
        assert daemon.stop() == 0
        assert "wr0ng" not in daemon.log and "Traceback" not in daemon.log


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--broker mqtt://127.0.0.1:1 --set mqtt.ca_file=ca.pem", "no mqtts"),
        ("--broker mqtts://127.0.0.1:1 --set mqtt.ca_file=missing.pem", "cannot load mqtt.ca_file"),
        (
            "--broker mqtts://127.0.0.1:1 --set mqtt.cert_file=client.pem",
            "cert_file",
        ),
        ("--broker mqtt://127.0.0.1:1 --set mqtt.password_file=password", "needs mqtt.username"),
    ],
)
def test_mistakes_in_credentials(keys, words, cause):
    result = cli("run", "udp://127.0.0.1:0", "--http", "127.0.0.1:0", *words.split(), cwd=keys)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert cause in result.stderr


def test_the_http_token(mosquitto):
    with Daemon(mosquitto.url, env={"RANGEFEED_HTTP_TOKEN": "s3cret"}).ready() as daemon:
        assert [daemon.get(path)[0] for path in ("/healthz", "/metrics", "/", "/?token=wrong")] == [
            200,
            401,
            401,
            401,
        ]
        assert daemon.get("/metrics", {"Authorization": "Bearer wrong"})[0] == 401
        assert daemon.get("/metrics", {"Authorization": "Bearer s3cret"})[0] == 200
        browser = urllib.request.build_opener(
            urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar())
        )
        assert browser.open(f"{daemon.http}/?token=s3cret").url == f"{daemon.http}/"
        assert browser.open(f"{daemon.http}/metrics").status == 200
        assert "s3cret" not in daemon.log


def test_only_allowed_senders_are_accepted(mosquitto):
    with Daemon(mosquitto.url, "--set", "defaults.allow_senders=127.0.0.2") as daemon:
        send(daemon.port(), flight(3), sender="127.0.0.3")
        send(daemon.port(), flight(1, first=7), sender="127.0.0.2")
        wait_for(lambda: daemon.metric("frames_total"))
        assert (daemon.metric("frames_total"), daemon.metric("refused_datagrams_total")) == (1, 3)


@pytest.mark.parametrize(
    ("name", "value"), [("HTTP_TOKEN", ""), ("HTTP_TOKEN", " "), ("HTTP_TOKEN_FILE", "")]
)
def test_an_empty_token_is_refused(name, value):
    env = os.environ | {f"RANGEFEED_{name}": value}
    result = cli("run", "udp://127.0.0.1:0", "--http", "127.0.0.1:0", env=env)
    assert result.returncode == 2 and "is empty" in result.stderr


@pytest.mark.parametrize(
    "words",
    [
        "run mqtt://me:hunter2@127.0.0.1:1",
        "run uav=mqtts://me:a/b?c@hunter2@127.0.0.1",
        "run me:hunter2=x@127.0.0.1:1",
        "run uav=udp://127.0.0.1:x?passphrase=hunter2",
        "run --http mqtt://me:hunter2@127.0.0.1:1",
        "run --broker ws://me:1/hunter2@127.0.0.1:1",
        "run --set instance=mqtt://me:hunter2@127.0.0.1",
        "run --config mqtt://me:hunter2@127.0.0.1",
        "decode mqtt://me:hunter2@127.0.0.1",
        "demo mqtt://me:hunter2@127.0.0.1",
    ],
)
def test_a_url_in_the_wrong_place_does_not_reveal_its_password(words):
    result = cli(*words.split())
    assert result.returncode == 2 and "hunter2" not in result.stderr + result.stdout


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_a_broker_behind_a_websocket(keys, tmp_path, scheme):
    port, is_secure = free_port(), scheme == "wss"
    settings = f"allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol websockets\n"
    settings += "socket_domain ipv4\n"
    settings += f"certfile {keys}/server.pem\nkeyfile {keys}/server.key" * is_secure
    url = f"{scheme}://127.0.0.1:{port}/mqtt?key=hunter2"
    trust = ["--set", f"mqtt.ca_file={keys}/ca.pem"] * is_secure
    tls = ssl.create_default_context(cafile=keys / "ca.pem") if is_secure else None
    with Mosquitto(tmp_path, settings), Daemon(url, *trust).ready() as daemon:
        async with contextlib.aclosing(rangefeed.subscribe(url, tls=tls)) as frames:
            first = asyncio.ensure_future(anext(frames))
            for packet in flight(20, (300, 300)):  # until the subscription is in place
                send(daemon.port(), cut(packet, 8000))
                if (await asyncio.wait([first], timeout=1))[0]:
                    break
            assert first.result().range.shape == (300, 300)
        assert daemon.metric("broker_connections_total") == 1
        assert "hunter2" not in daemon.log
