"""MISB ST 0601 UAS datalink local set: the tags that bear on geometry, identity and time."""

import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from rangefeed.codecs import klv, st0102, st1010
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.fields import (
    HEX,
    TEXT,
    Field,
    Imapb,
    Integer,
    PlusMinus,
    Span,
    Turn,
    Value,
    encode_fields,
    read_time,
)
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits, check_limit

KEY = bytes.fromhex("060E2B34020B01010E01030101000000")

CHECKSUM_TAG, TIME_TAG, SECURITY_TAG, VERSION_TAG = 1, 2, 48, 65
RANGE_TAG, REGISTRATION_TAG, SEGMENT_TAG, AMEND_TAG, COVARIANCE_TAG = 97, 98, 100, 101, 102

SUBSTREAM_TAG = 143
_VERSION = 17
_MAX_ITEMS = 2048  # in a packet, nested ones included, besides one range set for each section
_SHORT_PACKET = 400  # bytes; below this, calling numpy costs more than it saves

_LATITUDE, _LONGITUDE = PlusMinus(4, 90), PlusMinus(4, 180)
_HEIGHT, _HEIGHT_EXTENDED = Span(2, -900, 19_000), Imapb(4, -900, 40_000)
_DISTANCE = Span(4, 0, 5_000_000)
_OFFSET = PlusMinus(2, 0.075)
_RATE = Imapb(3, -1000, 1000)

# Names ending in _msl are heights above the geoid; in _hae, above the WGS84 ellipsoid.
FIELDS: dict[int, Field] = {
    3: Field("mission_id", TEXT),
    4: Field("tail_number", TEXT),
    5: Field("platform_heading", Turn(2), "deg"),
    6: Field("platform_pitch", PlusMinus(2, 20), "deg"),
    7: Field("platform_roll", PlusMinus(2, 50), "deg"),
    8: Field("true_airspeed", Integer(1), "m/s"),
    10: Field("platform_designation", TEXT),
    11: Field("sensor_name", TEXT),
    12: Field("coordinate_system", TEXT),
    13: Field("sensor_latitude", _LATITUDE, "deg"),
    14: Field("sensor_longitude", _LONGITUDE, "deg"),
    15: Field("sensor_msl", _HEIGHT, "m"),
    16: Field("horizontal_fov", Span(2, 0, 180), "deg"),
    17: Field("vertical_fov", Span(2, 0, 180), "deg"),
    18: Field("sensor_azimuth", Turn(4), "deg"),
    19: Field("sensor_elevation", PlusMinus(4, 180), "deg"),
    20: Field("sensor_roll", Turn(4), "deg"),
    21: Field("slant_range", _DISTANCE, "m"),
    22: Field("target_width", Span(2, 0, 10_000), "m"),
    23: Field("centre_latitude", _LATITUDE, "deg"),
    24: Field("centre_longitude", _LONGITUDE, "deg"),
    25: Field("centre_msl", _HEIGHT, "m"),
    26: Field("corner_1_latitude_offset", _OFFSET, "deg"),
    27: Field("corner_1_longitude_offset", _OFFSET, "deg"),
    28: Field("corner_2_latitude_offset", _OFFSET, "deg"),
    29: Field("corner_2_longitude_offset", _OFFSET, "deg"),
    30: Field("corner_3_latitude_offset", _OFFSET, "deg"),
    31: Field("corner_3_longitude_offset", _OFFSET, "deg"),
    32: Field("corner_4_latitude_offset", _OFFSET, "deg"),
    33: Field("corner_4_longitude_offset", _OFFSET, "deg"),
    40: Field("target_latitude", _LATITUDE, "deg"),
    41: Field("target_longitude", _LONGITUDE, "deg"),
    42: Field("target_elevation", _HEIGHT, "m"),
    45: Field("target_ce90", Span(2, 0, 4095), "m"),
    46: Field("target_le90", Span(2, 0, 4095), "m"),
    51: Field("vertical_speed", PlusMinus(2, 180), "m/s"),
    56: Field("ground_speed", Integer(1), "m/s"),
    57: Field("ground_range", _DISTANCE, "m"),
    59: Field("call_sign", TEXT),
    64: Field("magnetic_heading", Turn(2), "deg"),
    VERSION_TAG: Field("version", Integer(1)),
    72: Field("event_start_us", Integer(8), "us"),
    75: Field("sensor_hae", _HEIGHT, "m"),
    78: Field("centre_hae", _HEIGHT, "m"),
    79: Field("north_velocity", PlusMinus(2, 327), "m/s"),
    80: Field("east_velocity", PlusMinus(2, 327), "m/s"),
    82: Field("corner_1_latitude", _LATITUDE, "deg"),
    83: Field("corner_1_longitude", _LONGITUDE, "deg"),
    84: Field("corner_2_latitude", _LATITUDE, "deg"),
    85: Field("corner_2_longitude", _LONGITUDE, "deg"),
    86: Field("corner_3_latitude", _LATITUDE, "deg"),
    87: Field("corner_3_longitude", _LONGITUDE, "deg"),
    88: Field("corner_4_latitude", _LATITUDE, "deg"),
    89: Field("corner_4_longitude", _LONGITUDE, "deg"),
    90: Field("platform_pitch_full", PlusMinus(4, 90), "deg"),
    91: Field("platform_roll_full", PlusMinus(4, 90), "deg"),
    94: Field("core_identifier", HEX),
    96: Field("target_width_extended", Imapb(3, 0, 1_500_000), "m"),
    104: Field("sensor_hae_extended", _HEIGHT_EXTENDED, "m"),
    106: Field("stream_designator", TEXT),
    112: Field("course", Imapb(2, 0, 360), "deg"),
    113: Field("height_above_ground", _HEIGHT_EXTENDED, "m"),
    117: Field("sensor_azimuth_rate", _RATE, "deg/s"),
    118: Field("sensor_elevation_rate", _RATE, "deg/s"),
    119: Field("sensor_roll_rate", _RATE, "deg/s"),
    136: Field("leap_seconds", Integer(1, signed=True), "s"),
    137: Field("correction_offset_us", Integer(8, signed=True), "us"),
}
TAGS = {row.name: tag for tag, row in FIELDS.items()}


