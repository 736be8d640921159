"""The NITF records of a Replacement Sensor Model (RSM) grid: RSMIDA, RSMGIA and RSMGGA.

They are tagged record extensions (TREs), defined in STDI-0002. An image has one RSMIDA, one RSMGGA
for each section, and an RSMGIA if there are several sections. This module handles what follows a
record's tag and length. `geometry/rsm_sensor.py` says how the three are used together. The layouts
were checked against other readers, not the specification; docs/reference/conformance.md names them.

Every field is ASCII of a fixed width, and all spaces if it has no value. A real takes 21 bytes, as
in `+1.23456789012345E+02`. As everywhere here, the first pixel's centre is at (0.5, 0.5).

    Every record opens with
      IID                      80   image identifier; skipped
      EDITION                  40   the same in all the records of one model

    RSMIDA, identification
      ISID to TCG             199   sensor and time; skipped
      GRNDD                     1   ground system: G, H or R
      XUOR to ZUOR         3 × 21   R's origin, in ECEF metres
      XUXR to ZUZR         9 × 21   R's unit axes, in ECEF
      V1X to V8Z          24 × 21   the ground domain's eight vertices, each x, y, z
      GRPX to GRPZ         3 × 21   ground reference point; skipped
      FULLR, FULLC          2 × 8   the full image's rows and columns
      MINR to MAXC          4 × 8   the image domain: first and last row, first and last column
      IE0 to SAZ          21 × 21   illumination and trajectory; skipped

    RSMGIA, section index
      GR0 to GCZZ         20 × 21   the polynomial of the rough row, then of the rough column
      GRNIS, GCNIS, GTNIS   3 × 3   sections down, across and in all
      GRSSIZ, GCSSIZ       2 × 21   a section's rows and columns

    RSMGGA, one section's grid, as a stack of planes of constant z
      GGRSN, GGCSN          2 × 3   the section's row and column, from 1
      GGRFEP, GGCFEP       2 × 21   the fit's error in row and column, in pixels
      INTORD                    1   interpolation order
      NPLN                      3   number of planes
      DELTAZ to DELTAY     3 × 21   the steps between nodes, in the order z, x, y
      ZPLN1 to YIPLN1      3 × 21   the first node of the first plane, also as z, x, y
      REFROW, REFCOL        2 × 9   the reference pixel
      TNUMRD, TNUMCD        2 × 2   digits in each RCOORD and CCOORD
      FNUMRD, FNUMCD        2 × 1   how many of those are decimals
      for each plane but the first:
        IXO, IYO            2 × 4   its first node, in steps from the first plane's
      for each plane:
        NXPTS, NYPTS        2 × 3   its nodes along x and y
        for each node, with y varying fastest:
          RCOORD, CCOORD            row = REFROW + RCOORD / 10 ** FNUMRD; likewise the column
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.limits import check_limit

Floats = NDArray[np.float64]

MAX_RECORD_BYTES = 99_985
MAX_SECTIONS = 256
# Plane offsets can spread a few points over a huge box, which we would fill with blanks.
MAX_GRID_NODES = 2**20
_REAL = 21  # bytes
_TOO_LARGE = 1e100  # beyond an exponent of two digits; products of such numbers could overflow
_IID_BYTES, _EDITION_BYTES = 80, 40
_ISID_TO_TCG_BYTES = 199
_IE0_TO_SAZ_BYTES = 21 * _REAL
_DECIMALS = 3  # of a pixel, in the grids that we write


@dataclass(frozen=True, slots=True)
class Identification:
    """An RSMIDA record: the model's ground system, and where on the ground and image it holds."""

    edition: str
    ground_system: str  # geodetic with longitude from −π (G) or from 0 (H), or rectangular (R)
    origin: Floats  # R's origin, in ECEF metres; NaN if blank, as for G and H
    axes: Floats  # 3 × 3: R's axes in ECEF, one to a row; NaN likewise
    domain: Floats  # 8 × 3: the ground domain's vertices, in the ground system
    full_shape: tuple[int, int] | None
    first_pixel: tuple[int, int]  # with `last_pixel`, the (row, column) corners of the image domain
    last_pixel: tuple[int, int]


