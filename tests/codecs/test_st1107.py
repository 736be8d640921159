import pytest
from hypothesis import given

from rangefeed.codecs import klv, st1107, st1202
from rangefeed.codecs.st1010 import Covariance
from tests.support.fuzz import local_sets


@pytest.mark.parametrize(
    ("item", "name", "value"),
    [
        ("01 03 0A0B00", "ecef_x", -831506944.0),
        ("04 03 0A0B00", "velocity_x", -19858.0),
        ("07 02 4200", "azimuth", 1.03125 * 180),
        ("08 02 4200", "pitch", 0.03125 * 180),
        ("0D 02 4400", "boresight_offset_x", 244),
        ("10 01 70", "boresight_angle_x", 0.1875 * 180),
        ("13 02 3000", "principal_y", -1),
        ("15 01 20", "focal_length", 4096),
        ("17 04 40000000", "radial_1", 2),
        ("22 02 02D0", "rows", 720),
        ("24 01 40", "pixel_width", 0.0626),
        ("2F 02 0100", "focal_length_extended", 1024),
        ("07 01 D0", "azimuth", None),
    ],
)
def test_literal_items_have_the_values_that_kwiver_gives(item, name, value):
    assert st1107.decode(bytes.fromhex(item)).values == {name: pytest.approx(value)}


def test_round_trip():
    values = {
        "ecef_x": 4e6 + 0.123,
        "ecef_y": -3e6,
        "azimuth": 271.5,
        "pitch": -40,
        "radial_2": 1e-9,
    }
    covariance = Covariance((2, 1), (1.0, 2.0), (0.25,))
    chip = st1202.Transformation((0.5, 0, 3, 0, 0.5, 4, 0, 0), st1202.TransformationType.CHIPPING)
    extra = klv.encode_item(st1107.TRANSFORMATION_TAG, st1202.encode(chip))
    packet = st1107.encode({"time_us": 77, **values}, extra, covariance)
    assert st1107.checksum_ok(packet)
    assert not st1107.checksum_ok(packet[:30] + bytes([packet[30] ^ 4]) + packet[31:])
    decoded = st1107.decode(klv.packet_value(packet))
    assert decoded.values == pytest.approx({"version": 4, **values}, abs=1e-4)
    assert (decoded.time_us, decoded.faults) == (77, ())
    assert (decoded.covariances, decoded.transformations) == ((covariance,), (chip,))


def test_a_bad_tag_voids_only_itself():
    decoded = st1107.decode(bytes.fromhex("17 03 000000  22 02 02D0  23 05"))
    assert decoded.values == {"radial_1": None, "rows": 720}
    assert len(decoded.faults) == 2


@given(local_sets(48))
def test_never_raises(value):
    assert st1107.decode(value).values.keys() <= st1107.TAGS.keys()
