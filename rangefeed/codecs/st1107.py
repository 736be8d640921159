"""MISB ST 1107 Metric Geopositioning Local Set: the pose and the interior of a calibrated camera.

It gives what a photogrammetric frame model needs: an Earth-centred (ECEF) position, an attitude,
boresight corrections, the focal length and principal point, and lens distortion. The standard's
text was not at hand: this layout comes from other implementations (KWIVER, jMISB and stanag4609).

Plain values are the rows of `FIELDS`. We read them as reported on change, as in ST 0601. The other
tags are:

    32   ST 1010 covariance of the items just before it
    33   ST 1202 transformation; there may be several, of different types
    43   time stamp
    45   CRC, as the last item, computed as in ST 1002
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rangefeed.codecs import klv, st1010, st1202
from rangefeed.codecs.faults import DecodeError, Fault
from rangefeed.codecs.fields import REAL, Field, Imapb, Integer, Value, encode_fields, read_time
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import check_limit

KEY = bytes.fromhex("060E2B34020B01010E01030322000000")

COVARIANCE_TAG, TRANSFORMATION_TAG, TIME_TAG, CRC_TAG = 32, 33, 43, 45
HALF_CIRCLE_DEG = 180.0

_VERSION = 4  # that we write
_MAX_ITEMS = 256
_MAX_TRANSFORMATION_BYTES = 1024

# Stands for a transformation that was sent and cannot be read. Its type is unstated, so no
# camera is made from it.
_UNREADABLE = st1202.Transformation((1.0,) * 8, st1202.TransformationType.UNSTATED)

_POSITION, _VELOCITY = Imapb(6, -1e9, 1e9), Imapb(3, -25e3, 25e3)
_ANGLE = Imapb(4, -1, 1, HALF_CIRCLE_DEG)
_OFFSET, _BORESIGHT = Imapb(3, -300, 300), Imapb(4, -0.25, 0.25, HALF_CIRCLE_DEG)
_PRINCIPAL, _PIXEL = Imapb(4, -25, 25), Imapb(4, 1e-4, 0.1)

# Angles are sent in half-circles and given here in degrees. Their sigmas stay in half-circles.
FIELDS: dict[int, Field] = {
    1: Field("ecef_x", _POSITION, "m"),
    2: Field("ecef_y", _POSITION, "m"),
    3: Field("ecef_z", _POSITION, "m"),
    4: Field("velocity_x", _VELOCITY, "m/s"),
    5: Field("velocity_y", _VELOCITY, "m/s"),
    6: Field("velocity_z", _VELOCITY, "m/s"),
    7: Field("azimuth", Imapb(4, 0, 2, HALF_CIRCLE_DEG), "deg"),
    8: Field("pitch", _ANGLE, "deg"),
    9: Field("roll", _ANGLE, "deg"),
    10: Field("azimuth_rate", _ANGLE, "deg/s"),
    11: Field("pitch_rate", _ANGLE, "deg/s"),
    12: Field("roll_rate", _ANGLE, "deg/s"),
    13: Field("boresight_offset_x", _OFFSET, "m"),
    14: Field("boresight_offset_y", _OFFSET, "m"),
    15: Field("boresight_offset_z", _OFFSET, "m"),
    16: Field("boresight_angle_x", _BORESIGHT, "deg"),
    17: Field("boresight_angle_y", _BORESIGHT, "deg"),
    18: Field("boresight_angle_z", _BORESIGHT, "deg"),
    19: Field("principal_y", _PRINCIPAL, "mm"),
    20: Field("principal_x", _PRINCIPAL, "mm"),
    21: Field("focal_length", Imapb(5, 0, 1e4), "mm"),
    22: Field("radial_0", REAL),
    23: Field("radial_1", REAL, "mm^-2"),
    24: Field("radial_2", REAL, "mm^-4"),
    25: Field("radial_3", REAL, "mm^-6"),
    26: Field("decentering_1", REAL, "mm^-1"),
    27: Field("decentering_2", REAL, "mm^-1"),
    28: Field("decentering_3", REAL, "mm^-2"),
    29: Field("affine_scale", REAL),
    30: Field("affine_skew", REAL),
    31: Field("slant_range", REAL, "m"),
    34: Field("rows", Integer(2)),
    35: Field("columns", Integer(2)),
    36: Field("pixel_width", _PIXEL, "mm"),
    37: Field("pixel_height", _PIXEL, "mm"),
    38: Field("slant_range_pedigree", Integer(1)),
    39: Field("range_row", REAL, "px"),
    40: Field("range_column", REAL, "px"),
    41: Field("range_finder_divergence", REAL),
    42: Field("radial_valid_range", REAL, "mm"),
    44: Field("version", Integer(1)),
    46: Field("leap_seconds", Integer(1, signed=True), "s"),
    47: Field("focal_length_extended", Imapb(5, 0, 1e5), "mm"),
}
TAGS = {row.name: tag for tag, row in FIELDS.items()}

# The IMAP maximum of each tag's standard deviation in an ST 1010 pack, in the unit as sent.
_SIGMA_BOUNDS = {
    **dict.fromkeys((1, 2, 3, 13, 14, 15, 31), 650.0),
    **dict.fromkeys((4, 5, 6), 70.0),
    **dict.fromkeys((7, 8, 9), 0.2),
    **dict.fromkeys((10, 11, 12, 19, 20), 1.0),
    **dict.fromkeys((16, 17, 18), 2.0),
    **dict.fromkeys((21, 47), 350.0),
}


@dataclass(frozen=True, slots=True)
class MetricSet:
    """The contents of one ST 1107 packet.

    `values` has the names of `FIELDS`. A name that is missing is unchanged, and None clears it.
    """

    time_us: int | None = None
    values: Mapping[str, Value | None] = field(default_factory=dict)
    covariances: tuple[st1010.Covariance, ...] = ()
    transformations: tuple[st1202.Transformation, ...] | None = None  # None if unchanged
    faults: tuple[Fault, ...] = ()
    clears_covariances: bool = False  # one was empty or unreadable, so earlier ones are void


def checksum_ok(packet: Buffer) -> bool:
    """Whether a packet ends with a valid CRC, which covers all its other bytes."""
    view = memoryview(packet)
    ends_with_crc = bytes(view[-4:-2]) == bytes([CRC_TAG, 2])
    return ends_with_crc and klv.crc(view[:-2]) == int.from_bytes(view[-2:])


def decode(value: Buffer) -> MetricSet:
    """Decodes a packet's value. What cannot be read becomes a fault, and the rest is kept."""
    items: list[tuple[int, Buffer]] = []
    faults: list[Fault] = []
    try:
        for tag, item in klv.local_items(value):
            check_limit("items", len(items) + 1, _MAX_ITEMS)
            items.append((tag, item))
    except DecodeError as error:
        faults.append(Fault(error.fault.reason, f"ST 1107: {error}"))

    time_us, tags = None, [tag for tag, _ in items]
    values: dict[str, Value | None] = {}
    covariances: list[st1010.Covariance] = []
    transformations: list[st1202.Transformation] = []
    for index, (tag, item) in enumerate(items):
        try:
            if row := FIELDS.get(tag):
                row.read_into(values, item)
            elif not item:
                pass
            elif tag == TIME_TAG:
                time_us = read_time(item)
            elif tag == COVARIANCE_TAG:
                covariances.append(st1010.decode(item, tags[:index], _SIGMA_BOUNDS))
            elif tag == TRANSFORMATION_TAG:
                transformations.append(_UNREADABLE)  # which stays if the next lines raise
                check_limit("transformation bytes", len(item), _MAX_TRANSFORMATION_BYTES)
                transformations[-1] = st1202.decode(item)
        except DecodeError as error:
            faults.append(Fault(error.fault.reason, f"ST 1107 tag {tag}: {error}"))
    sent = tuple(transformations) if TRANSFORMATION_TAG in tags else None
    clears = tags.count(COVARIANCE_TAG) > len(covariances)
    return MetricSet(time_us, values, tuple(covariances), sent, tuple(faults), clears)


def encode(
    values: Mapping[str, Value | None],
    extra_items: bytes = b"",
    covariance: st1010.Covariance | None = None,
) -> bytes:
    """Returns a whole packet. `values` must hold `time_us`; `extra_items` are already encoded."""
    rest = {"version": _VERSION, **values}
    time_us = rest.pop("time_us", None)
    if time_us is None:
        raise ValueError("an ST 1107 packet needs time_us")
    items = klv.encode_item(TIME_TAG, int(time_us).to_bytes(8))
    items += encode_fields(FIELDS, rest, covariance, COVARIANCE_TAG)
    return klv.encode_crc_packet(KEY, items + extra_items, CRC_TAG)