@dataclass(frozen=True, slots=True)
class SectionIndex:
    """An RSMGIA record: how the image is cut into sections, and which serves a ground point."""

    edition: str
    polynomial: Floats  # (row, column) × coefficients of 1, x, y, z, xx, xy, xz, yy, yz, zz
    counts: tuple[int, int]  # sections down and across
    size: tuple[float, float]  # one section's rows and columns


@dataclass(frozen=True, slots=True)
class SectionGrid:
    """An RSMGGA record: one section's grid, its planes laid into one box that holds them all."""

    edition: str
    section: tuple[int, int]  # row and column, from 1
    order: int | None  # of interpolation; None if blank
    origin: Floats  # the (x, y, z) of node [0, 0, 0], in the ground system
    step: Floats  # between nodes, along x, y and z
    image_points: Floats  # nx × ny × nz × (row, column), NaN where blank
    error_px: tuple[float, float] = (math.nan, math.nan)


class _FieldReader:
    """Reads a record's fields in order, from IID and EDITION on. Errors name the field."""

    def __init__(self, tag: str, data: bytes) -> None:
        self._tag, self._data, self._at = tag, data, 0
        self.take("IID", _IID_BYTES)
        self.edition = self.take("EDITION", _EDITION_BYTES).decode("latin-1").strip()

    def error(self, detail: str) -> DecodeError:
        return DecodeError(f"{self._tag} {detail}")

    def take(self, name: str, width: int) -> bytes:
        self._at += width
        if self._at > len(self._data):
            raise self.error(f"ends before {name} does")
        return self._data[self._at - width : self._at]

    def reals(self, name: str, count: int, width: int = _REAL, *, optional: bool = False) -> Floats:
        """Reads `count` numbers. A blank one is NaN if `optional`, and otherwise an error."""
        texts = [self.take(name, width).decode("latin-1").strip() for _ in range(count)]
        try:
            values = np.array([float(text or "nan") for text in texts])
        except ValueError:
            raise self.error(f"{name} is not a number") from None
        if np.isinf(values).any() or (np.isnan(values).any() and not optional):
            raise self.error(f"{name} is blank or not finite")
        if (abs(values) >= _TOO_LARGE).any():
            raise self.error(f"{name} is too large")
        return values

    def integer(self, name: str, width: int, least: int, most: float = math.inf) -> int:
        (value,) = self.reals(name, 1, width)
        if not (least <= value <= most and value.is_integer()):
            raise self.error(f"{name} cannot be {value:g}")
        return int(value)

    def finish(self) -> None:
        """Checks that nothing but padding follows the last field."""
        if self._data[self._at :].strip():
            raise self.error(f"has {len(self._data) - self._at} bytes after its last field")


def decode_identification(data: bytes) -> Identification:
    """Decodes an RSMIDA record, or raises `DecodeError`."""
    fields = _FieldReader("RSMIDA", data)
    fields.take("TCG", _ISID_TO_TCG_BYTES)
    system = fields.take("GRNDD", 1).decode("latin-1")
    if system not in "GHR":
        raise fields.error(f"GRNDD must be G, H or R, not {system!r}")
    origin = fields.reals("XUOR to ZUOR", 3, optional=system != "R")
    # The fields give the X components of all three axes first, then Y, then Z.
    axes = fields.reals("XUXR to ZUZR", 9, optional=system != "R").reshape(3, 3).T
    if system == "R" and not np.allclose(axes @ axes.T, np.eye(3), atol=1e-6):
        raise fields.error("XUXR to ZUZR are not orthogonal unit vectors")
    domain = fields.reals("V1X to V8Z", 24).reshape(8, 3)
    if not np.ptp(domain, axis=0).all():
        raise fields.error("V1X to V8Z enclose no ground")
    fields.take("GRPZ", 3 * _REAL)
    rows, columns = fields.reals("FULLR or FULLC", 2, 8, optional=True)
    shape = (int(rows), int(columns)) if rows > 0 and columns > 0 else None
    top, bottom, left, right = (fields.integer(n, 8, 0) for n in ("MINR", "MAXR", "MINC", "MAXC"))
    fields.take("SAZ", _IE0_TO_SAZ_BYTES)
    fields.finish()
    return Identification(
        fields.edition, system, origin, axes, domain, shape, (top, left), (bottom, right)
    )


