"""Tests `rangefeed.write` by reading its output back with rangefeed, FFmpeg and stanag4609."""

import dataclasses
import socket
import subprocess
import time
import weakref

import numpy as np
import pytest
from stanag4609 import st0601 as their_st0601
from stanag4609 import st1002 as their_st1002
from stanag4609.klv.stream import KLVStreamParser

import rangefeed
from rangefeed import RangeFrame
from rangefeed.codecs import st0601, st1002, st1107
from rangefeed.geometry import geodesy
from rangefeed.geometry.distortion import Distortion
from tests.support.corpus import RANGE_STREAMS, answers
from tests.support.needs import corpus, program
from tests.support.streams import T0, run, scene, time_of

NADIR = (47.0, 8.0, 900.0, 30.0, -90.0, 0.0)


def frame(index=0, **fields):
    return RangeFrame(**{"time_us": time_of(index), "range": scene(index)} | fields)


@pytest.fixture
def again(tmp_path):
    def write_and_read(frames, *arguments, name="out.ts", **options):
        count = rangefeed.write(tmp_path / name, frames, *arguments, **options)
        back = list(rangefeed.read(tmp_path / name))
        assert len(back) == count
        return back

    return write_and_read


def assert_close(got, expected, tolerance):
    np.testing.assert_allclose(got, expected, atol=tolerance, rtol=0)


def ffmpeg(source, *output):
    command = [program("ffmpeg"), "-v", "error", "-i", source, "-map", "0", "-c", "copy", *output]
    result = subprocess.run(command, capture_output=True, check=False, stdin=subprocess.DEVNULL)
    assert (result.returncode, result.stderr) == (0, b"")
    return result.stdout


@pytest.mark.parametrize("name", ["ouster.ts", "autzen.ts"])
@pytest.mark.parametrize(("precision", "set_per_strip"), [(0.01, False), (0.001, True)])
def test_real_lidar_survives_write_ffmpeg_and_read(tmp_path, name, precision, set_per_strip):
    right = answers(name, "real")
    pairs = zip(right["time_us"], right["range"], strict=True)
    frames = [RangeFrame(time_us=time_us, range=ranges) for time_us, ranges in pairs]
    rangefeed.write(tmp_path / "ours.ts", frames, precision, set_per_strip=set_per_strip)
    ffmpeg(tmp_path / "ours.ts", tmp_path / "theirs.ts")
    back = list(rangefeed.read(tmp_path / "theirs.ts"))
    assert [each.time_us for each in back] == right["time_us"].tolist()
    assert_close([each.range for each in back], right["range"], precision)


@pytest.mark.parametrize(("shape", "count"), [((1, 1), 1), ((300, 400), 3)])
def test_ffmpeg_demuxes_the_very_sets_however_small_or_large(tmp_path, shape, count):
    noise = np.random.default_rng(0).uniform(10, 90, shape)
    frames = [frame(index, range=noise, security="UNCLASSIFIED") for index in range(count)]
    for name in ("out.ts", "out.klv"):
        rangefeed.write(tmp_path / name, frames)
    assert ffmpeg(tmp_path / "out.ts", "-f", "data", "-") == (tmp_path / "out.klv").read_bytes()


@pytest.mark.parametrize("planar_fit", [True, False])
def test_stanag4609_reads_inner_lengths_and_the_pose(tmp_path, planar_fit):
    sent = frame(sigma=scene(0) / 1000, transform=np.diag([3, 2, 1]), kind="depth", measured=False)
    camera = {"pose": lambda _: NADIR, "fov": 30, "video_size": (72, 64)}
    rangefeed.write(tmp_path / "a.klv", sent, inner_lengths=True, planar_fit=planar_fit, **camera)
    packets = {p.key: p for p in KLVStreamParser().feed((tmp_path / "a.klv").read_bytes())}
    found = their_st1002.decode_range_image_local_set(packets[st1002.KEY])

    def image(strips):
        values = [v if isinstance(v, float) else np.nan for strip in strips for v in strip]
        return np.reshape(values, sent.range.shape)

    ranges = (
        their_st1002.reverse_range_plane(s.range_values, s.plane or (0, 0, 0))
        for s in found.sections
    )
    assert_close(image(ranges), sent.range, 0.01)
    assert_close(image(s.uncertainty.elements for s in found.sections), sent.sigma, 0.01)
    assert (found.transformation.a, found.transformation.e) == (-2, -1)
    assert found.enumerations.to_byte() == 0b0_001_000 | planar_fit
    pose = their_st0601.decode_uas_local_set(packets[st0601.KEY])
    assert_close([pose.value(tag) for tag in (13, 14, 104, 18, 19, 20)], NADIR, 1e-4)


