"""MISB ST 1601.2 Geo-Registration Local Set: an algorithm's name and the tie points it found.

A tie point matches a point of the image to a point on the ground, or in a second image. The set
has one ST 1303 array for each quantity, with a column for each tie point (§6.2, Table 1):

    tag       item                                 rows
    1         the document's version
    2, 3      the algorithm's name and version
    4         row and column in the image          2, or 4 with a second image
    5         latitude and longitude               2
    6, 7      the second image's name; the configuration's UUID
    8         height above the ellipsoid           1
    9         sigmas and correlations of tag 4     3 or 6
    10        those of the ground point            3, or 6 with the height

The set travels in tag 98 of an ST 0601 amend set, beside the values that it corrects (Appendix A).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import klv, st1303
from rangefeed.codecs.faults import DecodeError, Fault, Reason
from rangefeed.codecs.fields import TEXT, Integer
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits, check_limit
from rangefeed.codecs.st1201 import Imap, decode_all_clamped

Table = NDArray[np.float64]  # a row for each tie point; on the wire, a column

KEY = bytes.fromhex("060E2B34020B01010E01030301000000")
MAX_TIE_POINTS = 10_000

_VERSION, _ALGORITHM, _ALGORITHM_VERSION, _PIXELS, _GROUND = 1, 2, 3, 4, 5
_SECOND_IMAGE, _CONFIGURATION, _HEIGHTS, _PIXEL_ERRORS, _GROUND_ERRORS = 6, 7, 8, 9, 10
_MAX_ITEMS = 64
_MAX_MAGNITUDE = 1e9
_ERROR_BYTES, _SUBPIXEL_BYTES = 3, 4

_ROWS = {
    _PIXELS: (2, 4),
    _GROUND: (2,),
    _HEIGHTS: (1,),
    _PIXEL_ERRORS: (3, 6),
    _GROUND_ERRORS: (3, 6),
}
_RHO = (-1, 1)
# These arrays declare the natural algorithm but hold IMAPB codes, with bounds that differ by row
# (§6.3.9 and §6.3.10).
_ERROR_BOUNDS = {
    _PIXEL_ERRORS: ((0, 100), (0, 100), _RHO) * 2,
    _GROUND_ERRORS: ((0, 650), (0, 650), _RHO, (0, 1000), _RHO, _RHO),
}


@dataclass(frozen=True, slots=True, eq=False)
class GeoRegistration:
    """The contents of an ST 1601 set.

    Every array has one row for each of the N tie points, and NaN where it has no value.
    """

    algorithm: str
    algorithm_version: str
    version: int | None = 1
    pixels: Table | None = None  # N × 2: row, column
    second_pixels: Table | None = None  # the same, in the second image
    ground: Table | None = None  # N × 2: latitude, longitude
    heights: Table | None = None  # N, above the ellipsoid
    second_image: str | None = None
    configuration: UUID | None = None
    pixel_errors: Table | None = None  # N × 3: row sigma, column sigma, their correlation
    second_pixel_errors: Table | None = None
    # N × 3: north and east sigma in metres, their correlation. N × 6 adds the height's sigma
    # and its correlations with north and east.
    ground_errors: Table | None = None
    faults: tuple[Fault, ...] = ()

    @property
    def tie_point_count(self) -> int:
        tables = (self.pixels, self.ground, self.heights, self.pixel_errors, self.ground_errors)
        return next((len(table) for table in tables if table is not None), 0)

    @property
    def pixel_covariances(self) -> Table | None:
        """The image points' covariances: N × 2 × 2 over (row, column), in square pixels."""
        return _covariances(self.pixel_errors)

    @property
    def second_pixel_covariances(self) -> Table | None:
        return _covariances(self.second_pixel_errors)

    @property
    def ground_covariances(self) -> Table | None:
        """The ground points' covariances in m²: N × 2 × 2 over (north, east), N × 3 × 3 with up."""
        return _covariances(self.ground_errors)


