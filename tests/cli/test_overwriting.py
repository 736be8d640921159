"""Repeating a command adds no files, and different output under the same names keeps the old."""

import pytest

from rangefeed.files.export.exporter import Exporter
from tests.support.exports import located_frames
from tests.support.peers import cli

SMALL = ("--seconds", 0.2, "--size", "24x32")
EVERY_FORMAT = ("--geolocate", "--format", "npz,tiff,png,las,laz,ply,dsm,geojson")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_simulate_keeps_old_files_only_if_they_differ(tmp_path):
    command = ("simulate", tmp_path / "a.ts", *SMALL, "--sensor-out", tmp_path, "--sensor")
    cli(*command, "line_scanner")
    first = contents(tmp_path)
    assert "kept" not in cli(*command, "line_scanner").stderr
    assert contents(tmp_path) == first and len(first) == 3
    assert "kept" in cli(*command, "frame").stderr
    assert {name: contents(tmp_path)[f"{name}.old-1"] for name in first} == first


def test_decode_keeps_old_files_only_if_they_differ(tmp_path):
    flight, other = (
        cli("simulate", "-", *SMALL[:3], size, input=b"").stdout for size in ("24x32", "16x16")
    )
    command = ("decode", "-", "--out", tmp_path, *EVERY_FORMAT)
    cli(*command, input=flight)
    first = contents(tmp_path)
    assert cli(*command, input=flight).returncode == 0
    assert contents(tmp_path) == first and len(first) == 16
    assert cli(*command, input=other).stderr.count(b"\n") == 2
    assert set(first.values()) < set(contents(tmp_path).values())


@pytest.mark.parametrize(("stop", "is_replaced"), [(OSError, False), (KeyboardInterrupt, True)])
def test_a_flights_files_are_finished_by_an_interrupt_but_not_by_a_failure(
    tmp_path, stop, is_replaced
):
    old = dict.fromkeys(["surface.tif", "flight.geojson"], b"old")
    for name, content in old.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(stop), Exporter(tmp_path, ["dsm", "geojson"], False, None) as exporter:
        exporter.add_frame(*located_frames(1), [])
        raise stop
    unchanged = {name for name, content in contents(tmp_path).items() if content == b"old"}
    assert unchanged == {name + ".old-1" * is_replaced for name in old}
    assert len(contents(tmp_path)) == 2 + 2 * is_replaced
