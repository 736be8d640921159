"""The page in Chromium, against the daemon in its own process."""

import re
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from rangefeed.codecs import klv, rtp, st0102, st0601
from rangefeed.geometry import projective
from rangefeed.service.status import STALE_AFTER_S
from rangefeed.simulator.flight import Flight
from rangefeed.simulator.stream import Simulation
from tests.support import flights
from tests.support.pages import feed, point_at, stamp
from tests.support.peers import Daemon, Mosquitto, free_port, send
from tests.support.streams import T0, cut, frame_sets, run

READING = re.compile(r"([\d.]+)(?: ± ([\d.]+))? m · row (\d+), column (\d+)")


def assert_reads(page, panel, frame, pixel=None):
    """Checks that the value shown is that of the pixel named, in the frame that was sent."""
    output = page.locator(f"#{panel} output")
    expect(output).to_have_text(
        re.compile(f"row {pixel[0]}, column {pixel[1]}$") if pixel else READING
    )
    metres, sigma, row, column = READING.fullmatch(output.inner_text()).groups()
    assert float(metres) == pytest.approx(frame.range[int(row), int(column)], abs=0.0051)
    assert float(sigma) == pytest.approx(frame.sigma[int(row), int(column)], abs=0.0051)
    return int(row), int(column)


def overlay_colour(page):
    read = "canvas => [...canvas.getContext('2d').getImageData(60, 80, 1, 1).data]"
    return page.locator("#overlay .stage canvas").evaluate(read)


def test_values_and_the_overlay_are_those_sent(page, mosquitto):
    simulation = Simulation(Flight((48, 64), (120, 160)))
    data = b"".join(chunk for _, chunk in simulation.chunks(15))  # key frames 0 and 10
    frames, urls = run(data).frames, []
    page.on("request", lambda request: urls.append(request.url))
    page.on("websocket", lambda socket: urls.append(socket.url.replace("ws", "http", 1)))
    with Daemon(mosquitto.url).ready() as daemon:
        page.goto(daemon.http)
        expect(page.locator("#name")).to_have_text("uav")
        feed(daemon, data)

        expect(page.locator("#range .caption")).to_contain_text(stamp(frames[14].time_us))
        point_at(page, "range", (48, 64), 40, 9)
        assert_reads(page, "range", frames[14], (40, 9))
        page.mouse.move(0, 0)
        page.get_by_label("Uncertainty", exact=True).check()
        expect(page.locator("#range h2")).to_have_text(re.compile("^Uncertainty"))
        page.locator("#range .stage canvas").focus()
        page.keyboard.press("Shift+ArrowRight")
        page.keyboard.press("ArrowDown")
        assert_reads(page, "range", frames[14], (25, 42))

        expect(page.locator("#overlay .caption")).to_have_text(
            f"Key frame {stamp(frames[10].time_us)}Z · range of the same instant"
        )
        under = projective.apply(np.linalg.inv(frames[10].transform), np.array([95.5, 30.5]))
        point_at(page, "overlay", (120, 160), 95, 30)
        pixel = assert_reads(page, "overlay", frames[10], under.astype(int).tolist())
        assert abs(frames[10].range[pixel] - frames[14].range[pixel]) > 0.02

        colours = []
        for percent in ("0", "100", "50"):
            page.locator("#opacity").fill(percent)
            colours.append(overlay_colour(page))
        assert colours[0] != colours[1]
        np.testing.assert_allclose(colours[2], np.mean(colours[:2], axis=0), atol=2)

        expect(page.locator("#marking")).to_have_text("UNCLASSIFIED//SIMULATED")
        latitude = simulation.flight.pose(1.4)["sensor_latitude"]
        expect(page.locator("#map .caption")).to_contain_text(f"{latitude:.5f}° N")
    assert f"{daemon.http}/ui/live?source=&stream=" in urls
    assert all(url.startswith(f"{daemon.http}/") for url in urls)


def test_it_reports_silence_a_lost_broker_and_a_lost_daemon_and_recovers(page, tmp_path):
    http = ("--http", f"127.0.0.1:{free_port()}")
    with Mosquitto(tmp_path) as broker, Daemon(broker.url, *http).ready() as daemon:
        page.goto(daemon.http)
        expect(page.locator("#source-alert")).to_contain_text("uav has never been heard")
        send(daemon.port(), frame_sets(0))
        expect(page.locator("#overlay .note")).to_contain_text("No video")
        expect(page.locator("#broker-alert")).to_be_hidden()
        broker.kill()
        expect(page.locator("#broker-alert")).to_contain_text(broker.url)
        expect(page.locator("#source-alert")).to_contain_text("uav is silent")

        daemon.kill()
        expect(page.locator("#daemon-alert")).to_contain_text("The daemon does not answer")
        broker.start()
        daemon.start()
        expect(page.locator("#broker")).to_contain_text("Broker connected")
        expect(page.locator("[role=alert] :visible")).to_have_count(1)  # never heard, again
        sets = frame_sets(1, (700, 1300), strips=1, range_precision_m=1.0)
        frame = run(b"".join(sets)).frames[0]
        feed(daemon, b"".join(sets))
        expect(page.locator("#range .caption")).to_contain_text("1 pixel in 3")
        page.locator("#range .stage canvas").focus()
        assert_reads(page, "range", frame, (352, 652))


