"""Reads a Replacement Sensor Model (RSM) grid from a NITF file.

NITF attaches metadata to an image as tagged record extensions (TREs), here called records. jbpy
finds them, `codecs/rsm.py` decodes them, and this module checks that they make one model:

  RSMIDA            the ground coordinate system, and the domain in which the model holds
  RSMGIA            which section of the image sees a ground point; optional for one section
  RSMGGA            one section's grid of image points
  RSMPCA            a polynomial, which the grid would only correct: refused
  RSMAPA, RSMAPB    adjustable parameters: refused
  ICHIPB            the image is a chip of a larger one: read, with a warning
"""

import io
import itertools
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

from rangefeed.codecs import rsm
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.limits import check_limit
from rangefeed.config.errors import UserError
from rangefeed.geometry.ground_systems import Geodetic, GroundSystem, LocalFrame
from rangefeed.geometry.rsm_grid import RsmGrid
from rangefeed.geometry.rsm_sensor import RsmSensor, Sections
from rangefeed.pipeline.options import Options
from rangefeed.pipeline.sensor_descriptions import RsmOptions

log = logging.getLogger(__name__)

Records = dict[str, list[bytes]]  # the data of one image's records, by tag

_FILE_SIGNATURES = (b"NITF02.10", b"NSIF01.00")
_TAG_AND_LENGTH_BYTES = 11  # a record starts with a tag of 6 characters and a length of 5 digits
_RECORD_AREAS = ("UDID", "IXSHD")  # an image subheader's user-defined and extended data
_MAX_NODES = 4 * rsm.MAX_GRID_NODES
_DEFAULT_ORDER = 2
_ADJUSTED = "has adjusted parameters, which are not applied; export it unadjusted"
# With one of these records, the grid alone would silently give wrong pixels.
_REFUSED = {
    "RSMPCA": "only corrects a polynomial, which is not read; export the RSM as a grid alone",
    "RSMAPA": _ADJUSTED,
    "RSMAPB": _ADJUSTED,
}


def configured_rsm(options: Options) -> RsmSensor | None:
    """Reads the RSM that a source names as its collaborative sensor, if it names one."""
    described = options.collaborative
    return read_rsm(described.file) if isinstance(described, RsmOptions) else None


def read_rsm(path: Path) -> RsmSensor:
    """Returns the model of the file's first image that has a grid. No pixel data is read."""
    images = _read_records(path)
    records = next((image for image in images if "RSMGGA" in image), None)
    if records is None:
        polynomial = any("RSMPCA" in image for image in images)
        hint = "; its RSM is a polynomial, so export it as a grid" if polynomial else ""
        raise UserError(f"{path} has no RSM grid (RSMGGA){hint}")
    for tag, cause in _REFUSED.items():
        if tag in records:
            raise UserError(f"{path}: the RSM grid {cause} ({tag})")
    if "ICHIPB" in records:
        log.warning("%s is a chip; rows and columns are those of the full image", path)
    try:
        return _build_sensor(records)
    except DecodeError as error:
        raise UserError(f"{path}: {error}") from None


def _read_records(path: Path) -> list[Records]:
    """Returns the records of each image in a NITF file."""
    try:
        import jbpy
    except ImportError:
        raise UserError(f"reading {path} needs the nitf extra: pip install jbpy") from None
    # jbpy would log each failure once for every level of nesting, and every field it finds odd.
    logging.getLogger("jbpy").setLevel(logging.CRITICAL)
    try:
        with path.open("rb") as file:
            if not file.read(9).startswith(_FILE_SIGNATURES):
                raise UserError(f"{path} is not a NITF 2.1 or NSIF 1.0 file")
            file.seek(0)
            try:
                nitf = jbpy.Jbp().load(file)
                return [_image_records(nitf, n) for n in range(len(nitf["ImageSegments"]))]
            except Exception as error:  # jbpy has no error type of its own
                raise UserError(f"{path} is damaged or cut short") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def _image_records(nitf: Any, index: int) -> Records:
    """Collects one image's records, from its subheader and from overflow segments.

    Records too large for the subheader go to a data extension segment. Its DESOFLW field names the
    area that overflowed, and its DESITEM field the image, counted from 1.
    """
    header = nitf["ImageSegments"][index]["subheader"]
    areas = [header[name] for name in _RECORD_AREAS if name in header]
    for segment in nitf["DataExtensionSegments"]:
        about = segment["subheader"]
        if "DESOFLW" in about and about["DESITEM"].value == index + 1:
            areas += [segment["DESDATA"]] if about["DESOFLW"].value in _RECORD_AREAS else []
    records = defaultdict(list)
    for record in itertools.chain(*areas):
        # Dumping gives the raw bytes, whether or not a jbpy plug-in has parsed the fields.
        buffer = io.BytesIO()
        record.dump(buffer)
        records[record.name].append(buffer.getvalue()[_TAG_AND_LENGTH_BYTES:])
    return dict(records)


def _build_sensor(records: Records) -> RsmSensor:
    """Decodes one image's records into a sensor model. Exact duplicates count as one record."""
    identities, indexes = (set(records.get(tag, ())) for tag in ("RSMIDA", "RSMGIA"))
    if len(identities) != 1 or len(indexes) > 1:
        raise DecodeError("an RSM grid needs one RSMIDA record and at most one RSMGIA")
    identity = rsm.decode_identification(*identities)
    index = rsm.decode_index(*indexes) if indexes else None
    grids = _section_grids(records["RSMGGA"], index.counts if index else (1, 1))
    if {record.edition for record in [*grids, index or identity]} != {identity.edition}:
        raise DecodeError("the RSM records are of different editions")
    sections = None
    if index and len(grids) > 1:
        sections = Sections(index.counts, index.size, identity.first_pixel, index.polynomial)
    return RsmSensor(
        _ground_system(identity),
        identity.domain.min(axis=0),
        identity.domain.max(axis=0),
        [
            (RsmGrid(grid.origin, grid.step, grid.image_points), _interpolation_order(grid))
            for grid in grids
        ],
        sections,
        identity.full_shape,
    )


def _section_grids(records: list[bytes], counts: tuple[int, int]) -> list[rsm.SectionGrid]:
    """Decodes the RSMGGA records in row-major order, and requires one for every section."""
    grids, nodes = [], 0
    for record in dict.fromkeys(records):
        grids.append(rsm.decode_grid(record))
        nodes += grids[-1].image_points.size // 2
        check_limit("RSM grid nodes", nodes, _MAX_NODES)
    grids.sort(key=lambda grid: grid.section)
    rows, columns = counts
    expected = itertools.product(range(1, rows + 1), range(1, columns + 1))
    if [grid.section for grid in grids] != list(expected):
        raise DecodeError(f"the RSMGGA records are not one for each of {rows} × {columns} sections")
    return grids


def _interpolation_order(grid: rsm.SectionGrid) -> int:
    """Returns the order that the record gives, but at least linear; quadratic if it is blank."""
    return _DEFAULT_ORDER if grid.order is None else max(grid.order, 1)


def _ground_system(identity: rsm.Identification) -> GroundSystem:
    """Returns RSMIDA's ground system: R is rectangular, and G and H are geodetic.

    Longitude runs from −180° in G, and from 0° in H, which suits an image across the antimeridian.
    """
    if identity.ground_system == "R":
        return LocalFrame(identity.origin, identity.axes.T)
    return Geodetic(lowest_longitude=0.0) if identity.ground_system == "H" else Geodetic()
