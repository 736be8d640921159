import json

import pytest

from rangefeed.config.errors import UserError
from rangefeed.files.time_window import TimeWindow
from tests.support.peers import cli

NEW_YEAR_US = 1_767_225_600_000_000


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("60", "62.0"),
        ("1:00", "0:01:02"),
        (str(NEW_YEAR_US + 60_000_000), "62"),
        ("2026-01-01T00:01:00", "2026-01-01 01:01:02+01:00"),
    ],
)
def test_each_way_to_give_a_time(start, end):
    window = TimeWindow(start, end)
    assert [s for s in range(99) if window.contains(NEW_YEAR_US + s * 10**6)] == [60, 61]


@pytest.mark.parametrize("end", ["soon", "-1", "nan", "1767225600", "5"])
def test_a_time_that_makes_no_sense_is_refused(end):
    with pytest.raises(UserError, match="--end"):
        TimeWindow("5", end)


def test_only_frames_in_the_window_are_printed_and_exported(tmp_path):
    flight = cli("simulate", "-", "--seconds", 0.5, "--size", "24x32", input=b"").stdout
    result = cli("decode", "-", "--out", tmp_path, "--start", 0.1, "--end", 0.3, input=flight)
    times = {NEW_YEAR_US + 100_000, NEW_YEAR_US + 200_000}
    assert {json.loads(line)["time_us"] for line in result.stdout.splitlines()} == times
    assert {int(path.stem) for path in tmp_path.iterdir()} == times
    assert b"leave 2 range frames" in result.stderr