@pytest.mark.parametrize("name", RANGE_STREAMS[2:7])
def test_other_encoders_frames_survive(again, name):
    frames = list(rangefeed.read(corpus("range") / name))
    for before, after in zip(frames, again(frames, name="out.klv"), strict=True):
        assert (after.time_us, after.kind) == (before.time_us, before.kind)
        assert_close([after.range, after.sigma], [before.range, before.sigma], 0.01)


RAMP = np.arange(1, 61).reshape(6, 10)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (RAMP.astype(np.uint16), RAMP),
        (RAMP.astype(">f2"), RAMP),
        (RAMP.T[::-2] / 7, RAMP.T[::-2] / 7),
        (RAMP.tolist(), RAMP),
        (np.ma.masked_less(RAMP - 9, 1), np.where(RAMP > 9, RAMP - 9, np.nan)),
        (np.array([[np.inf, 0, -np.inf]]), [[np.nan, 0, np.nan]]),
        (np.full((3, 3), np.nan), np.full((3, 3), np.nan)),
    ],
)
def test_any_numeric_array_is_accepted_and_left_unchanged(again, given, expected):
    untouched = np.array(given)
    (back,) = again([RangeFrame(time_us=np.int64(T0), range=given)])
    assert_close(back.range, expected, 0.01)
    np.testing.assert_array_equal(np.array(given), untouched)
    assert (back.time_us, back.sigma, back.security, back.camera) == (T0, None, None, None)


@pytest.mark.parametrize("precision", [1, 0.25, 2**-10])
def test_rounding_is_within_the_precision_and_has_no_bias(again, precision):
    ranges = np.random.default_rng(1).uniform(100, 131, (64, 64))
    (back,) = again([frame(range=ranges)], precision)
    errors = back.range - ranges
    assert np.abs(errors).max() < 0.7 * precision
    assert abs(errors.mean()) < 0.1 * errors.std()


@pytest.mark.parametrize("name", ["flight-perspective.ts", "flight-depth.ts"])
def test_a_flight_keeps_its_place_without_its_video(again, name):
    frames = list(rangefeed.read(corpus("geo") / name))
    back = again(frames)
    assert_close([each.ecef() for each in back], answers(name, "geo")["ecef"], 0.02)
    assert_close([each.transform for each in back], [each.transform for each in frames], 1e-9)
    assert not any(each.warnings for each in back)


@pytest.fixture
def located(again):
    frames = [frame(index, range=np.full((24, 32), 500)) for index in range(3)]
    return again(frames, pose=lambda _: NADIR, fov=(60, 45), name="located.klv")


def test_a_plain_camera_goes_in_st0601_alone(located, again, tmp_path):
    assert st1107.KEY not in (tmp_path / "located.klv").read_bytes()
    middle = located[0].ecef()[11:13, 15:17].mean(axis=(0, 1))
    assert_close(middle, geodesy.to_ecef(47.0, 8.0, 400.0), 0.2)
    assert_close([each.ecef() for each in again(located)], [each.ecef() for each in located], 0.01)


def test_a_calibrated_lens_survives(located, again):
    first, seen = located[0], located[0].camera
    lens = Distortion((0, 0.05, 0.01, 0), (1e-3, -2e-3, 0.1), (1e-3, 0))
    interior = dataclasses.replace(seen.camera.interior, principal=(11, 17.5), distortion=lens)
    seen = dataclasses.replace(seen, camera=dataclasses.replace(seen.camera, interior=interior))
    calibrated = dataclasses.replace(first, camera=seen)
    assert_close(again([calibrated])[0].ecef(), calibrated.ecef(), 0.01)


@pytest.mark.parametrize("index", [0, 1, 2])
@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"warnings": ("position_jump",)}, "position_jump"),
        ({"range": np.full((12, 16), 500)}, "size or transform"),
    ],
)
def test_a_doubtful_camera_is_not_written(located, again, caplog, change, said, index):
    located[index] = dataclasses.replace(located[index], **change)
    assert [each.camera is None for each in again(located)] == [n == index for n in range(3)]
    assert said in caplog.text


def test_a_frame_without_a_pose_borrows_none_through_st1107(again):
    frames = [frame(index, transform=np.eye(3)) for index in range(5)]
    poses = {time_of(1): NADIR, time_of(3): NADIR}
    back = again(frames, pose=poses.get, fov=30, video_size=(24, 32))
    assert [each.time_us for each in back if each.camera] == list(poses)


@pytest.mark.parametrize(
    "banner",
    [
        "UNCLASSIFIED//SIMULATED",
        "TOP SECRET//SI/TK//ORCON//REL TO USA, GBR",
        "SECRET//NOFORN",
        "SECRET//NOFORN//MARKING INCOMPLETE",
    ],
)
def test_a_marking_survives(again, caplog, banner):
    assert again([frame(security=banner)], country="usa")[0].security == banner
    assert not caplog.text
    assert again([frame(security=banner)])[0].security == banner
    assert "no classifying country" in caplog.text


