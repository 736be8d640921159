"""Real programs for end-to-end tests: Mosquitto, the daemon, and an MQTT subscriber."""

import contextlib
import json
import os
import queue
import re
import socket
import socketserver
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request

import cbor2
import numpy as np
import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

from tests.support.needs import program

RANGEFEED = [sys.executable, "-m", "rangefeed"]


def wait_for(condition, what="a condition", seconds=40):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fec_port():
    """Returns a free UDP port whose two FEC ports, 2 and 4 above it, are free too."""
    while True:
        with contextlib.suppress(OSError, OverflowError), contextlib.ExitStack() as stack:
            port = free_port(socket.SOCK_DGRAM)
            for offset in (2, 4):
                probe = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                probe.bind(("127.0.0.1", port + offset))
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def cli(*arguments, **options):
    options.setdefault("text", "input" not in options)
    command = [*RANGEFEED, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=120, check=False, **options)


def send(port, datagrams, host="127.0.0.1", sender=None):
    with socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
    ) as udp:
        if sender:
            udp.bind((sender, 0))
        for count, datagram in enumerate(datagrams, start=1):
            udp.sendto(datagram, (host, port))
            if count % 64 == 0:
                time.sleep(0.001)


class Process:
    """A child process whose output is collected. Leaving the `with` block kills it."""

    def __init__(self, command, **options):
        self.command, self.options = list(map(str, command)), options
        self.start()

    def start(self):
        self.lines = []
        self.process = subprocess.Popen(
            self.command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **self.options,
        )
        self._reader = threading.Thread(
            target=self._read, args=(self.process, self.lines), daemon=True
        )
        self._reader.start()

    @staticmethod
    def _read(process, lines):
        with process.stdout:
            for line in process.stdout:
                lines.append(line)

    @property
    def log(self):
        return "".join(self.lines)

    def logged(self, pattern):
        def found():
            ended = self.process.poll() is not None and not self._reader.is_alive()
            match = re.search(pattern, self.log)
            assert match or not ended, f"ended without logging {pattern!r}:\n{self.log}"
            return match

        return wait_for(found, pattern)

    def stop(self):
        self.process.terminate()
        status = self.process.wait(30)
        self._reader.join(5)
        return status

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill()
        if kind:
            print(self.log[-4000:])


class Mosquitto(Process):
    def __init__(self, folder, settings="allow_anonymous true", port=None):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        config = folder / f"mosquitto-{self.port}.conf"
        stay_root = "user root" if os.geteuid() == 0 else ""
        config.write_text(
            f"{stay_root}\nmax_queued_messages 1000000\nmax_packet_size 167772160\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        super().__init__([program("mosquitto"), "-c", config])

    def start(self):
        super().start()
        wait_for(lambda: is_listening(self.port), "Mosquitto")


class Nats(Process):
    def __init__(self, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        (folder / "nats.conf").write_text(
            f'server_name: test\nlisten: "127.0.0.1:-1"\njetstream {{store_dir: "{folder}"}}\n'
            f'mqtt {{listen: "127.0.0.1:{self.port}"}}\n'
        )
        super().__init__([program("nats-server"), "-c", folder / "nats.conf"])
        self.logged("Server is ready")


class SlowLink(socketserver.ThreadingTCPServer):
    """A proxy that limits the rate towards the broker, and buffers up to `buffer_bytes`."""

    daemon_threads = True

    def __init__(self, broker_port, bits_per_s, buffer_bytes=2**15):
        self.broker_port, self.bits_per_s, self.buffer_bytes = broker_port, bits_per_s, buffer_bytes
        super().__init__(("127.0.0.1", 0), None)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**15)
        self.url = f"mqtt://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, client, _):
        held = queue.Queue(self.buffer_bytes // 4096)
        with socket.create_connection(("127.0.0.1", self.broker_port)) as broker:
            for job in (
                lambda: self._carry(lambda: broker.recv(4096), client.sendall, client),
                lambda: self._carry(lambda: client.recv(4096), held.put, broker),
            ):
                threading.Thread(target=job, daemon=True).start()
            with contextlib.suppress(OSError, queue.Empty):
                while data := held.get(timeout=60):
                    broker.sendall(data)
                    time.sleep(8 * len(data) / self.bits_per_s)

    @staticmethod
    def _carry(read, write, destination):
        with contextlib.suppress(OSError):
            while data := read():
                write(data)
        with contextlib.suppress(OSError):
            destination.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Daemon(Process):
    """A `rangefeed run` process, with a UDP source on a free port for each name in `sources`."""

    def __init__(self, broker_url, *arguments, sources=("uav",), env=None):
        command = [*RANGEFEED, "run", *(f"{name}=udp://127.0.0.1:0" for name in sources)]
        command += (
            ["--broker", broker_url] if broker_url else ["--set", "mqtt.embedded=127.0.0.1:0"]
        )
        super().__init__(
            [*command, "--http", "127.0.0.1:0", *arguments], env=os.environ | (env or {})
        )

    def start(self):
        super().start()
        self.http = self.logged(r"(http://\S+?)/")[1]

    def port(self, source="uav"):
        return int(self.logged(rf"\[{re.escape(source)}\] listening on udp://\S+:(\d+)")[1])

    def get(self, path, headers=None):
        request = urllib.request.Request(self.http + path, headers=headers or {})
        try:
            with urllib.request.urlopen(request, timeout=20) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def metric(self, name, **labels):
        """Returns the sum of a metric's samples that have these labels."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"rangefeed_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"no metric {name} {labels}"
        return sum(values)

    def wait_for_metric(self, value, name, **labels):
        wait_for(lambda: self.metric(name, **labels) >= value, f"{name} {labels} to reach {value}")


def parse(topic, payload):
    """Decodes an MQTT payload as an integrator would, without our own decoder."""
    if topic.endswith("/preview"):
        return payload
    if payload.startswith(b"{"):
        return json.loads(payload, parse_constant=lambda name: 1 / 0)
    fields = cbor2.loads(payload)
    for name, value in fields.items():
        if isinstance(value, cbor2.CBORTag):
            assert value.tag == 40
            shape, typed = value.value
            fields[name] = np.frombuffer(typed.value, {85: "<f4", 86: "<f8"}[typed.tag]).reshape(
                shape
            )
    return fields


class Subscriber(contextlib.AbstractContextManager):
    def __init__(self, port, topic="#", prepare=None, client_id="", persistent=False):
        self.messages = []
        subscribed = threading.Event()
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, clean_session=not persistent
        )
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.reconnect_delay_set(0.05, 0.1)
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", port)
        client.loop_start()
        self._client = client
        assert subscribed.wait(20), "the subscription was not granted"

    def on(self, topic):
        return [
            parse(m.topic, m.payload)
            for m in list(self.messages)
            if paho.topic_matches_sub(topic, m.topic)
        ]

    def wait(self, topic, count=1):
        def enough():
            return sum(paho.topic_matches_sub(topic, m.topic) for m in list(self.messages)) >= count

        wait_for(enough, f"{count} messages on {topic}")
        return self.on(topic)

    def wait_for_frames(self, times, topic="+/uav/range"):
        """Waits for a frame at each of `times`. Duplicates are allowed, as at QoS 1."""
        wanted = set(times)
        wait_for(lambda: {frame["time_us"] for frame in self.on(topic)} >= wanted, "frames")

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
