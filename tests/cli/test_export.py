"""Each exported file is reopened with the reader that its users have."""

import json

import cv2
import laspy
import numpy as np
import pytest
import rasterio
import shapely
from plyfile import PlyData
from pyproj import Transformer

from rangefeed.geometry import geodesy
from rangefeed.simulator import terrain
from tests.support.corpus import answers, assert_right
from tests.support.needs import corpus
from tests.support.peers import cli
from tests.support.streams import flight

MARKING = "UNCLASSIFIED//SIMULATED"


@pytest.mark.parametrize("name", ["flight-perspective.ts", "flight-depth.ts"])
def test_corpus_flights_land_on_their_ground_points(tmp_path, name):
    result = cli("decode", corpus("geo") / name, "--out", tmp_path, "--geolocate")
    lines = [
        line for line in map(json.loads, result.stdout.splitlines()) if line["type"] == "frame"
    ]
    frames = [{**line, **np.load(tmp_path / f"{line['time_us']}.npz")} for line in lines]
    assert_right(name, frames, "geo")
    expected = answers(name, "geo")
    for frame, ecef in zip(frames, expected["ecef"], strict=True):
        np.testing.assert_allclose(frame["ecef"], ecef, atol=0.01, rtol=0)
        np.testing.assert_allclose(
            frame["parent_pixel"], expected["parent_pixel"], atol=0.001, rtol=0
        )
        assert (frame["video"]["offset_us"], frame["video"]["time_from"]) == (0, "st0604")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    cli("simulate", folder / "a.ts", "--seconds", 3, "--fps", 1, "--size", "96x128")
    result = cli(
        "decode",
        folder / "a.ts",
        "--out",
        folder,
        "--geolocate",
        "--format",
        "npz,tiff,png,las,laz",
        "--format",
        "ply,dsm,geojson",
    )
    assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture
def first(out):
    path = min(out.glob("*.npz"))
    arrays = dict(np.load(path))
    return path, arrays, np.isfinite(arrays["range"])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_tiff_and_png(first):
    path, arrays, _ = first
    for suffix, name in ((".tif", "range"), (".sigma.tif", "sigma")):
        with rasterio.open(path.with_suffix(suffix)) as tiff:
            np.testing.assert_array_equal(tiff.read(1), arrays[name], strict=True)
            assert np.isnan(tiff.nodata) and MARKING in tiff.tags()["TIFFTAG_IMAGEDESCRIPTION"]
    assert cv2.imread(str(path.with_suffix(".png"))).shape[1] == 256


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_las_with_its_crs(first, suffix):
    path, arrays, valid = first
    las = laspy.read(path.with_suffix(suffix))
    assert (las.header.parse_crs().to_epsg(), las.header.are_points_compressed) == (
        32632,
        suffix == ".laz",
    )
    longitude, latitude = Transformer.from_crs(32632, 4326, always_xy=True).transform(
        np.array(las.x), np.array(las.y)
    )
    np.testing.assert_allclose(
        geodesy.to_ecef(latitude, longitude, np.array(las.z)),
        arrays["ecef"][valid],
        atol=0.002,
        rtol=0,
    )
    np.testing.assert_array_equal(las.range_sigma, arrays["sigma"][valid])
    assert las.header.vlrs.get_by_id("rangefeed")[0].record_data == MARKING.encode()


def test_ply(first):
    path, arrays, valid = first
    ply = PlyData.read(path.with_suffix(".ply"))
    latitude, longitude = map(float, ply.comments[1].split()[2::2])
    local = np.column_stack([ply["vertex"][axis] for axis in "xyz"])
    ecef = local @ geodesy.enu_to_ecef(latitude, longitude).T + geodesy.to_ecef(
        latitude, longitude, 0
    )
    np.testing.assert_allclose(ecef, arrays["ecef"][valid], atol=0.001, rtol=0)


def test_the_surface_model_has_the_roofs_where_they_are(out):
    building = terrain.BUILDINGS[11]
    middle = [
        (building.west + building.east) / 2,
        (building.south + building.north) / 2,
        building.roof,
    ]
    latitude, longitude, height = geodesy.to_geodetic(terrain.to_ecef(np.array(middle)))
    with rasterio.open(out / "surface.tif") as surface:
        place = Transformer.from_crs(4326, surface.crs.to_epsg(), always_xy=True).transform(
            longitude, latitude
        )
        assert next(surface.sample([place]))[0] == pytest.approx(height, abs=0.02)


def test_geojson(out):
    text = (out / "flight.geojson").read_text()
    kinds = [feature["properties"]["kind"] for feature in json.loads(text)["features"]]
    assert sorted(kinds) == ["footprint"] * 3 + ["point"] * 3 + ["track"]
    shapes = shapely.from_geojson(text).geoms
    footprint, point, track = (shapes[kinds.index(k)] for k in ("footprint", "point", "track"))
    assert footprint.is_valid and footprint.exterior.is_ccw and footprint.contains(point)
    assert (len(track.coords), track.has_z) == (3, True)


def test_frames_without_a_pose_are_written_and_the_reason_is_told(tmp_path):
    result = cli(
        "decode",
        "-",
        "--out",
        tmp_path,
        "--geolocate",
        "--format",
        "npz,las,dsm",
        input=flight(1)[0],
    )
    assert (result.returncode, [list(np.load(path)) for path in tmp_path.iterdir()]) == (
        0,
        [["range", "sigma"]],
    )
    assert b"no_geolocation x1" in result.stderr
