import struct

import pytest
from hypothesis import given

from rangefeed.codecs import eg0104, klv, st0102, st0601
from tests.support.fuzz import damaged
from tests.support.recordings import klv_packets

LATITUDE = bytes.fromhex("060E2B34 01010103 0701020102040200 08")
TIME = bytes.fromhex("060E2B34 01010101 0702010101050000 08 0000000000000007")
MARKING = st0102.Marking("SECRET", "US", object_countries="US")
VALUE = TIME + LATITUDE + struct.pack(">d", 38.5) + st0102.encode(MARKING)


def test_literal_bytes():
    assert eg0104.decode(VALUE) == eg0104.PredatorSet(7, {"sensor_latitude": 38.5}, MARKING)


def test_a_latitude_off_the_globe_is_a_fault_and_the_rest_is_kept():
    decoded = eg0104.decode(LATITUDE + struct.pack(">d", 91) + TIME)
    assert (decoded.time_us, decoded.values) == (7, {"sensor_latitude": None})
    assert len(decoded.faults) == 1


def test_names_are_those_of_st0601():
    names = {row.name for row in eg0104.FIELDS.values()}
    assert names - st0601.TAGS.keys() == {"angle_to_north", "obliquity", "image_roll"}


def test_real_flight_gives_its_300_positions():
    packets = klv_packets("recordings/aphill_klv_10s.ts", eg0104.KEY)
    sets = [eg0104.decode(klv.packet_value(packet)) for packet in packets]
    assert [found.faults for found in sets] == [()] * 300
    assert all(abs(found.values["sensor_latitude"] - 38.16) < 0.001 for found in sets)
    names = ("sensor_latitude", "sensor_longitude", "centre_latitude", "centre_longitude")
    expected = [38.15993, -77.356214, 38.185089, -77.358120]
    assert [sets[0].values[name] for name in names] == pytest.approx(expected, abs=1e-6)
    assert sets[0].values["sensor_msl"] == pytest.approx(1984.6, abs=1e-3)


@given(damaged(VALUE))
def test_never_raises(value):
    assert abs(eg0104.decode(value).values.get("sensor_latitude") or 0) <= 90


def test_an_incomplete_marking_is_a_fault():
    decoded = eg0104.decode(st0102.KEY + bytes.fromhex("05  01 01 04  05 09"))
    assert decoded.security.banner == "SECRET//MARKING INCOMPLETE"
    assert len(decoded.faults) == 1
