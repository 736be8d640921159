"""MISB EG 0104, the Predator UAV's metadata, which ST 0601 replaced. Older aircraft still send it.

It is a universal set: each item has a 16-byte key where ST 0601 has a tag, and numbers are plain
floats. There is no checksum. An item that ST 0601 also has gets the same name here, so the rest of
the program treats the two alike. We never write it, and its text was not at hand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from rangefeed.codecs import klv, st0102
from rangefeed.codecs.faults import DecodeError, Fault
from rangefeed.codecs.fields import TEXT, Field, Real, Value, read_time, readable_items
from rangefeed.codecs.klv import Buffer

KEY = bytes.fromhex("060E2B34020101010E01010201010000")

_MAX_ITEMS = 256
_LATITUDE, _ANGLE, _LENGTH = Real(90), Real(360), Real(1e7)

# Each item is known by its designator: the last eight bytes of its key.
_TIME = 0x0702010101050000
FIELDS: dict[int, Field] = {
    0x0101200100000000: Field("platform_designation", TEXT),
    0x0101210100000000: Field("platform_designation", TEXT),
    0x0E01040101000000: Field("call_sign", TEXT),
    0x0E01040102000000: Field("tail_number", TEXT),
    0x0E01040103000000: Field("mission_id", TEXT),
    0x0420010201010000: Field("sensor_name", TEXT),
    0x0701010100000000: Field("coordinate_system", TEXT),
    0x0701020102040200: Field("sensor_latitude", _LATITUDE, "deg"),
    0x0701020102060200: Field("sensor_longitude", _ANGLE, "deg"),
    0x0701020102020000: Field("sensor_msl", _LENGTH, "m"),
    0x0701100106000000: Field("platform_heading", _ANGLE, "deg"),
    0x0701100105000000: Field("platform_pitch", _ANGLE, "deg"),
    0x0701100104000000: Field("platform_roll", _ANGLE, "deg"),
    # Unlike ST 0601's sensor angles, these three are not relative to the platform.
    0x0701100102000000: Field("angle_to_north", _ANGLE, "deg"),
    0x0701100103000000: Field("obliquity", _ANGLE, "deg"),
    0x0701100101000000: Field("image_roll", _ANGLE, "deg"),
    0x0420020101080000: Field("horizontal_fov", Real(180), "deg"),
    0x04200201010A0100: Field("vertical_fov", Real(180), "deg"),
    0x0701080101000000: Field("slant_range", _LENGTH, "m"),
    0x0701090201000000: Field("target_width", _LENGTH, "m"),
    0x0701020103020000: Field("centre_latitude", _LATITUDE, "deg"),
    0x0701020103040000: Field("centre_longitude", _ANGLE, "deg"),
    0x0701020103160000: Field("centre_msl", _LENGTH, "m"),
    0x0701020103070100: Field("corner_1_latitude", _LATITUDE, "deg"),
    0x0701020103080100: Field("corner_2_latitude", _LATITUDE, "deg"),
    0x0701020103090100: Field("corner_3_latitude", _LATITUDE, "deg"),
    0x07010201030A0100: Field("corner_4_latitude", _LATITUDE, "deg"),
    0x07010201030B0100: Field("corner_1_longitude", _ANGLE, "deg"),
    0x07010201030C0100: Field("corner_2_longitude", _ANGLE, "deg"),
    0x07010201030D0100: Field("corner_3_longitude", _ANGLE, "deg"),
    0x07010201030E0100: Field("corner_4_longitude", _ANGLE, "deg"),
}


@dataclass(frozen=True, slots=True)
class PredatorSet:
    """The contents of one EG 0104 packet, with `values` under the names of `FIELDS`."""

    time_us: int | None = None
    values: Mapping[str, Value | None] = field(default_factory=dict)
    security: st0102.Marking | None = None
    faults: tuple[Fault, ...] = ()


def decode(value: Buffer) -> PredatorSet:
    """Decodes a packet's value. What cannot be read becomes a fault, and the rest is kept."""
    time_us = None
    markings: list[st0102.Marking] = []
    loose: list[tuple[int, Buffer]] = []  # security items that are in no set of their own
    values: dict[str, Value | None] = {}
    faults: list[Fault] = []
    items = readable_items(klv.universal_items(value), iter(range(_MAX_ITEMS)), "EG 0104", faults)
    for key, item in items:
        try:
            if row := FIELDS.get(key):
                row.read_into(values, item)
            elif key == _TIME and item:
                time_us = read_time(item)
            elif key in st0102.SETS and item:
                markings.append(st0102.decode(item))
            elif key in st0102.TAGS and item:
                loose.append((st0102.TAGS[key], item))
        except DecodeError as error:
            faults.append(Fault(error.fault.reason, f"EG 0104 item {key:016X}: {error}"))
    if st0102.TAGS[st0102.CLASSIFICATION_ITEM] in dict(loose):
        # Damage anywhere in the packet may have lost one of the marking's caveats.
        marking = st0102.from_items(loose)
        markings.append(replace(marking, faults=marking.faults or tuple(faults[:1])))
    security = st0102.strictest(markings)
    faults += [fault for fault in (security.faults if security else ()) if fault not in faults]
    return PredatorSet(time_us, values, security, tuple(faults))
