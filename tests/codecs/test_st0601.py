import base64
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stanag4609 import st0601 as oracle

from rangefeed.codecs import fields, klv, st0102, st0601, st1010
from rangefeed.codecs.faults import Reason
from rangefeed.codecs.limits import Limits
from tests.support.needs import corpus
from tests.support.recordings import klv_packets, kwiver_decoding

TIME = 1_700_000_000_000_000


def decode_packet(packet):
    assert st0601.checksum_ok(packet)
    return st0601.decode(klv.packet_value(packet))


@pytest.mark.parametrize(
    ("item", "name", "value"),
    [
        ("05 02 71C2", "platform_heading", 159.974365),
        ("06 02 FD3D", "platform_pitch", -0.431532),
        ("0D 04 5595B66D", "sensor_latitude", 60.176823),
        ("0F 02 C221", "sensor_msl", 14190.719463),
        ("68 03 2F921E", "sensor_hae_extended", 23456.234375),
        ("8108 01 1E", "leap_seconds", 30),
        ("04 03 414631", "tail_number", "AF1"),
        ("06 02 8000", "platform_pitch", None),
        ("0D 04 80000000", "sensor_latitude", None),
        ("68 03 D00000", "sensor_hae_extended", None),
        ("05 00", "platform_heading", None),
    ],
)
def test_literal_items(item, name, value):
    decoded = st0601.decode(bytes.fromhex(item))
    assert decoded.values == {name: pytest.approx(value, abs=1e-6)}
    assert not decoded.faults


def test_agrees_with_kwiver_on_every_tag_that_is_read():
    packets = klv_packets("recordings/h264_klv.ts", st0601.KEY)
    assert len(packets) == 30
    for packet, theirs in zip(packets, kwiver_decoding(), strict=True):
        ours = decode_packet(packet)
        assert ours.time_us == theirs[2]
        assert not ours.faults
        identity = theirs[94]
        uuids = b"".join(
            base64.b64decode(identity[k]["bytes"]) for k in ("sensor-id", "platform-id")
        )
        assert ours.values["core_identifier"][4:] == uuids.hex()
        for tag in st0601.FIELDS.keys() - {94}:
            expected = theirs[tag]["value"] if isinstance(theirs[tag], dict) else theirs[tag]
            if isinstance(expected, float):
                expected = pytest.approx(expected, rel=1e-12, abs=1e-12)
            assert ours.values[st0601.FIELDS[tag].name] == expected, tag
        sdcc = theirs[102]
        (pack,) = ours.covariances
        np.testing.assert_equal(pack.sigmas, [sigma or np.nan for sigma in sdcc["sigma"]])
        assert (pack.tags, pack.correlations) == (tuple(sdcc["members"]), tuple(sdcc["rho"]))
        assert ours.security.banner == "UNCLASSIFIED//TEST-CAVEAT//REL TO US"
        assert (len(ours.range_sets), len(ours.amendments[0].registrations)) == (1, 1)


@pytest.mark.parametrize("name", ["DynamicConstant", "DynamicOnly"])
def test_example_packets(name):
    packet = corpus(f"recordings/{name}MISMMSPacketData.bin").read_bytes()
    decoded = st0601.decode(klv.packet_value(packet))
    # The longer example was published with a checksum that its bytes do not give.
    assert st0601.checksum_ok(packet) == (name == "DynamicOnly")
    assert decoded.time_us == 1231798102000000
    assert decoded.values["sensor_latitude"] == pytest.approx(60.176823)
    assert decoded.values["centre_longitude"] == pytest.approx(29.157890)
    assert not decoded.faults