def decode_index(data: bytes) -> SectionIndex:
    """Decodes an RSMGIA record, or raises `DecodeError`."""
    fields = _FieldReader("RSMGIA", data)
    polynomial = fields.reals("GR0 to GCZZ", 20).reshape(2, 10)
    rows, columns, total = (
        fields.integer(name, 3, 1, MAX_SECTIONS) for name in ("GRNIS", "GCNIS", "GTNIS")
    )
    height, width = fields.reals("GRSSIZ or GCSSIZ", 2).tolist()
    fields.finish()
    if total != rows * columns or min(height, width) <= 0:
        raise fields.error("has impossible section counts or sizes")
    return SectionIndex(fields.edition, polynomial, (rows, columns), (height, width))


def decode_grid(data: bytes) -> SectionGrid:
    """Decodes an RSMGGA record, or raises `DecodeError`."""
    fields = _FieldReader("RSMGGA", data)
    row, column = (fields.integer(name, 3, 1, MAX_SECTIONS) for name in ("GGRSN", "GGCSN"))
    row_error, column_error = fields.reals("GGRFEP or GGCFEP", 2, optional=True).tolist()
    order = fields.take("INTORD", 1)
    if order not in b" 0123":
        raise fields.error("INTORD must be blank or 0 to 3")
    plane_count = fields.integer("NPLN", 3, 2)
    # Rolling turns the record's (z, x, y) into (x, y, z).
    step = np.roll(fields.reals("DELTAZ to DELTAY", 3), -1)
    origin = np.roll(fields.reals("ZPLN1 to YIPLN1", 3), -1)
    if not step.all():
        raise fields.error("has a step of zero")
    reference = fields.reals("REFROW or REFCOL", 2, 9)
    widths = [fields.integer(name, 2, 1, 31) for name in ("TNUMRD", "TNUMCD")]
    scale = [10.0 ** fields.integer(name, 1, 0) for name in ("FNUMRD", "FNUMCD")]
    # Each later plane starts a whole number of steps from where the first does.
    offsets = [fields.integer("IXO or IYO", 4, -999) for _ in range(2 * plane_count - 2)]
    starts = np.reshape([0, 0, *offsets], (-1, 2))
    planes = [_read_plane(fields, widths) / scale + reference for _ in range(plane_count)]
    fields.finish()

    # Planes may differ in start and size. Lay them into their bounding box, blank elsewhere.
    origin[:2] += starts.min(axis=0) * step[:2]
    starts -= starts.min(axis=0)
    nx, ny = (starts + [plane.shape[:2] for plane in planes]).max(axis=0).tolist()
    check_limit("RSMGGA grid nodes", nx * ny * plane_count, MAX_GRID_NODES)
    points = np.full((nx, ny, plane_count, 2), np.nan)
    for z, ((x, y), plane) in enumerate(zip(starts, planes, strict=True)):
        points[x : x + plane.shape[0], y : y + plane.shape[1], z] = plane
    stated = None if order == b" " else int(order)
    errors = (row_error, column_error)
    return SectionGrid(fields.edition, (row, column), stated, origin, step, points, errors)


def _read_plane(fields: _FieldReader, widths: list[int]) -> Floats:
    """Reads one plane's RCOORD and CCOORD, still unscaled, as nx × ny × 2; NaN where blank."""
    nx, ny = (fields.integer(name, 3, 2) for name in ("NXPTS", "NYPTS"))
    data = fields.take("a plane", nx * ny * sum(widths))
    pairs = np.frombuffer(data, [("row", f"S{widths[0]}"), ("column", f"S{widths[1]}")])
    texts = np.strings.strip(np.stack([pairs["row"], pairs["column"]], axis=-1))
    known = (texts != b"").all(axis=1)
    values = np.full(texts.shape, np.nan)
    try:
        values[known] = texts[known].astype(np.int64)
    except (ValueError, OverflowError):
        raise fields.error("has an RCOORD or CCOORD that is not a whole number") from None
    return values.reshape(nx, ny, 2)


