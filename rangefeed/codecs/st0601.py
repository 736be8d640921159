"""MISB ST 0601.19 UAS Datalink Local Set: the tags that bear on geometry, identity and time.

This is the set in which an aircraft says where it is and where its sensor looks. A packet is a
local set with the time stamp first and the checksum last (§6.3, ST 0601.8-09 and -11):

    key   length   02 08 time stamp   other items   01 02 checksum

The other items include the version (tag 65, ST 0601.8-12). They may come in any order, except that
a covariance pack directly follows the items that it describes.

Values are reported on change (§6.5): a packet holds any few of them, each stands for up to 30
seconds, and an item of zero length clears one. This module decodes one packet and keeps no state;
`pipeline/pose/report_on_change.py` holds the values from packet to packet.

Plain values are the rows of `FIELDS`, and unknown tags are skipped. The tags below have more
structure. A nested set comes without its key and checksum (§6.3.3).

    48    ST 0102 security marking
    97    ST 1002 range image
    98    ST 1601 geo-registration
    100   segment set: ST 0601 items again, for one of several sensors or parts of the image
    101   amend set: ST 0601 items again, which correct those of the parent set
    102   ST 1010 covariance of the items just before it
    143   the identifier of the segment or amend set that it is in
"""

import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from rangefeed.codecs import fields, klv, st0102, st1010
from rangefeed.codecs.faults import DecodeError, Fault
from rangefeed.codecs.fields import HEX, TEXT, Field, Imapb, Integer, PlusMinus, Span, Turn, Value
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits, check_limit

KEY = bytes.fromhex("060E2B34020B01010E01030101000000")

CHECKSUM_TAG, TIME_TAG, SECURITY_TAG, VERSION_TAG = 1, 2, 48, 65
RANGE_TAG, REGISTRATION_TAG, SEGMENT_TAG, AMEND_TAG, COVARIANCE_TAG = 97, 98, 100, 101, 102
SUBSTREAM_TAG = 143
# The tags that are read although they are not rows of `FIELDS`.
_OTHER_TAGS = {TIME_TAG, SECURITY_TAG, SUBSTREAM_TAG, RANGE_TAG, REGISTRATION_TAG}
_OTHER_TAGS |= {SEGMENT_TAG, AMEND_TAG, COVARIANCE_TAG}

_VERSION = 17  # that we write
# Items in a packet, nested ones included. `decode` adds the limit on sections, since each section
# may come in a range set of its own.
_MAX_ITEMS = 2048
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
    """The contents of one packet, or of a segment or amend set in it.

    `values` has the names of `FIELDS`. A name that is missing is unchanged, and None clears it.
    A set's `faults` include those of the sets nested in it.
    """

    time_us: int | None = None
    values: Mapping[str, Value | None] = field(default_factory=dict)
    range_sets: tuple[Buffer, ...] = ()  # ST 1002 values, as views of the packet
    registrations: tuple[Buffer, ...] = ()  # ST 1601 values, likewise
    security: st0102.Marking | None = None
    covariances: tuple[st1010.Covariance, ...] = ()
    amendments: tuple["UasSet", ...] = ()
    segments: tuple["UasSet", ...] = ()
    faults: tuple[Fault, ...] = ()
    clears_covariances: bool = False  # one was empty or unreadable, so earlier ones are void
    substream: str | None = None  # what identifies a segment or amend set from packet to packet


def checksum(data: Buffer) -> int:
    """Sums big-endian 16-bit words, modulo 2**16 (§6.6). An odd last byte is a high byte."""
    if len(data) < _SHORT_PACKET:
        data = bytes(data)
        return (sum(data[::2]) << 8) + sum(data[1::2]) & 0xFFFF
    words = np.frombuffer(data, ">u2", len(data) // 2)
    odd = data[-1] << 8 if len(data) % 2 else 0
    return int(words.sum(dtype=np.uint16)) + odd & 0xFFFF


def checksum_ok(packet: Buffer) -> bool:
    """Whether a packet ends with a valid checksum, which covers all its other bytes (§6.6)."""
    view = memoryview(packet)
    ends_with_checksum = bytes(view[-4:-2]) == bytes([CHECKSUM_TAG, 2])
    return ends_with_checksum and checksum(view[:-2]) == int.from_bytes(view[-2:])


def decode(value: Buffer, limits: Limits = DEFAULT_LIMITS) -> UasSet:
    """Decodes a packet's value. What cannot be read becomes a fault, and the rest is kept."""
    return _decode(value, limits, depth=0, budget=iter(range(_MAX_ITEMS + limits.sections)))


def _decode(value: Buffer, limits: Limits, depth: int, budget: Iterator[int]) -> UasSet:
    """Decodes the top set, or a segment or amend set that is nested `depth` deep in it."""
    time_us, security, substream = None, None, None
    values: dict[str, Value | None] = {}
    undecoded: dict[int, list[Buffer]] = {RANGE_TAG: [], REGISTRATION_TAG: []}
    nested: dict[int, list[UasSet]] = {AMEND_TAG: [], SEGMENT_TAG: []}
    covariances: list[st1010.Covariance] = []
    faults: list[Fault] = []
    tags: list[int] = []  # so far, in the order sent
    for tag, item in fields.readable_items(klv.local_items(value), budget, "ST 0601", faults):
        try:
            if row := FIELDS.get(tag):  # `Field.read_into`, inlined because this loop is hot
                values[row.name] = None  # which stays if the next line raises
                values[row.name] = row.format.read(item) if item else None
            elif tag not in _OTHER_TAGS or not item:
                pass  # unknown tags are skipped (ST 0107.3-04)
            elif tag == TIME_TAG:
                time_us = fields.read_time(item)
            elif tag == SUBSTREAM_TAG:
                substream = _read_substream(item)
            elif tag == SECURITY_TAG:
                security = st0102.decode(item)
                faults += security.faults
            elif tag == COVARIANCE_TAG:
                covariances.append(st1010.decode(item, tags))
            elif tag in nested:
                check_limit("nesting", depth + 1, limits.nesting)
                nested[tag].append(_decode(item, limits, depth + 1, budget))
                faults += nested[tag][-1].faults
            else:
                undecoded[tag].append(item)
        except DecodeError as error:
            faults.append(Fault(error.fault.reason, f"ST 0601 tag {tag}: {error}"))
        tags.append(tag)
    return UasSet(
        time_us,
        values,
        tuple(undecoded[RANGE_TAG]),
        tuple(undecoded[REGISTRATION_TAG]),
        security,
        tuple(covariances),
        tuple(nested[AMEND_TAG]),
        tuple(nested[SEGMENT_TAG]),
        tuple(faults),
        tags.count(COVARIANCE_TAG) > len(covariances),
        substream,
    )


def _read_substream(item: Buffer) -> str:
    """Decodes a metadata substream identifier: a BER-OID number, or zero and then a UUID."""
    number, end = klv.read_oid(item)
    if number == 0 and len(item) == end + 16:
        return str(uuid.UUID(bytes=bytes(item[end:])))
    return str(number)


def encode_items(
    values: Mapping[str, Value | None], covariance: st1010.Covariance | None = None
) -> bytes:
    """Encodes values by name, with no key or checksum, as an amend or segment set holds them."""
    return fields.encode_fields(FIELDS, values, covariance, COVARIANCE_TAG)


def encode(
    values: Mapping[str, Value | None],
    extra_items: bytes = b"",
    covariance: st1010.Covariance | None = None,
    security: st0102.Marking | None = None,
) -> bytes:
    """Returns a whole packet. `values` must hold `time_us`; `extra_items` are already encoded."""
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