def random_values(rng):
    values = {}
    for row in st0601.FIELDS.values():
        match row.format:
            case fields.Span(_, low, high) | fields.Imapb(_, low, high):
                values[row.name] = rng.uniform(low, high)
            case fields.PlusMinus(_, limit):
                values[row.name] = rng.uniform(-limit, limit)
            case fields.Text():
                values[row.name] = f"é{rng.random()}"
    return values


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_stanag4609_in_both_directions(seed):
    values = random_values(random.Random(seed))
    packet = st0601.encode({"time_us": TIME, **values})
    read_by_them = oracle.decode_uas_local_set(packet)
    by_tag = {st0601.TAGS[name]: value for name, value in values.items()}
    for tag, value in by_tag.items():
        if isinstance(st0601.FIELDS[tag].format, fields.Imapb):
            by_tag[tag] = oracle.IMAPFieldValue(value, 3)
    theirs = oracle.encode_uas_local_set({2: TIME, 65: 17, **by_tag})
    theirs_read_by_them = oracle.decode_uas_local_set(theirs)
    for name, value in values.items():
        tag = st0601.TAGS[name]
        assert decode_packet(packet).values[name] == pytest.approx(read_by_them.value(tag))
        sent = value if isinstance(value, str) else pytest.approx(value, rel=1e-3, abs=0.2)
        assert decode_packet(packet).values[name] == sent
        assert decode_packet(theirs).values[name] == pytest.approx(theirs_read_by_them.value(tag))


@pytest.mark.parametrize("size", [0, 1, 1000, 1001, 1_000_001])
def test_checksum_covers_a_nested_range_set_of_any_size(size):
    body = random.Random(size).randbytes(size)
    packet = st0601.encode({"time_us": TIME}, klv.encode_item(st0601.RANGE_TAG, body))
    covered = packet[:-2]
    assert packet[-2:] == ((sum(covered[::2]) * 256 + sum(covered[1::2])) % 65536).to_bytes(2)
    assert decode_packet(packet).range_sets == ((body,) if size else ())
    assert not st0601.checksum_ok(packet[:20] + bytes([packet[20] ^ 1]) + packet[21:])


def test_a_bad_tag_voids_only_itself():
    decoded = st0601.decode(bytes.fromhex("0D 03 010203  30 01 FF  05 02 71C2  0E 09 00"))
    assert decoded.values == {
        "sensor_latitude": None,
        "platform_heading": pytest.approx(159.974365),
    }
    assert [fault.reason for fault in decoded.faults] == [Reason.MALFORMED] * 3
    assert "tag 13" in decoded.faults[0].detail


def test_amendments_segments_marking_and_covariance_round_trip():
    covariance = st1010.Covariance((14, 13), (2.0, 3.0), (0.5,))
    inner = st0601.encode_items({"sensor_latitude": 1, "sensor_longitude": 2}, covariance)
    marking = st0102.Marking("SECRET", "USA", caveats="NOFORN", object_countries="USA")
    extra = klv.encode_item(101, inner) + klv.encode_item(100, inner)
    extra += klv.encode_item(48, st0102.encode_items(marking))
    decoded = decode_packet(st0601.encode({"time_us": TIME, "sensor_roll": -90}, extra))
    assert decoded.values == {"version": 17, "sensor_roll": pytest.approx(270)}
    assert decoded.security == marking
    assert decoded.amendments == decoded.segments
    assert decoded.amendments[0].covariances == (covariance,)


def test_nesting_and_item_count_are_bounded():
    value = b"\x05\x00"
    for _ in range(3):
        value = klv.encode_item(101, value)
    assert not st0601.decode(value, Limits(nesting=3)).faults
    assert [f.reason for f in st0601.decode(value, Limits(nesting=2)).faults] == [Reason.LIMIT]
    assert [f.reason for f in st0601.decode(b"\x05\x00" * 10**6).faults] == [Reason.LIMIT]


@pytest.mark.parametrize(
    "values", [{}, {"time_us": 1, "height": 3}, {"time_us": 1, "sensor_hae": 20_000}]
)
def test_encode_refuses_what_it_cannot_write(values):
    with pytest.raises(ValueError, match=r"time_us|height|sensor_hae"):
        st0601.encode(values)


@given(st.lists(st.tuples(st.integers(0, 140), st.binary(max_size=12))), st.binary(max_size=9))
def test_never_raises(items, tail):
    value = b"".join(klv.encode_item(*item) for item in items) + tail
    assert st0601.decode(value).values.keys() <= st0601.TAGS.keys()
    assert not st0601.checksum_ok(tail[:3])