def test_a_marking_never_inherits_the_rel_to_of_the_one_before(again):
    banners = ["SECRET//REL TO USA, GBR", "SECRET"]
    frames = [frame(100 * n, security=banner) for n, banner in enumerate(banners)]
    with pytest.raises(ValueError, match="country"):
        again(frames)
    assert again(frames, country="US")[1].security == "SECRET"


@pytest.mark.parametrize(
    ("fields", "options", "cause"),
    [
        ({"range": np.ones(5)}, {}, r"frame 1: range has the shape \(5,\)"),
        ({"range": np.ones((0, 5))}, {}, "shape"),
        ({"range": [[1, 2], [3]]}, {}, "different lengths"),
        ({"range": np.ones((2, 2), complex)}, {}, "complex"),
        ({"range": [[5, -1]]}, {}, r"-1 at \[0, 1\]"),
        ({"range": [[3e38]]}, {}, "a hole is NaN"),
        ({"sigma": np.ones((2, 2))}, {}, "sigma has the shape"),
        ({"sigma": -0.001}, {}, "sigma is -0.001"),
        ({"time_us": T0}, {}, "not after"),
        ({"time_us": -1}, {}, "microseconds"),
        ({"time_us": 1.7e9 + 0.5}, {}, "microseconds"),
        ({"time_us": T0 * 1000}, {}, "microseconds"),
        ({"time_us": float("nan")}, {}, "microseconds"),
        ({"kind": "z"}, {}, "kind"),
        ({"transform": np.eye(2)}, {}, "3 × 3"),
        ({"transform": np.ones((3, 3))}, {}, "singular"),
        ({"security": "CLASSIFICATION UNKNOWN//MARKING INCOMPLETE"}, {}, "must begin with"),
        ({"security": "SECRET//A\nB"}, {}, "cannot be written"),
        ({}, {"precision": 0}, "precision"),
        ({}, {"precision": float("nan")}, "precision"),
        ({}, {"strips": 25}, "24 rows"),
        ({}, {"inner_lengths": True, "set_per_strip": True}, "stanag4609"),
        ({}, {"pose": lambda _: NADIR}, "needs fov"),
        ({}, {"pose": lambda _: (91, *NADIR[1:]), "fov": 30}, "latitude"),
        ({}, {"pose": lambda _: (47, 8, 5e5, 0, 0, 0), "fov": 30}, "height"),
        ({"transform": np.eye(3)}, {"pose": lambda _: NADIR, "fov": 30}, "video_size"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_old_file(tmp_path, fields, options, cause):
    (path := tmp_path / "out.ts").write_text("old")
    with pytest.raises(ValueError, match=cause):
        rangefeed.write(path, iter([frame(0), frame(1, **fields)]), **options)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_no_frames_or_a_bad_path_is_refused_and_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="no frames"):
        rangefeed.write(tmp_path / "a.ts", [])
    with pytest.raises(ValueError, match=r"\.ts or \.klv"):
        rangefeed.write(tmp_path / "a.mp4", frame())
    with pytest.raises(FileNotFoundError, match="cannot write"):
        rangefeed.write(tmp_path / "absent" / "a.ts", frame())
    assert not list(tmp_path.iterdir())


def test_a_file_can_be_rewritten_from_itself_and_is_kept(tmp_path, caplog):
    rangefeed.write(path := tmp_path / "a.ts", [frame(0), frame(1)])
    old = path.read_bytes()
    assert rangefeed.write(path, rangefeed.read(path), 1.0) == 2
    assert (tmp_path / "a.ts.old-1").read_bytes() == old != path.read_bytes()
    assert "a.ts.old-1" in caplog.text


def test_a_generator_is_not_buffered_and_ctrl_c_keeps_its_frames(tmp_path):
    def camera():
        made = []
        for index in range(20):
            ranges = scene(index)
            made.append(weakref.ref(ranges))
            assert sum(each() is not None for each in made) <= 2
            yield frame(index, range=ranges)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rangefeed.write(tmp_path / "a.ts", camera())
    assert len(list(rangefeed.read(tmp_path / "a.ts"))) == 20


def test_live_frames_are_all_checked_first_and_then_paced():
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{udp.getsockname()[1]}"
        with pytest.raises(ValueError, match="not after"):
            rangefeed.write(url, [frame(7), frame(7)])
        began = time.monotonic()
        rangefeed.write(url, map(frame, range(3)))
        assert time.monotonic() - began >= 0.19
        udp.setblocking(False)
        datagrams = []
        with pytest.raises(BlockingIOError):
            while True:
                datagrams.append(udp.recv(2000))
    assert [each.time_us for each in run(datagrams).frames] == [time_of(n) for n in range(3)]


def test_ignored_url_options_are_logged(caplog):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        rangefeed.write(f"udp://127.0.0.1:{udp.getsockname()[1]}?fifo_size=9", frame(0))
    assert "ignored: fifo_size" in caplog.text
