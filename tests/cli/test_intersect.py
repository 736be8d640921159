import csv
import re
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from rangefeed.cli.intersect import intersect
from rangefeed.config.errors import UserError
from rangefeed.files.sensor_files import read_sensor
from rangefeed.geometry import geodesy
from rangefeed.simulator.nitf import write_rsm
from tests.support.needs import ROOT
from tests.support.scanners import SITE

MANUAL = (ROOT / "docs/guides/intersect.md").read_text(encoding="utf-8")
EXAMPLE = dict(re.findall(r"`([\w.]+)`:\n\n```\w+\n(.*?)```", MANUAL, re.DOTALL))
INPUTS = ("points.csv", "camera.toml", "scanner.toml")


@pytest.fixture(autouse=True)
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (*INPUTS, "flight.csv"):
        Path(name).write_text(EXAMPLE[name])


def run(*arguments):
    app = typer.Typer()
    app.command()(intersect)
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def table(text, *names):
    return np.array([[row[name] for name in names] for row in csv.DictReader(text.splitlines())])


def edit(name, old, new):
    assert old in EXAMPLE[name]
    Path(name).write_text(EXAMPLE[name].replace(old, new))


def test_the_manual_shows_what_comes_out():
    assert run(*INPUTS, "--out", "ground.csv").output == ""
    shown, written = EXAMPLE["ground.csv"], Path("ground.csv").read_text()
    names = shown.splitlines()[0].split(",")
    assert written.splitlines()[0].split(",") == names
    assert table(written, "id").tolist() == [["007"], ["mast"]]
    numbers = [table(text, *names[1:-1]).astype(float) for text in (written, shown)]
    np.testing.assert_allclose(*numbers, atol=2e-4)


def test_finds_the_point_under_the_camera():
    # The camera is 300 m east of the track, and the scanner is abeam of it after five seconds.
    Path("points.csv").write_text("row1,column1,row2,column2\n1500,2000,500.5,1600\n")
    found = table(run(*INPUTS).stdout, "latitude", "longitude", "ellipsoid_height").astype(float)
    miss = geodesy.to_ecef(*found[0]) - geodesy.to_ecef(48.08, 11.284026, 600.0)
    assert np.linalg.norm(miss) < 0.5


def test_a_nitf_file_stands_in_for_the_scanner():
    scanner, _ = read_sensor(Path("scanner.toml"), pytest.fail)
    write_rsm(Path("strip.ntf"), scanner, (1000, 2000), [-50, -150, -50], [350, 150, 90], SITE)
    Path("rsm.toml").write_text('kind = "rsm"\nfile = "strip.ntf"\n')
    exact, *others = (
        table(run(*INPUTS[:2], name).stdout, "ecef_x", "ecef_y", "ecef_z").astype(float)
        for name in ("scanner.toml", "strip.ntf", "rsm.toml")
    )
    assert np.abs(others - exact).max() < 0.02


def test_bad_rows_are_reported_and_keep_their_places():
    edit("points.csv", "mast", "torn,1,x,3,4\nfar,1,2,9999,4\nmast")
    edit("flight.csv", "\n5,", "\n4,91,0,0,0,0,0\n0,1,1,1,1,1,1\n5,")
    result = run(*INPUTS)
    assert result.exit_code == 0
    assert result.stderr.splitlines() == [
        "flight.csv, line 3: latitude or longitude is out of range",
        "flight.csv, line 4: time 0.0 already has another pose",
        "points.csv, line 3: column1 is 'x', not a number",
        "points.csv, line 4: the rays are parallel, or do not meet where both sensors see",
    ]
    rows = table(result.stdout, "id", "latitude", "problem")
    assert rows[:, 0].tolist() == ["007", "torn", "far", "mast"]
    assert (rows[:, 1:] != "").tolist() == [[1, 0], [0, 1], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("camera.toml", "heading", "headng", "did you mean heading"),
        ("camera.toml", '"frame"', '"pinhole"', "kind must be one of"),
        ("camera.toml", "focal_px", "#", "one of focal_px and horizontal_fov_deg"),
        ("camera.toml", "height", '"alt (yd)"', "cannot convert"),
        ("camera.toml", "pitch", "YAW = 1\npitch", "heading is given twice"),
        ("camera.toml", "48.08", "nan", "latitude"),
        ("scanner.toml", "flight.csv", "absent.csv", "cannot read absent.csv"),
        ("scanner.toml", "first_line_time = 0", "first_line_time = 99", "check first_line_time"),
        ("flight.csv", "1600", "high", "two good rows"),
        ("points.csv", "row2", "line2", "no column named row2"),
        ("points.csv", ".", "x", "no point"),
    ],
)
def test_a_mistake_is_named(name, old, new, message):
    edit(name, old, new)
    with pytest.raises(UserError, match=message):
        run(*INPUTS)


@pytest.mark.parametrize(("out", "message"), [("points.csv", "overwrite"), ("a/b", "cannot write")])
def test_a_bad_output_path_is_named(out, message):
    with pytest.raises(UserError, match=message):
        run(*INPUTS, "--out", out)


def test_a_false_match_is_flagged_and_keeps_its_numbers():
    edit("points.csv", "mast", "mixed,1350.2,1550.1,381.0,1425.4\nmast")
    result = run(*INPUTS)
    good, mixed, _ = table(result.stdout, "residual_px", "problem")
    assert (good[1], round(float(mixed[0]))) == ("", 177)
    assert mixed[1].startswith("large residual")
    assert result.stderr == f"points.csv, line 3: {mixed[1]}\n"


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "+5", "-3"])
def test_an_id_never_becomes_a_formula(name):
    edit("points.csv", "mast", name)
    assert table(run(*INPUTS).stdout, "id").tolist() == [["007"], [f"'{name}"]]


def test_a_semicolon_in_an_id_starts_no_cell():
    edit("points.csv", "mast", "a;=1+1")
    assert run(*INPUTS).stdout.splitlines()[2].startswith('"a;=1+1",')


def test_other_spellings_give_the_same_points():
    expected = run(*INPUTS).stdout
    camera = EXAMPLE["camera.toml"].replace('kind = "frame"', 'Kind = "FRAME"')
    for old, new in ("latitude", "LAT"), ("longitude", "lon"), ("heading", "Yaw"):
        camera = camera.replace(old, new)
    Path("camera.toml").write_text(camera.replace("height = 1600", '"alt (km)" = 1.6'))
    edit("scanner.toml", "line_scanner", "Line Scanner")
    edit("flight.csv", "latitude,longitude,height,heading", "Lat,LON,Height (m),yaw")
    edit("points.csv", "id,row1,column1", "Point ID,Row1,COL1")
    assert run(*INPUTS).stdout == expected


def test_an_existing_output_file_is_backed_up():
    Path("ground.csv").write_text("yesterday")
    assert "ground.csv.old-1" in run(*INPUTS, "--out", "ground.csv").stderr
    assert Path("ground.csv.old-1").read_text() == "yesterday"
