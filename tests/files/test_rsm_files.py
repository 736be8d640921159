import sys

import numpy as np
import pytest

from rangefeed.codecs import rsm
from rangefeed.config.errors import UserError
from rangefeed.files.rsm_files import read_rsm
from rangefeed.geometry.ground_systems import Geodetic, LocalFrame
from rangefeed.simulator.nitf import nitf_bytes, write_rsm
from tests.support.scanners import SITE, airborne, ground

DATE_LINE = LocalFrame.east_north_up(-17.0, 180.0, 50.0)
WEST = LocalFrame.east_north_up(35.0, -117.0, 700.0)


def identification(edition="a"):
    domain = np.array(list(np.ndindex(2, 2, 2)), float)
    fields = ("R", np.zeros(3), np.eye(3), domain, None, (100, 0), (119, 9))
    return "RSMIDA", rsm.encode_identification(rsm.Identification(edition, *fields))


def section(row, value):
    points = np.full((2, 2, 2, 2), float(value))
    grid = rsm.SectionGrid("a", (row, 1), None, np.zeros(3), np.ones(3), points)
    return "RSMGGA", rsm.encode_grid(grid)


def index():
    polynomial = np.zeros((2, 10))
    polynomial[0, :2] = 95, 30
    return "RSMGIA", rsm.encode_index(rsm.SectionIndex("a", polynomial, (2, 1), (10, 10)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.ntf"


@pytest.mark.parametrize(
    ("site", "system"), [(SITE, SITE), (WEST, Geodetic()), (DATE_LINE, Geodetic(0.0))], ids="RGH"
)
def test_each_ground_system_stands_in_for_the_scanner(path, site, system):
    scanner, points = airborne(site, tilt_deg=2.0), ground(100, 20, site=site)
    cover = system.from_ecef(ground(110, 25, site=site))
    write_rsm(path, scanner, (1000, 1000), cover.min(axis=0), cover.max(axis=0), system)
    sensor, pixels = read_rsm(path), scanner.ground_to_image(points)
    assert sensor.shape == (1000, 1000)
    assert np.abs(sensor.ground_to_image(points) - pixels).max() < 0.01
    assert np.abs(sensor.partials(points) - scanner.partials(points)).max() < 0.01
    origins, directions = sensor.image_to_ray(pixels)
    assert np.abs(directions - scanner.image_to_ray(pixels)[1]).max() < 1e-3
    assert np.abs(np.cross(points - origins, directions)).max() < 0.02
    assert (((points - origins) * directions).sum(axis=1) > 0).all()
    outside = site.to_ecef(np.array([[130.0, 0, 0], [0, 0, 40], [np.nan, 0, 0]]))
    assert np.isnan(sensor.ground_to_image(outside)).all()
    assert np.isnan(sensor.image_to_ray(np.array([[-900.0, 0]]))).all()


def test_sections_are_counted_from_the_image_domain_and_clamped(path):
    path.write_bytes(
        nitf_bytes((9, 9), [section(2, 22), index(), identification(), section(1, 11)])
    )
    points = np.array([[x, 0.5, 0.5] for x in (0.0, 0.49, 0.51, 1.0)])
    assert read_rsm(path).ground_to_image(points)[:, 0] == pytest.approx([11, 11, 22, 22])


def test_a_chip_is_read_with_a_warning(path, caplog):
    path.write_bytes(
        nitf_bytes((9, 9), [identification(), section(1, 7), ("ICHIPB", b"0100001.000000000")])
    )
    assert read_rsm(path).ground_to_image(np.full(3, 0.5)) == pytest.approx([7, 7])
    assert "full image" in caplog.text


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([], "no RSM grid"),
        ([identification(), ("RSMPCA", b"x")], "is a polynomial"),
        ([identification(), section(1, 0), ("RSMPCA", b"x")], "only corrects a polynomial"),
        ([identification(), section(1, 0), ("RSMAPB", b"x")], "adjusted"),
        ([section(1, 0)], "one RSMIDA"),
        ([identification("b"), section(1, 0)], "editions"),
        ([identification(), index(), section(1, 0)], "2 × 1 sections"),
        ([identification(), section(1, 0), section(2, 0)], "1 × 1 sections"),
        ([identification(), ("RSMGGA", b"x")], "ends before"),
    ],
)
def test_refuses_a_model_that_it_would_get_wrong(path, records, message):
    path.write_bytes(nitf_bytes((9, 9), records))
    with pytest.raises(UserError, match=message):
        read_rsm(path)


def test_refuses_what_is_not_a_whole_nitf_file(path, caplog):
    with pytest.raises(UserError, match="cannot read"):
        read_rsm(path)
    data = nitf_bytes((9, 9), [identification(), section(1, 0)])
    for size in range(0, len(data) - 20, 199):
        path.write_bytes(data[:size])
        with pytest.raises(UserError, match=r"not a NITF|cut short|ends before"):
            read_rsm(path)
    assert not caplog.records


def test_says_how_to_get_the_reader(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jbpy", None)
    with pytest.raises(UserError, match=r"nitf extra"):
        read_rsm(path)