def _covariances(errors: Table | None) -> Table | None:
    """Builds a covariance matrix from each row of sigmas and correlations."""
    if errors is None:
        return None
    size = 2 if errors.shape[1] == 3 else 3
    sigmas = errors[:, [0, 1, 3][:size]]
    correlations = errors[:, np.array([[0, 2, 4], [2, 0, 5], [4, 5, 0]])[:size, :size]]
    correlations[:, range(size), range(size)] = 1
    return correlations * sigmas[:, :, None] * sigmas[:, None, :]


def decode(value: Buffer, limits: Limits = DEFAULT_LIMITS) -> GeoRegistration:
    """Decodes a set's value, or a whole packet.

    One bad array raises `DecodeError` for the whole set, since the arrays depend on each other.
    """
    if value[: klv.KEY_BYTES] == KEY:
        value = klv.packet_value(value)
    listed = list(islice(klv.local_items(value), _MAX_ITEMS + 1))
    check_limit("ST 1601 items", len(listed), _MAX_ITEMS)
    items = {tag: item for tag, item in listed if item}
    if not items.keys() & range(_VERSION, _GROUND_ERRORS + 1):
        raise DecodeError("an ST 1601 set has none of its tags")
    if len(items.get(_CONFIGURATION, bytes(16))) != 16:
        raise DecodeError("ST 1601 tag 7 is not a UUID of 16 bytes")

    arrays = {tag: st1303.parse(items[tag], limits) for tag in _ROWS if tag in items}
    # ST 1601.1-03
    if len(counts := {array.shape[-1] for array in arrays.values()}) > 1:
        raise DecodeError(f"ST 1601 arrays differ in their number of tie points: {sorted(counts)}")
    tables = {tag: _read_table(tag, array) for tag, array in arrays.items() if not array.is_empty}
    pixels, second_pixels = _split(tables.get(_PIXELS), 2)
    pixel_errors, second_pixel_errors = _split(tables.get(_PIXEL_ERRORS), 3)
    has_one_image = pixels is not None and second_pixels is None

    # ST 1601-04 to -06 require these, but the tie points are of use without them.
    lacking = [tag for tag in (_VERSION, _ALGORITHM, _ALGORITHM_VERSION) if tag not in items]
    return GeoRegistration(
        algorithm=TEXT.read(items.get(_ALGORITHM, b"")),
        algorithm_version=TEXT.read(items.get(_ALGORITHM_VERSION, b"")),
        version=Integer(1).read(items[_VERSION]) if _VERSION in items else None,
        pixels=pixels,
        second_pixels=second_pixels,
        ground=tables.get(_GROUND),
        heights=tables[_HEIGHTS][:, 0] if _HEIGHTS in tables else None,
        second_image=TEXT.read(items[_SECOND_IMAGE]) if _SECOND_IMAGE in items else None,
        configuration=UUID(bytes=bytes(items[_CONFIGURATION])) if _CONFIGURATION in items else None,
        pixel_errors=pixel_errors,
        second_pixel_errors=None if has_one_image else second_pixel_errors,
        ground_errors=tables.get(_GROUND_ERRORS),
        faults=tuple(Fault(Reason.DEVIATION, f"ST 1601 lacks tag {tag}") for tag in lacking),
    )


def _read_table(tag: int, array: st1303.Array) -> Table:
    """Decodes and checks one tag's array, and returns a row for each tie point."""
    *leading, count = array.shape
    rows = leading[0] if leading else 1
    if len(leading) > 1 or rows not in _ROWS[tag]:
        raise DecodeError(f"ST 1601 tag {tag} is an array of {array.shape}")
    check_limit("ST 1601 tie points", count, MAX_TIE_POINTS)
    if tag == _HEIGHTS and array.algorithm is st1303.Algorithm.NATURAL and array.element_bytes == 2:
        with np.errstate(invalid="ignore"):  # half floats, as the stanag4609 library writes them
            table = np.frombuffer(array.data, ">f2").astype(np.float64).reshape(rows, count)
    elif array.imap or tag in (_GROUND, _HEIGHTS):
        table = array.floats().reshape(rows, count)
    elif tag == _PIXELS:
        table = array.integers().astype(np.float64)
    else:
        coded = zip(array.integers(), _ERROR_BOUNDS[tag], strict=False)
        size = array.element_bytes
        table = np.array([decode_all_clamped(codes, *bounds, size) for codes, bounds in coded])
    if _is_out_of_range(tag, table):
        raise DecodeError(f"ST 1601 tag {tag} holds a value that is out of range")
    return table.T


