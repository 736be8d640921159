"""Map coordinates, the surface model and the merged cloud, against PROJ and the true terrain."""

import datetime
import io
from dataclasses import replace

import laspy
import numpy as np
import pytest
import rasterio
from pyproj import CRS, Transformer

from rangefeed.config.errors import UserError
from rangefeed.files.export import clouds, map_grid
from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.files.export.exporter import Exporter
from rangefeed.files.export.map_grid import MapGrid, MapOptions
from rangefeed.files.export.merged_cloud import MergedCloud
from rangefeed.files.export.surface import Surface
from rangefeed.geometry import geodesy, geoid
from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.simulator import terrain
from tests.support.exports import located_frames

GRID = MapGrid(terrain.ORIGIN_ECEF, MapOptions())


@pytest.fixture(scope="module")
def frames():
    return located_frames(3, (192, 256), frame_rate=0.2)


def export(folder, frames, formats, cell_m=None, choice=None):
    with Exporter(folder, formats, False, cell_m, choice) as exporter:
        for frame in frames:
            exporter.add_frame(frame, [])
    return "\n".join(exporter.notices())


@pytest.mark.parametrize("reach_m", [1, 500, 20_000, 300_000])
@pytest.mark.parametrize(
    ("place", "epsg"),
    [((46.8, 7.4), None), ((-33, 151), 8857), ((89.999, 0), None), ((-17, 179.999), 4326)],
)
def test_the_fit_is_within_a_millimetre_of_proj(place, epsg, reach_m):
    frame = LocalFrame.east_north_up(*place, 0)
    grid = MapGrid(frame.origin, MapOptions(epsg, is_sea_level=True))
    local = np.random.default_rng(1).uniform(-1, 1, (3, 20_000)) * [[reach_m], [reach_m], [300]]
    local = np.float32(local[:, local[0].argsort()])
    ecef = frame.to_ecef(np.float64(local.T))
    exact = Transformer.from_crs(4978, CRS(grid.epsg).to_3d(), always_xy=True).transform(*ecef.T)
    errors = np.abs(map_grid.project_local(local, frame, grid) - exact)
    assert (errors[:2].max(axis=1) * grid.metres_per_unit[:2]).max() < 0.001
    sea = [geoid.undulation(*point[:2]) for point in geodesy.to_geodetic(ecef[::20])]
    np.testing.assert_allclose(errors[2, ::20], np.abs(sea), atol=0.001, rtol=0)


def test_a_usual_frame_takes_one_fit(monkeypatch):
    asked, exact = [], GRID.project
    monkeypatch.setattr(GRID, "project", lambda ecef: asked.append(len(ecef)) or exact(ecef))
    local = np.random.default_rng(1).uniform(-3000, 3000, (3, 20_000)).astype(np.float32)
    map_grid.project_local(local, LocalFrame.east_north_up(*terrain.ORIGIN), GRID)
    assert asked == [64 + 125]


@pytest.mark.parametrize(
    ("crs", "is_sea_level"),
    [(None, False), (None, True), ("EPSG:4326", True), ("2056", False), ("EPSG:32631+5773", True)],
)
def test_the_cloud_and_the_surface_lie_on_the_true_terrain(tmp_path, frames, crs, is_sea_level):
    export(tmp_path, frames, ["dsm", "cloud"], choice=MapOptions.parse(crs, is_sea_level))
    las = laspy.read(tmp_path / "cloud.laz")
    with rasterio.open(tmp_path / "surface.tif") as tiff:
        stated = CRS(tiff.crs.to_wkt())
        rows, columns = rasterio.transform.rowcol(tiff.transform, las.x, las.y)
        surface = tiff.read(1)[rows, columns]
    for found in stated, las.header.parse_crs():
        assert [part.to_epsg() for part in found.sub_crs_list[1:]] == [5773] * is_sea_level
    to_degrees = Transformer.from_crs(stated.to_2d(), 4326, always_xy=True)
    longitude, latitude = to_degrees.transform(np.array(las.x), np.array(las.y))
    height = np.array(las.z) + is_sea_level * geoid.undulations(latitude, longitude)
    east, north, up = terrain.to_local(geodesy.to_ecef(latitude, longitude, height)).T
    is_open = np.ones(len(up), bool)
    for west_wall, south_wall, east_wall, north_wall, roof in terrain.BUILDINGS:
        inside = np.min(
            [east - west_wall, east_wall - east, north - south_wall, north_wall - north], 0
        )
        is_open &= inside < -4
        np.testing.assert_allclose(up[inside > 0.05], roof, atol=0.02)
    assert np.abs(up - terrain.ground_height(east, north))[is_open].max() < 0.02
    assert is_open.sum() > 10_000
    assert np.nanpercentile(np.abs(surface - las.z)[is_open], 99) < 0.3  # the slope across a cell


