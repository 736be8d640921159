"""A deployed daemon as its aircraft and subscribers meet it, on the shipped ports."""

import contextlib
import os
import threading
import time
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.support.peers import Subscriber, is_listening, send, wait_for
from tests.support.streams import PID, cut, flight, muxer, time_of, transport

_MOST_FRAMES = 1200


def get(path, port=8102, token=None):
    """The status and the text; no status while nothing answers."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", headers=headers)
    try:
        with urllib.request.urlopen(request, timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, ""
    except OSError:
        return None, ""


def wait_until_ready():
    wait_for(lambda: get("/readyz")[0] == 200, "readiness", 180)


def metric(name, **labels):
    return sum(
        sample.value
        for family in text_string_to_metric_families(get("/metrics")[1])
        for sample in family.samples
        if sample.name == f"rangefeed_{name}" and labels.items() <= sample.labels.items()
    )


def time_to_ready(machine, start):
    """For a person to read. It includes the time that Docker or systemd takes."""
    began = time.monotonic()
    machine.run(start)
    wait_until_ready()
    return f"{time.monotonic() - began:.1f} s at load {os.getloadavg()[0]:.1f}"


def subscriber(**options):
    wait_for(lambda: is_listening(1883), "the broker")
    return Subscriber(1883, "rangefeed/+/range", **options)


def fly(count, first=0, port=15000):
    """Sends these frames, and gives their times."""
    for datagram in cut(transport(flight(count, first=first))):
        send(port, [datagram])
        time.sleep(0.005)  # on loopback, Docker's proxy takes them, and a burst overflows it
    return [time_of(index) for index in range(first, first + count)]


def assert_frames_arrive(source="uav1", port=15000):
    with subscriber() as listening:
        listening.wait_for_frames(fly(10, port=port), f"+/{source}/range")


@contextlib.contextmanager
def aircraft(port=15000):
    """Sends ten frames a second, and gives the growing list of their times."""
    times, landed, mux = [], threading.Event(), muxer()

    def transmit():
        while len(times) < _MOST_FRAMES and not landed.wait(0.1):
            index = len(times)
            for packet in flight(1, first=index):
                send(port, cut(mux.tables() + mux.klv(PID, packet, 9000 * index, True)))
            times.append(time_of(index))

    thread = threading.Thread(target=transmit)
    thread.start()
    try:
        yield times
    finally:
        landed.set()
        thread.join()


@contextlib.contextmanager
def losing_nothing():
    """Every frame that uav1 sends before, during and after the block must arrive."""
    with subscriber() as listening:
        with aircraft() as times:
            listening.wait("+/uav1/range")
            yield
            count = len(times)
            wait_for(lambda: len(times) > count + 3, "frames after the change")
        listening.wait_for_frames(times, "+/uav1/range")


def assert_frames_arrive_by_srt(machine, source, url):
    relay = f"srt-live-transmit udp://127.0.0.1:16000 '{url}'"
    with subscriber() as listening, machine.start(relay), aircraft(16000):
        assert all(frame["complete"] for frame in listening.wait(f"+/{source}/range", 20)[1:])


def assert_a_mistake_is_refused(make_it):
    with losing_nothing():
        assert metric("config_last_reload_successful") == 1
        make_it()
        wait_for(lambda: metric("config_last_reload_successful") == 0, "the refusal")