def _is_out_of_range(tag: int, table: Table) -> bool:
    anything = [(-_MAX_MAGNITUDE, _MAX_MAGNITUDE)] * len(table)
    bounds = ((-90, 90), (-360, 360)) if tag == _GROUND else _ERROR_BOUNDS.get(tag, anything)
    low, high = np.array(bounds[: len(table)]).T[..., None]
    return bool(((table < low) | (table > high)).any())


def _split(table: Table | None, width: int) -> tuple[Table | None, Table | None]:
    """Splits a table into the first image's columns and the second's, if it has both."""
    if table is None or table.shape[1] == width:
        return table, None
    return table[:, :width], table[:, width:]


def encode_items(registration: GeoRegistration) -> bytes:
    """Returns the set's value, as it is nested in ST 0601 tag 98."""
    if not (registration.version and registration.algorithm and registration.algorithm_version):
        raise ValueError("ST 1601 needs a version, an algorithm and the algorithm's version")
    items = {
        _VERSION: bytes([registration.version]),
        _ALGORITHM: TEXT.write(registration.algorithm),
        _ALGORITHM_VERSION: TEXT.write(registration.algorithm_version),
        _SECOND_IMAGE: TEXT.write(registration.second_image) if registration.second_image else b"",
        _CONFIGURATION: registration.configuration.bytes if registration.configuration else b"",
    }
    items |= {tag: _encode_table(tag, table) for tag, table in _wire_tables(registration).items()}
    return b"".join(klv.encode_item(tag, item) for tag, item in sorted(items.items()) if item)


def encode(registration: GeoRegistration) -> bytes:
    return KEY + klv.encode_value(encode_items(registration))


def _wire_tables(registration: GeoRegistration) -> dict[int, Table]:
    """Gathers the tables by tag, with a column for each tie point, as they are sent."""
    first_errors, second_errors = registration.pixel_errors, registration.second_pixel_errors
    if first_errors is not None and second_errors is None:
        second_errors = np.zeros_like(first_errors)  # tag 9 always has six rows (§6.3.9)
    parts: dict[int, Sequence[Table | None]] = {
        _PIXELS: (registration.pixels, registration.second_pixels),
        _GROUND: (registration.ground,),
        _HEIGHTS: (registration.heights,),
        _PIXEL_ERRORS: (first_errors, second_errors),
        _GROUND_ERRORS: (registration.ground_errors,),
    }
    given = {tag: [part for part in group if part is not None] for tag, group in parts.items()}
    counts = {len(part) for group in given.values() for part in group}
    if len(counts) > 1 or 0 in counts:
        raise ValueError(f"the arrays need one number of tie points, not {sorted(counts)}")
    if any(group and parts[tag][0] is None for tag, group in given.items()):
        raise ValueError("the second image's tie points need the first image's")
    return {tag: np.column_stack(group).T for tag, group in given.items() if group}


def _encode_table(tag: int, table: Table) -> bytes:
    """Encodes one array. Pixels are integers (§6.3.4), or IMAP if any is not a whole number."""
    if len(table) not in _ROWS[tag] or _is_out_of_range(tag, table):
        raise ValueError(f"the array for ST 1601 tag {tag} has the wrong shape or range")
    if tag in _ERROR_BOUNDS:
        mappings = [Imap.between(*bounds, _ERROR_BYTES) for bounds in _ERROR_BOUNDS[tag]]
        codes = [mappings[row].encode(values) for row, values in enumerate(table)]
        return st1303.encode_integers(codes, _ERROR_BYTES)
    if tag != _PIXELS:
        return st1303.encode_floats(table[0] if tag == _HEIGHTS else table)
    if (table == np.abs(np.round(table))).all():
        return st1303.encode_integers(table, 2 if table.max() < 2**16 else 4)
    known = np.nan_to_num(table)
    return st1303.encode_imap(table, np.floor(known.min()), np.ceil(known.max()), _SUBPIXEL_BYTES)
