"""MISB ST 1002 Range Image Local Set, versions 1 to 3. The clauses cited are ST 1002.2's.

A set carries a range image, or some strips of one, or a single range measurement. A range is the
distance in metres to the scene. In a *perspective* image it is measured from the perspective
centre. In a *depth* image it is measured from a plane parallel to the focal plane (§5.1), which we
take to pass through that centre. A range sensor often works beside a video camera, which the
standard calls the *collaborative* sensor (§5.2.1).

The set's items (§6, Table 2):

    tag   item                        format
    1     time stamp, first item      uint64    microseconds since 1970 (§6.2.1)
    11    version                     BER-OID   the 2 of "ST 1002.2" (§6.1.1)
    12    enumerations                BER-OID   three bit fields, shown below (§6.2.2)
    13    single point: range         float     metres (§6.3.1)
    14    single point: uncertainty   float     a standard deviation, in metres (§6.3.2)
    15    single point: row           float     in the collaborative image (§6.3.3)
    16    single point: column        float
    17    number of sections in X     BER-OID   1 if it is left out (§6.4.2)
    18    number of sections in Y     BER-OID
    19    transformation              ST 1202   range image to collaborative image (§6.4.3)
    20    section, one for each       pack      see `st1002_section.py` (§6.4.1)
    21    CRC, last item              uint16    covers every byte before its value (§6.1.2)
    22    leap seconds                int       new in version 3, whose text was not at hand

    enumerations (Table 3)
    bit 6         source        0 computed, 1 measured by a range sensor
    bits 5 to 3   data type     0 perspective, 1 depth; the rest are reserved
    bits 2 to 0   compression   0 none, 1 planar fit; the rest are reserved

§6.2.1 counts time from 1980, which is a misprint: it cites ST 0603, whose epoch is 1970.

An image is cut into sections so that each can have a plane of its own. They must be strips
(ST 1002.1-09), and `pipeline/frames/strips.py` shows how those fit together. Producers send them in
any order, in one set or in several with the same time stamp.

A set travels as a KLV packet of its own, or as tag 97 of ST 0601, where it has no key and no CRC.
`check_crc` is for the first form, and `decode` takes the value of either.
"""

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
_KINDS: tuple[RangeKind, ...] = ("perspective", "depth")  # by the data type's code
_SOURCE_SHIFT, _DATA_TYPE_SHIFT, _THREE_BITS = 6, 3, 0b111  # of the enumerations
_MAX_OTHER_ITEMS = 256  # in a set, besides its sections


class Tag:
    """The tags of the set, as plain integers: to look up an enum's member is too slow here."""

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


_CRC_ITEM = bytes([Tag.CRC, 2])  # its tag and length
_POINT_TAGS = (Tag.POINT_RANGE, Tag.POINT_SIGMA, Tag.POINT_ROW, Tag.POINT_COLUMN)


@dataclass(frozen=True, slots=True)
class SinglePoint:
    """A single point range measurement, as from a laser range finder (§6.3).

    A field is None if it was not sent or is unusable. A missing row or column stands for the
    centre of the collaborative image (ST 1002.1-07 and -08), which is not known here.
    """

    range: float | None
    sigma: float | None = None
    row: float | None = None
    column: float | None = None


@dataclass(slots=True)
class RangeSet:
    """The contents of one Range Image Local Set, and the faults that were found in reading it."""

    time_us: int
    version: int | None = None
    kind: RangeKind = "perspective"
    from_sensor: bool | None = True  # False if computed; None if the set does not say
    planar_fit: bool = False
    grid: tuple[int, int] | None = None  # sections in X and Y, if either is stated
    point: SinglePoint | None = None
    transformation: st1202.Transformation | None = None
    has_bad_transformation: bool = False  # one was sent, and cannot be read
    leap_seconds: int | None = None
    sections: list[Section] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)

    def note(self, deviation: str) -> None:
        """Records a harmless deviation from the standard, once for the set."""
        fault = Fault(Reason.DEVIATION, f"ST 1002 {deviation}")
        if fault not in self.faults:
            self.faults.append(fault)


