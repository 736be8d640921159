import jbpy
import numpy as np

from rangefeed.files.rsm_files import read_rsm
from rangefeed.simulator.nitf import write_rsm
from tests.support.scanners import SITE, airborne, ground


def test_a_large_grid_becomes_sections_in_a_valid_file(tmp_path, caplog):
    scanner, path = airborne(), tmp_path / "strip.ntf"
    error = write_rsm(path, scanner, (1000, 1000), [-160, -160, -20], [160, 160, 20], SITE, 0.002)
    with caplog.at_level("WARNING", "jbpy"), path.open("rb") as file:
        nitf = jbpy.Jbp().load(file)
    assert not caplog.records
    assert nitf["FileHeader"]["FL"].value == nitf.get_size() == path.stat().st_size
    assert len(nitf["DataExtensionSegments"][0]["DESDATA"]) > 0

    sensor, points = read_rsm(path), ground(160, 20, 20000)
    pixels = scanner.ground_to_image(points)
    assert len(sensor.grids) > 1
    assert np.abs(sensor.ground_to_image(points) - pixels).max() < error < 0.004
    origins, directions = sensor.image_to_ray(pixels[:500])
    assert np.abs(np.cross(points[:500] - origins, directions)).max() < 0.02
