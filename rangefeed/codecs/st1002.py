"""MISB ST 1002 range image local set, versions 1 to 3."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from rangefeed.codecs import klv, st1002_section, st1202
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits, check_limit
from rangefeed.codecs.st1002_section import Section

KEY = bytes.fromhex("060E2B34020B01010E0103030C000000")
VERSIONS = (1, 2, 3)

RangeKind = Literal["perspective", "depth"]
_KINDS: tuple[RangeKind, ...] = ("perspective", "depth")
_MAX_OTHER_ITEMS = 256


class Tag:
    """Plain numbers, since looking up an enum's member costs as much as reading an item."""

    TIME = 1
    VERSION = 11
    ENUMERATIONS = 12
    POINT_RANGE = 13
    POINT_SIGMA = 14
    POINT_ROW = 15
    POINT_COLUMN = 16
    SECTIONS_X = 17
    SECTIONS_Y = 18
    TRANSFORMATION = 19
    SECTION = 20
    CRC = 21
    LEAP_SECONDS = 22


_CRC_ITEM = bytes([Tag.CRC, 2])
_POINT_TAGS = (Tag.POINT_RANGE, Tag.POINT_SIGMA, Tag.POINT_ROW, Tag.POINT_COLUMN)


@dataclass(frozen=True, slots=True)
class SinglePoint:
    range: float | None
    sigma: float | None = None
    row: float | None = None
    column: float | None = None


@dataclass(slots=True)
class RangeSet:
    time_us: int
    version: int | None = None
    kind: RangeKind = "perspective"
    from_sensor: bool | None = True  # None if the set does not say
    planar_fit: bool = False
    grid: tuple[int, int] | None = None  # sections in X and Y, if either is stated
    point: SinglePoint | None = None
    transformation: st1202.Transformation | None = None
    has_bad_transformation: bool = False
    leap_seconds: int | None = None
    sections: list[Section] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)

    def note(self, deviation: str) -> None:
        fault = Fault(Reason.DEVIATION, f"ST 1002 {deviation}")
        if fault not in self.faults:
            self.faults.append(fault)


def check_crc(packet: Buffer, accept_value_crc: bool = False) -> Fault | None:
    """Why a whole packet must be discarded, if it must."""
    if packet[-4:-2] != _CRC_ITEM:
        return Fault(Reason.CRC, "an ST 1002 set does not end with its CRC")
    sent, computed = int.from_bytes(packet[-2:]), klv.crc(packet[:-2])
    if sent == computed:
        return None
    value = klv.packet_value(packet)
    if sent not in (klv.crc(value[:-2]), klv.crc(value[:-4])):
        return Fault(Reason.CRC, f"an ST 1002 set has CRC {sent:04X}, not {computed:04X}")
    if accept_value_crc:
        return None
    return Fault(Reason.CRC_VALUE_ONLY, "an ST 1002 CRC covers only the value part of its set")


def decode(
    value: Buffer, limits: Limits = DEFAULT_LIMITS, parent_time_us: int | None = None
) -> RangeSet:
    """A set's value, alone or nested. A bad part becomes one of its faults; the rest is kept."""
    if value[: klv.KEY_BYTES] == KEY:
        value = klv.packet_value(value)
    items: dict[int, Buffer] = {}
    packs: list[Buffer] = []
    others = 0
    for tag, item in klv.local_items(value):
        if tag == Tag.SECTION:
            packs.append(item)
        else:
            others += 1
            if item:
                items.setdefault(tag, item)
        if len(packs) > limits.sections or others > _MAX_OTHER_ITEMS:
            break
    check_limit("ST 1002 sections", len(packs), limits.sections)
    check_limit("ST 1002 items", others, _MAX_OTHER_ITEMS)

    result = _decode_header(items, parent_time_us)
    _decode_grid(result, items, limits)
    for optional_part in (_decode_point, _decode_transformation):
        try:
            optional_part(result, items)
        except DecodeError as error:
            result.faults.append(error.fault)
    _decode_sections(result, packs, limits)
    return result


def _decode_header(items: dict[int, Buffer], parent_time_us: int | None) -> RangeSet:
    if 0 < len(items.get(Tag.TIME, b"")) <= 8:
        result = RangeSet(int.from_bytes(items[Tag.TIME]))
        if next(iter(items)) != Tag.TIME:
            result.note("time stamp is not the first item")
    elif parent_time_us is not None:
        result = RangeSet(parent_time_us)
        result.note("set has no time stamp; that of its ST 0601 set is used")
    else:
        raise DecodeError("an ST 1002 set has no time stamp")

    if Tag.VERSION in items:
        result.version = klv.read_oid(items[Tag.VERSION])[0]
    if result.version not in VERSIONS:
        result.note("version is missing or unknown; it is read as version 3")
    if 0 < len(items.get(Tag.LEAP_SECONDS, b"")) <= 4:
        result.leap_seconds = int.from_bytes(items[Tag.LEAP_SECONDS], signed=True)

    if Tag.ENUMERATIONS not in items:
        result.note("enumerations are missing; perspective range is assumed")
        result.from_sensor = None
        return result
    bits = klv.read_oid(items[Tag.ENUMERATIONS])[0]
    kind, compression = bits >> 3 & 7, bits & 7
    if kind > 1 or compression > 1:
        raise DecodeError(f"ST 1002 data type {kind} or compression {compression} is reserved")
    result.kind, result.planar_fit = _KINDS[kind], bool(compression)
    result.from_sensor = bool(bits & 0x40)
    return result