def test_the_default_cell_follows_the_pixels(tmp_path, frames):
    assert export(tmp_path, frames[:1], ["dsm"]) == ""
    with rasterio.open(tmp_path / "surface.tif") as tiff:
        assert tiff.res == (2, 2)  # the pixels are 1.3 by 1.7 m


def test_the_cloud_has_one_point_for_each_cube_that_was_seen(tmp_path, frames):
    export(tmp_path, frames, ["las", "cloud"], cell_m=5)
    merged, first_seen = laspy.read(tmp_path / "cloud.laz"), {}
    for las in map(laspy.read, sorted(tmp_path.glob("*.las"), reverse=True)):
        first_seen |= dict.fromkeys(map(tuple, las.xyz // 5), las.gps_time[0])
    kept = dict(zip(map(tuple, merged.xyz // 5), merged.gps_time, strict=True))
    # Rounding to the millimetre puts a few points over a cube's edge.
    assert len(kept.items() & first_seen.items()) > 0.995 * max(len(first_seen), len(merged))
    assert len(set(merged.gps_time)) == 3
    assert merged.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD


def test_gps_time():
    # GPS week 2048 began on 2019-04-06 at 23:59:42 UTC, when UTC was 37 s behind TAI.
    utc = datetime.datetime(2019, 4, 6, 23, 59, 42, tzinfo=datetime.UTC)
    time_us = (int(utc.timestamp()) + 37) * 10**6 - 8_000_082
    assert clouds.records(np.zeros((3, 1)), None, time_us)["gps_time"] == 2048 * 604_800 - 1e9


def test_a_full_table_of_cubes_loses_no_point():
    merged, file = MergedCloud(GRID, 1.0, io.BytesIO(), slots=16), io.BytesIO()
    points = np.array([np.arange(100) * 50_000.0, np.full(100, -7.0), np.zeros(100)])
    merged.add(points, None, 0)
    merged.write(file, FileAnnotations())
    assert merged.may_have_duplicates
    np.testing.assert_allclose(laspy.read(file.getvalue()).xyz, points.T, atol=0.01)


def test_a_surface_that_outgrows_its_memory_gets_coarser_and_keeps_its_peaks(tmp_path):
    surface = Surface(GRID, 1.0, max_cells=2**19)
    peaks = [(500_001.5, 99.5, 7), (503_000.5, -2900.5, 9)]
    for peak in peaks:
        surface.add(np.array([peak, (*peak[:2], -5)]).T)
    with (tmp_path / "surface.tif").open("wb") as file:
        surface.write(file, {})
    with rasterio.open(tmp_path / "surface.tif") as tiff:
        assert tiff.res == (8, 8)
        assert [value[0] for value in tiff.sample([peak[:2] for peak in peaks])] == [7, 9]


def test_each_departure_from_the_request_gets_a_notice(tmp_path, frames):
    ranges = frames[0].image.range.copy()
    ranges[0, :2] = 1e30
    frame = replace(frames[0], image=replace(frames[0].image, range=ranges))
    notices = export(tmp_path, [frame], ["dsm"], 0.001, MapOptions(23031))
    for words in "enlarged from 0.001 m", "2 points are left out", "outside the area", "good to":
        assert words in notices


def test_a_frame_of_holes_makes_an_empty_file_and_no_surface(tmp_path, frames):
    image = replace(frames[0].image, range=frames[0].image.range * np.nan)
    export(tmp_path, [replace(frames[0], image=image)], ["laz", "dsm", "cloud"])
    assert [len(laspy.read(path)) for path in tmp_path.iterdir()] == [0]


@pytest.mark.parametrize("crs", ["utm", "4978", "EPSG:2056+5728", "+proj=tmerc +lon_0=7.123"])
def test_a_crs_that_cannot_be_written_is_refused(crs):
    with pytest.raises(UserError, match="--crs"):
        MapOptions.parse(crs, False)
