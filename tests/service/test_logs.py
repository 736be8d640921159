import json
import logging

import pytest

from rangefeed.codecs.faults import Fault, Reason
from rangefeed.config.settings import Log
from rangefeed.service import logs


@pytest.fixture(autouse=True)
def restore_logging():
    handlers = logging.root.handlers[:]
    yield
    logging.root.handlers[:] = handlers
    logging.captureWarnings(False)


def test_repeated_faults_are_summed_and_a_deviation_is_logged_once(capsys):
    logs.configure(Log(format="json"))
    limited_log = logs.RateLimitedLog()
    for _ in range(500):
        limited_log.fault("uav", Fault(Reason.CRC, "bad"))
        limited_log.fault("uav", Fault(Reason.DEVIATION, "odd"))
    limited_log.flush(everything=True)
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [(line["reason"], line.get("count")) for line in lines] == [
        ("crc", 1),
        ("deviation", None),
        ("crc", 499),
    ]


def test_text_cannot_forge_a_line(capsys):
    logs.configure(Log())
    logs.RateLimitedLog().warn("test", "one\n2026 error two \x1b[2J %s", "uav")
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(r"[uav] test: one\n2026 error two \x1b[2J %s")