@dataclass(frozen=True, slots=True)
class UasSet:
    """What one packet said. A name missing from `values` is unchanged; None clears it.

    The top set's `faults` include those of the sets nested in it.
    """

    time_us: int | None = None
    values: Mapping[str, Value | None] = field(default_factory=dict)
    range_sets: tuple[Buffer, ...] = ()  # views of the packet
    registrations: tuple[Buffer, ...] = ()  # likewise; `st1601.decode` reads them
    security: st0102.Marking | None = None
    covariances: tuple[st1010.Covariance, ...] = ()
    amendments: tuple["UasSet", ...] = ()
    segments: tuple["UasSet", ...] = ()
    faults: tuple[Fault, ...] = ()
    clears_covariances: bool = False
    substream: str | None = None  # what identifies a segment or amend set from packet to packet


def checksum(data: Buffer) -> int:
    """The sum of big-endian 16-bit words, an odd last byte being a high one."""
    if len(data) < _SHORT_PACKET:
        data = bytes(data)
        return (sum(data[::2]) << 8) + sum(data[1::2]) & 0xFFFF
    words = np.frombuffer(data, ">u2", len(data) // 2)
    odd = data[-1] << 8 if len(data) % 2 else 0
    return int(words.sum(dtype=np.uint16)) + odd & 0xFFFF


def checksum_ok(packet: Buffer) -> bool:
    view = memoryview(packet)
    ends_with_checksum = bytes(view[-4:-2]) == bytes([CHECKSUM_TAG, 2])
    return ends_with_checksum and checksum(view[:-2]) == int.from_bytes(view[-2:])


def decode(value: Buffer, limits: Limits = DEFAULT_LIMITS) -> UasSet:
    """A packet's value. Whatever cannot be read becomes a fault, and the rest is kept."""
    return _decode(value, limits, depth=0, allowance=iter(range(_MAX_ITEMS + limits.sections)))


def _decode(value: Buffer, limits: Limits, depth: int, allowance: Iterator[int]) -> UasSet:
    time_us, security, substream, clears_covariances = None, None, None, False
    values: dict[str, Value | None] = {}
    raw: dict[int, list[Buffer]] = {RANGE_TAG: [], REGISTRATION_TAG: []}
    nested: dict[int, list[UasSet]] = {AMEND_TAG: [], SEGMENT_TAG: []}
    covariances: list[st1010.Covariance] = []
    faults: list[Fault] = []
    preceding: list[int] = []
    for tag, item in _items(value, allowance, faults):
        try:
            if row := FIELDS.get(tag):
                values[row.name] = None  # if the new value is unreadable, the old is still void
                if item:
                    values[row.name] = row.format.read(item)
            elif not item:
                clears_covariances |= tag == COVARIANCE_TAG
            elif tag == TIME_TAG:
                time_us = read_time(item)
            elif tag == SUBSTREAM_TAG:
                substream = _read_substream(item)
            elif tag in raw:
                raw[tag].append(item)
            elif tag == SECURITY_TAG:
                security = st0102.decode(item)
                faults += security.faults
            elif tag == COVARIANCE_TAG:
                covariances.append(st1010.decode(item, preceding))
            elif tag in nested:
                check_limit("nesting", depth + 1, limits.nesting)
                nested[tag].append(_decode(item, limits, depth + 1, allowance))
                faults += nested[tag][-1].faults
        except DecodeError as error:
            faults.append(Fault(error.fault.reason, f"ST 0601 tag {tag}: {error}"))
            clears_covariances |= tag == COVARIANCE_TAG
        preceding.append(tag)
    return UasSet(
        time_us,
        values,
        tuple(raw[RANGE_TAG]),
        tuple(raw[REGISTRATION_TAG]),
        security,
        tuple(covariances),
        tuple(nested[AMEND_TAG]),
        tuple(nested[SEGMENT_TAG]),
        tuple(faults),
        clears_covariances,
        substream,
    )


def _read_substream(item: Buffer) -> str:
    """A local number; or zero, and then a UUID."""
    number, end = klv.read_oid(item)
    return (
        str(uuid.UUID(bytes=bytes(item[end:])))
        if not number and len(item) == end + 16
        else str(number)
    )


def _items(
    value: Buffer, allowance: Iterator[int], faults: list[Fault]
) -> Iterator[tuple[int, Buffer]]:
    try:
        for item in klv.local_items(value):
            if next(allowance, None) is None:
                raise DecodeError("a packet has too many items", Reason.LIMIT)
            yield item
    except DecodeError as error:
        faults.append(Fault(error.fault.reason, f"ST 0601: {error}"))


def encode_items(
    values: Mapping[str, Value | None], covariance: st1010.Covariance | None = None
) -> bytes:
    """Items by name, with no key or checksum: the value of an amend or segment set."""
    return encode_fields(FIELDS, values, covariance, COVARIANCE_TAG)


def encode(
    values: Mapping[str, Value | None],
    extra_items: bytes = b"",
    covariance: st1010.Covariance | None = None,
    security: st0102.Marking | None = None,
) -> bytes:
    """A whole packet. `values` must hold `time_us`; `extra_items` are whole encoded items."""
    rest = {"version": _VERSION, **values}
    time_us = rest.pop("time_us", None)
    if time_us is None:
        raise ValueError("an ST 0601 packet needs time_us")
    items = klv.encode_item(TIME_TAG, int(time_us).to_bytes(8)) + encode_items(rest, covariance)
    if security:
        items += klv.encode_item(SECURITY_TAG, st0102.encode_items(security))
    length = klv.encode_length(len(items) + len(extra_items) + 4)
    covered = b"".join((KEY, length, items, extra_items, bytes([CHECKSUM_TAG, 2])))
    return covered + checksum(covered).to_bytes(2)