def test_many_sources_markup_earlier_faults_and_a_hidden_tab(page, mosquitto):
    markup = "<img src=x onerror=alert(1)>"
    name = "<img>&\"'<b>"
    marking = st0102.Marking("SECRET", "CHE", caveats=markup)

    def pose(marking, time_us):
        security = klv.encode_item(st0601.SECURITY_TAG, st0102.encode_items(marking))
        return st0601.encode({"time_us": time_us, "platform_designation": markup}, security)

    damaged = bytearray(frame_sets(1)[0])
    damaged[-1] ^= 1
    names = [*(f"uav{number}" for number in range(63)), name]
    with Daemon(mosquitto.url, sources=names).ready() as daemon:
        send(daemon.port(name), [pose(marking, T0), damaged, *frame_sets(0)[:1]])
        daemon.wait_for_metric(1, "crc_failures_total")
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(daemon.http)
        expect(page.locator("#sources a")).to_have_count(64)
        for key in ("Tab", "Tab", "End", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#name")).to_have_text(name)
        expect(page.locator("#marking")).to_have_text(f"SECRET//{markup}")
        expect(page.locator("#identity")).to_contain_text(markup)
        expect(page.locator("#faults")).to_contain_text("failed its CRC")
        expect(page.locator("img")).to_have_count(1)  # the logo
        assert page.evaluate("document.documentElement.scrollWidth") == 360

        send(daemon.port(name), frame_sets(2))
        expect(page.locator("#range .stage canvas")).to_be_visible()
        send(daemon.port(name), [pose(replace(marking, classification="RESTRICTED"), T0 + 10**6)])
        expect(page.locator("#marking")).to_have_text(f"SECRET//{markup} | RESTRICTED//{markup}")

        with page.expect_websocket() as opened:
            page.get_by_role("link", name="uav62").click()
        expect(page.locator("#marking")).to_have_text("No security marking received")
        expect(page.locator("#range .stage canvas")).to_be_hidden()
        set_hidden = """value => {
            Object.defineProperty(document, "hidden", {value, configurable: true});
            document.dispatchEvent(new Event("visibilitychange"));
        }"""
        with opened.value.expect_event("close"):
            page.evaluate(set_hidden, True)
        with page.expect_websocket() as reopened:
            page.evaluate(set_hidden, False)
        assert reopened.value.url.endswith("source=uav62&stream=")


def test_a_daemon_that_is_behind_does_not_call_its_source_silent(page, mosquitto):
    with Daemon(mosquitto.url).ready() as daemon:
        page.goto(daemon.http)
        expect(page.locator("#sources")).to_contain_text("uav")
        port = daemon.port()
        daemon.process.send_signal(signal.SIGSTOP)
        send(port, cut(flights.stream(flights.moments()))[:8])
        time.sleep(STALE_AFTER_S)
        daemon.process.send_signal(signal.SIGCONT)
        expect(page.locator("#sources")).to_contain_text("behind")
        expect(page.locator("#sources")).to_contain_text("silent")


def test_a_quality_warning_lost_packets_and_a_link_that_is_down(page, mosquitto):
    numbered = [
        rtp.encode(piece, n, 0) for n, piece in enumerate(cut(flights.stream(flights.moments())))
    ]
    radio = f"radio=tcp://127.0.0.1:{free_port()}"
    options = (radio, "--set", "defaults.video_size=[180, 240]")
    with Daemon(mosquitto.url, *options).ready() as daemon:
        page.goto(f"{daemon.http}/#source=uav")
        send(daemon.port(), numbered[:10] + numbered[12:])
        expect(page.locator("#warnings")).to_contain_text(
            "does not land on the middle of the video"
        )
        assert daemon.metric("warnings_total", code="transform_misfit") > 0
        expect(page.locator("#link dd")).to_have_text(["2", "0", "2"])
        page.get_by_role("link", name="radio link down").click()
        expect(page.locator("#source-alert")).to_contain_text("radio is down: Connection refused")
        expect(page.locator("#link dd")).to_have_count(0)