def check_crc(packet: Buffer, accept_value_crc: bool = False) -> Fault | None:
    """Returns the fault for which a whole packet must be discarded (§6.1.2), or None.

    Some producers compute the CRC over the set's value alone, with or without the CRC's own tag and
    length. That is named as a fault of its own, unless `accept_value_crc` lets it pass.
    """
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
    """Decodes a set's value, or a nested set that has kept its key. No CRC is checked here.

    A bad section, point or transformation becomes one of the set's `faults`, and the rest is kept.
    `DecodeError` is raised if the set as a whole cannot be read, or is over a limit.
    `parent_time_us` is the time of the ST 0601 set around it, for a set that has none of its own.
    """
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
            if item:  # a length of zero means "unknown" (ST 0107.4-17)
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
    """Starts a `RangeSet` from the time stamp, version, leap seconds and enumerations."""
    if 0 < len(items.get(Tag.TIME, b"")) <= 8:
        result = RangeSet(int.from_bytes(items[Tag.TIME]))
        if next(iter(items)) != Tag.TIME:  # ST 1002.1-06
            result.note("time stamp is not the first item")
    elif parent_time_us is not None:
        result = RangeSet(parent_time_us)
        result.note("set has no time stamp; that of its ST 0601 set is used")
    else:
        raise DecodeError("an ST 1002 set has no time stamp")  # ST 1002.1-05

    if Tag.VERSION in items:
        result.version = klv.read_oid(items[Tag.VERSION])[0]
    if result.version not in VERSIONS:  # ST 1002.1-03
        result.note("version is missing or unknown; it is read as version 3")
    if 0 < len(items.get(Tag.LEAP_SECONDS, b"")) <= 4:
        result.leap_seconds = int.from_bytes(items[Tag.LEAP_SECONDS], signed=True)

    if Tag.ENUMERATIONS not in items:
        result.note("enumerations are missing; perspective range is assumed")
        result.from_sensor = None
        return result
    bits = klv.read_oid(items[Tag.ENUMERATIONS])[0]
    kind, compression = bits >> _DATA_TYPE_SHIFT & _THREE_BITS, bits & _THREE_BITS
    if kind > 1 or compression > 1:
        raise DecodeError(f"ST 1002 data type {kind} or compression {compression} is reserved")
    result.kind, result.planar_fit = _KINDS[kind], bool(compression)
    result.from_sensor = bool(bits >> _SOURCE_SHIFT & 1)
    return result


def _decode_grid(result: RangeSet, items: dict[int, Buffer], limits: Limits) -> None:
    """Reads the numbers of sections in X and Y (§6.4.2)."""
    if Tag.SECTIONS_X not in items and Tag.SECTIONS_Y not in items:
        return
    across = klv.read_oid(items.get(Tag.SECTIONS_X, b"\x01"))[0]
    down = klv.read_oid(items.get(Tag.SECTIONS_Y, b"\x01"))[0]
    if 0 in (across, down):
        result.note("section count is 0; it is read as 1")
    result.grid = (across or 1, down or 1)
    check_limit("ST 1002 sections", math.prod(result.grid), limits.sections)


def _decode_point(result: RangeSet, items: dict[int, Buffer]) -> None:
    """Reads the single point, if the set has one. An unusable number becomes None."""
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
    """Whether a point's row or column is BER-OID, and not a float.

    ST 1002.1 §6.3.3 says BER-OID, against its own Table 2, and version 2 corrected that. Two bytes
    may also be a binary16 float. But if they begin as a BER-OID integer does, with the top bit
    set, that float would be negative, and so outside the picture.
    """
    if len(item) == 2:
        return item[0] > klv.CONTINUES > item[1]
    return len(item) < 4


def _decode_transformation(result: RangeSet, items: dict[int, Buffer]) -> None:
    if Tag.TRANSFORMATION in items:
        try:
            result.transformation = st1202.decode(items[Tag.TRANSFORMATION])
        except DecodeError as error:
            result.has_bad_transformation = True
            raise DecodeError(str(error), Reason.BAD_TRANSFORM) from None


def _decode_sections(result: RangeSet, packs: list[Buffer], limits: Limits) -> None:
    """Checks each section pack. A bad one becomes a fault, and costs no other."""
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
        if section.has_negative_sigma:  # ST 1002.1-14
            result.note("uncertainty has a minimum below zero; negative values become NaN")


def encode_section(
    number: tuple[int, int],
    ranges: bytes,
    sigma: bytes = b"",
    plane: Iterable[float] = (),
    inner_lengths: bool = False,
) -> bytes:
    """Returns a section pack around arrays that `st1303` encoded.

    With `inner_lengths`, each array's length is written twice, as the stanag4609 library expects.
    """
    if min(number) != 1:  # ST 1002.1-11
        raise ValueError("one section number must be 1, and neither less")
    if inner_lengths:
        ranges, sigma = klv.encode_value(ranges), sigma and klv.encode_value(sigma)
    parts = [*map(klv.encode_oid, number), ranges, sigma, *map(klv.encode_float, plane)]
    return b"".join(map(klv.encode_value, parts))


def encode_items(header: RangeSet, section_packs: Iterable[bytes] = ()) -> bytes:
    """Returns the set without key and CRC, as ST 0601 tag 97 holds it.

    The sections are `section_packs`, from `encode_section`; `header.sections` is not written.
    """
    if header.version not in VERSIONS:
        raise ValueError(f"version must be one of {VERSIONS}")
    bits = (header.from_sensor is not False) << _SOURCE_SHIFT
    bits |= _KINDS.index(header.kind) << _DATA_TYPE_SHIFT | header.planar_fit
    items: list[tuple[int, bytes]] = [
        (Tag.TIME, header.time_us.to_bytes(8)),
        (Tag.VERSION, klv.encode_oid(header.version)),
        (Tag.ENUMERATIONS, klv.encode_oid(bits)),
    ]
    if point := header.point:
        numbers = zip(_POINT_TAGS, (point.range, point.sigma, point.row, point.column), strict=True)
        items += [(tag, klv.encode_float(number)) for tag, number in numbers if number is not None]
    if header.grid:
        if min(header.grid) != 1:  # ST 1002.1-09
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
    """Returns the set as a whole KLV packet, with its key and CRC."""
    return klv.encode_crc_packet(KEY, encode_items(header, section_packs), Tag.CRC)
