"""Tests `rangefeed encode`, which runs in this process for speed."""

import subprocess

import numpy as np
import pytest
import tifffile

import rangefeed
from rangefeed import RangeFrame
from rangefeed.cli.main import app
from rangefeed.config.errors import UserError
from rangefeed.geometry import geodesy
from tests.support.needs import program
from tests.support.peers import cli
from tests.support.streams import T0, run, scene, time_of

MILLIMETRES = np.arange(0, 48_000, 1000, dtype=np.uint16).reshape(6, 8)
METRES = np.where(MILLIMETRES, MILLIMETRES / 1000, np.nan)
HEADER = "time,lat,lon,height,heading,pitch,roll\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def encode(inputs, options=""):
    app(["encode", *inputs.split(), "out.ts", *options.split()], standalone_mode=False)
    return list(rangefeed.read("out.ts"))


def assert_close(got, expected, tolerance=0.01):
    np.testing.assert_allclose(got, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("form", ["npz", "tiff"])
@pytest.mark.parametrize("first_us", [T0, 5])
def test_what_decode_writes_is_encoded_again(tmp_path, form, first_us):
    about = {"kind": "depth", "security": "SECRET//NOFORN", "measured": False}
    about |= {"sigma": scene(0) / 1000, "transform": np.diag([2.0, 3, 1])}
    frames = [RangeFrame(time_us=first_us + 7 * n, range=scene(n), **about) for n in range(3)]
    rangefeed.write("in.ts", frames, 0.001)
    app(["decode", "in.ts", "--out", "frames", "--format", f"{form},png"], standalone_mode=False)
    back = encode("frames")
    for before, after in zip(frames, back, strict=True):
        assert_close([after.range, after.sigma], [before.range, before.sigma])
        assert_close(after.transform, before.transform)
        for name in ("time_us", "kind", "security", "measured"):
            assert getattr(after, name) == getattr(before, name)


def save_png(name, image):
    source = ["-f", "rawvideo", "-pix_fmt", "gray16le", "-s", "8x6", "-i", "-"]
    subprocess.run([program("ffmpeg"), *source, name], input=image.tobytes(), check=True)


@pytest.mark.parametrize(
    ("name", "save"), [("a.npy", np.save), ("a.TIF", tifffile.imwrite), ("a.png", save_png)]
)
def test_a_depth_camera_s_image_takes_a_scale_and_its_zero_is_a_hole(name, save):
    save(name, MILLIMETRES)
    with pytest.raises(UserError, match="--scale"):
        encode(name)
    (back,) = encode(name, "--scale 0.001 --kind depth --sigma 0.05 --start 2026-01-01T01:00+01:00")
    assert_close([back.range, back.sigma], [METRES, METRES * 0 + 0.05])
    assert (back.kind, back.time_us) == ("depth", 1_767_225_600_000_000)


def test_a_stack_takes_its_times_from_the_file_or_from_the_options(capsys):
    stack, times = np.stack([METRES + n for n in range(3)]), [T0, T0 + 10, T0 + 500]
    np.savez("a.npz", range=stack, time_us=times)
    tifffile.imwrite("a.tif", stack, photometric="minisblack")
    assert [each.time_us for each in encode("a.npz")] == times
    assert [each.time_us for each in encode("a.npz", "--start 0")] == [0, 10, 500]
    assert [each.time_us - T0 for each in encode("a.npz", "--fps 4")] == [0, 250_000, 500_000]
    assert "give --" not in capsys.readouterr().err
    assert_close([each.range for each in encode("a.tif")], stack)
    assert "give --start" in capsys.readouterr().err


def test_numbered_files_go_in_counting_order_unless_the_user_orders_them():
    for number in (1, 2, 10):
        np.save(f"f{number}.npy", [[float(number)]])
    for inputs, order in {
        "f1.npy f10.npy f2.npy": [1, 2, 10],
        ".": [1, 2, 10],
        "f2.npy f1.npy": [2, 1],
    }.items():
        assert_close([each.range[0, 0] for each in encode(inputs)], order)


def test_a_tiff_s_no_data_value_is_a_hole():
    tifffile.imwrite("a.tif", np.float32([[-9999, 7]]), extratags=[(42113, "s", 0, "-9999", True)])
    assert_close(encode("a.tif")[0].range, [[np.nan, 7]])


@pytest.mark.parametrize(
    "table",
    [
        f"{HEADER}0,47,8,900,359,-90,0\n0.2,47.0001,8,910,1,-90,0\n",
        f"time_us;Lat;Lon;Alt (m);Yaw;Pitch;Roll\n{time_of(2)};47,0001;8;910;1;-90;0\n"
        f"{T0};47;8;900;359;-90;0\n",
    ],
    ids=["relative", "calendar"],
)
def test_a_pose_table_is_interpolated_and_a_frame_beyond_it_has_no_place(tmp_path, capsys, table):
    (tmp_path / "pose.csv").write_text(table)
    np.save("a.npy", np.full((4, 5, 5), 500.0))
    back = encode("a.npy", f"--pose pose.csv --fov 20 --kind depth --fps 10 --start {T0}")
    assert_close(back[1].ecef()[2, 2], geodesy.to_ecef(47.00005, 8.0, 405.0))
    top = back[1].locate(0, 2)
    assert top.latitude > 47.0005
    assert_close(top.longitude, 8, 1e-7)
    assert back[3].camera is None
    assert "has no pose" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("inputs", "options", "cause"),
    [
        ("good.npy line.npy", "", r"line.npy has the shape \(5,\)"),
        ("rgb.npy", "", "has the shape"),
        ("rgb.tif", "", "in colour"),
        ("cut.npy", "", "cannot read cut.npy"),
        ("cut.npz", "", "cannot read cut.npz"),
        ("cut.tif", "", "cannot read cut.tif"),
        ("cut.png", "", "cannot read cut.png"),
        ("pickled.npz", "", "cannot read"),
        ("other.npz", "", "no array named range, only a, b"),
        ("good.npy negative.npy", "", r"frame 1 \(negative.npy\): range is -1"),
        ("good.npy marked.npz", "", "only some of the files"),
        ("marked.npz marked.npz", "", "not after"),
        ("marked.npz", "--security UNCLASSIFIED", "is marked SECRET"),
        ("good.npy", "--fps nan", "--fps"),
        ("good.npy", "--start 1767225600", "--start"),
        ("good.npy", "--transform 1,2", "9 numbers"),
        ("good.npy", "--pose bad.csv --fov 30", "bad.csv, line 3: height is 'high'"),
        ("marked.npz", "--pose early.csv --fov 30", "run from"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, inputs, options, cause):
    arrays = {"good": METRES, "line": np.ones(5), "rgb": np.ones((9, 9, 3)), "negative": [[-1.0]]}
    for name, array in arrays.items():
        np.save(name, array)
    tifffile.imwrite("rgb.tif", np.ones((9, 9, 3), np.uint8))
    np.savez("other", a=METRES, b=METRES)
    np.savez("pickled", range=np.array([[None]]))
    np.savez("marked", range=METRES, security="SECRET", time_us=T0)
    for suffix in ("npy", "npz", "tif", "png"):
        (tmp_path / f"cut.{suffix}").write_bytes((tmp_path / "good.npy").read_bytes()[:200])
    (tmp_path / "bad.csv").write_text(f"{HEADER}0,47,8,9,0,0,0\n1,47,8,high,0,0,0\n")
    (tmp_path / "early.csv").write_text(f"{HEADER}1e9,47,8,9,0,0,0\n1.1e9,47,8,9,0,0,0\n")
    before = set(tmp_path.iterdir())
    with pytest.raises(UserError, match=cause):
        encode(inputs, options)
    assert set(tmp_path.iterdir()) == before


def test_standard_output_gets_a_stream_or_nothing():
    np.save("a.npy", METRES)
    np.save("b.npy", -METRES)
    assert_close(run(cli("encode", "a.npy", "-", text=False).stdout).frames[0].range, METRES)
    result = cli("encode", "a.npy", "b.npy", "-")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