def encode_identification(record: Identification) -> bytes:
    """Encodes an RSMIDA record, with blanks for the fields that decoding skips."""
    (top, left), (bottom, right) = record.first_pixel, record.last_pixel
    return _record(
        record.edition,
        " " * _ISID_TO_TCG_BYTES,
        record.ground_system,
        *map(_reals, (record.origin, record.axes.T, record.domain)),
        " " * 3 * _REAL,
        "".join(f"{size:08}" for size in record.full_shape) if record.full_shape else " " * 16,
        f"{top:08}{bottom:08}{left:08}{right:08}",
        " " * _IE0_TO_SAZ_BYTES,
    )


def encode_index(record: SectionIndex) -> bytes:
    """Encodes an RSMGIA record."""
    rows, columns = record.counts
    counts = f"{rows:03}{columns:03}{rows * columns:03}"
    return _record(record.edition, _reals(record.polynomial), counts, _reals(record.size))


def grid_fits(image_points: Floats) -> bool:
    """Whether one RSMGGA record can hold a grid of nx × ny × nz × 2 image points."""
    nx, ny, nz, _ = image_points.shape
    _, _, widths = _quantised(image_points)
    # 322 bytes of fixed fields; 6 of counts for each plane, and 8 of offsets for all but the first.
    size = 314 + 14 * nz + nx * ny * nz * sum(widths)
    return bool(max(nx, ny, nz) <= 999 and size <= MAX_RECORD_BYTES)


def encode_grid(record: SectionGrid) -> bytes:
    """Encodes an RSMGGA record. Image points are rounded to a thousandth of a pixel."""
    if not grid_fits(record.image_points):
        raise ValueError("the grid is too large for one RSMGGA record; split it into sections")
    nx, ny, nz, _ = record.image_points.shape
    (top, left), codes, (row_width, column_width) = _quantised(record.image_points)
    planes = [
        f"{nx:03}{ny:03}"
        + "".join(
            " " * (row_width + column_width)
            if math.isnan(row + column)
            else f"{row:0{row_width}.0f}{column:0{column_width}.0f}"
            for row, column in codes[:, :, z].reshape(-1, 2).tolist()
        )
        for z in range(nz)
    ]
    return _record(
        record.edition,
        f"{record.section[0]:03}{record.section[1]:03}",
        _reals(record.error_px),
        " " if record.order is None else str(record.order),
        f"{nz:03}",
        _reals(np.roll([record.step, record.origin], 1, axis=1)),
        f"{top:+09}{left:+09}{row_width:02}{column_width:02}{_DECIMALS}{_DECIMALS}",
        "+000+000" * (nz - 1),  # IXO and IYO: all planes start alike
        *planes,
    )


def _quantised(image_points: Floats) -> tuple[list[int], Floats, list[int]]:
    """Returns the reference pixel, each node's unsigned codes from it, and the codes' widths."""
    pairs = image_points.reshape(-1, 2)
    reference = np.floor(np.nan_to_num(np.fmin.reduce(pairs)))
    codes = np.rint((image_points - reference) * 10**_DECIMALS)
    largest = np.nan_to_num(np.fmax.reduce(codes.reshape(-1, 2)))
    widths = [max(_DECIMALS, len(f"{code:.0f}")) for code in largest]
    return [int(pixel) for pixel in reference], codes, widths


def _reals(values: ArrayLike) -> str:
    """Formats numbers as 21-byte reals, with a blank field for one that is not finite."""
    # The exponent has room for two digits.
    numbers = [0.0 if abs(value) < 1e-99 else value for value in np.ravel(values).tolist()]
    return "".join(f"{value:+.14E}" if math.isfinite(value) else " " * _REAL for value in numbers)


def _record(edition: str, *fields: str) -> bytes:
    """Joins a record's fields, after a blank IID and the EDITION."""
    opening = " " * _IID_BYTES + edition[:_EDITION_BYTES].ljust(_EDITION_BYTES)
    return "".join([opening, *fields]).encode("ascii")