def _decode_grid(result: RangeSet, items: dict[int, Buffer], limits: Limits) -> None:
    if Tag.SECTIONS_X not in items and Tag.SECTIONS_Y not in items:
        return
    across = klv.read_oid(items.get(Tag.SECTIONS_X, b"\x01"))[0]
    down = klv.read_oid(items.get(Tag.SECTIONS_Y, b"\x01"))[0]
    if 0 in (across, down):
        result.note("section count is 0; it is read as 1")
    result.grid = (across or 1, down or 1)
    check_limit("ST 1002 sections", math.prod(result.grid), limits.sections)


def _decode_point(result: RangeSet, items: dict[int, Buffer]) -> None:
    if Tag.POINT_RANGE not in items:
        return
    numbers: list[float | None] = []
    for tag in _POINT_TAGS:
        if tag not in items:
            numbers.append(None)
        elif tag >= Tag.POINT_ROW and _is_oid_coordinate(items[tag]):
            result.note("point coordinates are BER-OID, not floats")
            numbers.append(float(klv.read_oid(items[tag])[0]))
        else:
            number = klv.read_float(items[tag])
            usable = math.isfinite(number) and (number >= 0 or tag != Tag.POINT_SIGMA)
            numbers.append(number if usable else None)
    result.point = SinglePoint(*numbers)


def _is_oid_coordinate(item: Buffer) -> bool:
    """The prose of version 1 calls the coordinates BER-OID, against its own table.

    Two bytes may also be a binary16 float. If they begin as a BER-OID integer does, with the top
    bit set, that float would be negative, and so outside the picture.
    """
    if len(item) == 2:
        return item[0] > 0x80 > item[1]
    return len(item) < 4


def _decode_transformation(result: RangeSet, items: dict[int, Buffer]) -> None:
    if Tag.TRANSFORMATION in items:
        try:
            result.transformation = st1202.decode(items[Tag.TRANSFORMATION])
        except DecodeError as error:
            result.has_bad_transformation = True
            raise DecodeError(str(error), Reason.BAD_TRANSFORM) from None


def _decode_sections(result: RangeSet, packs: list[Buffer], limits: Limits) -> None:
    for pack in packs:
        try:
            section = st1002_section.decode(pack, limits, result.faults)
        except DecodeError as error:
            result.faults.append(error.fault)
            continue
        result.sections.append(section)
        if section.has_plane and not result.planar_fit:
            result.note(
                "section has a plane though its set says no compression; the plane is added"
            )
        if 0 in section.number:
            result.note("sections are numbered from 0")
        if section.has_negative_sigma:
            result.note("uncertainty has a minimum below zero; negative values become NaN")


def encode_section(
    number: tuple[int, int],
    ranges: bytes,
    sigma: bytes = b"",
    plane: Iterable[float] = (),
    inner_lengths: bool = False,
) -> bytes:
    """A section pack around arrays that `st1303` encoded."""
    if min(number) != 1:
        raise ValueError("one section number must be 1, and neither less")
    if inner_lengths:
        ranges, sigma = klv.encode_value(ranges), sigma and klv.encode_value(sigma)
    parts = [*map(klv.encode_oid, number), ranges, sigma, *map(klv.encode_float, plane)]
    return b"".join(map(klv.encode_value, parts))


def encode_items(header: RangeSet, section_packs: Iterable[bytes] = ()) -> bytes:
    """The set without key and CRC, as ST 0601 tag 97 holds it."""
    if header.version not in VERSIONS:
        raise ValueError(f"version must be one of {VERSIONS}")
    bits = (
        (header.from_sensor is not False) << 6 | _KINDS.index(header.kind) << 3 | header.planar_fit
    )
    items: list[tuple[int, bytes]] = [
        (Tag.TIME, header.time_us.to_bytes(8)),
        (Tag.VERSION, klv.encode_oid(header.version)),
        (Tag.ENUMERATIONS, klv.encode_oid(bits)),
    ]
    if point := header.point:
        numbers = zip(_POINT_TAGS, (point.range, point.sigma, point.row, point.column), strict=True)
        items += [(tag, klv.encode_float(number)) for tag, number in numbers if number is not None]
    if header.grid:
        if min(header.grid) != 1:
            raise ValueError("sections must be strips: one count must be 1")
        across, down = map(klv.encode_oid, header.grid)
        items += [(Tag.SECTIONS_X, across), (Tag.SECTIONS_Y, down)]
    if header.transformation:
        items.append((Tag.TRANSFORMATION, st1202.encode(header.transformation)))
    if header.leap_seconds is not None:
        items.append((Tag.LEAP_SECONDS, header.leap_seconds.to_bytes(1, signed=True)))
    items += [(Tag.SECTION, pack) for pack in section_packs]
    return b"".join(klv.encode_item(tag, value) for tag, value in items)


def encode(header: RangeSet, section_packs: Iterable[bytes] = ()) -> bytes:
    return klv.encode_crc_packet(KEY, encode_items(header, section_packs), Tag.CRC)
