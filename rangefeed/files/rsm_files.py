"""An RSM grid sensor from a NITF file."""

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

Records = dict[str, list[bytes]]  # by tag

_FILE_SIGNATURES = (b"NITF02.10", b"NSIF01.00")
_TAG_AND_LENGTH_BYTES = 11
_MAX_NODES = 4 * rsm.MAX_GRID_NODES
_DEFAULT_ORDER = 2
_ADJUSTED = "has adjusted parameters, which are not applied; export it unadjusted"
# Reading the grid alone would give wrong pixels without a sign.
_REFUSED = {
    "RSMPCA": "only corrects a polynomial, which is not read; export the RSM as a grid alone",
    "RSMAPA": _ADJUSTED,
    "RSMAPB": _ADJUSTED,
}


def configured_rsm(options: Options) -> RsmSensor | None:
    described = options.collaborative
    return read_rsm(described.file) if isinstance(described, RsmOptions) else None


def read_rsm(path: Path) -> RsmSensor:
    """The model of the file's first image that has a grid. No pixel is read."""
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
    try:
        import jbpy
    except ImportError:
        raise UserError(f"reading {path} needs the nitf extra: pip install jbpy") from None
    # It logs a line for each level of a failure, and for every field that it finds odd.
    logging.getLogger("jbpy").setLevel(logging.CRITICAL)
    try:
        with path.open("rb") as file:
            if not file.read(9).startswith(_FILE_SIGNATURES):
                raise UserError(f"{path} is not a NITF 2.1 or NSIF 1.0 file")
            file.seek(0)
            try:
                nitf = jbpy.Jbp().load(file)
                return [_image_records(nitf, n) for n in range(len(nitf["ImageSegments"]))]
            except Exception as error:  # the reader has no error type of its own
                raise UserError(f"{path} is damaged or cut short") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def _image_records(nitf: Any, index: int) -> Records:
    header = nitf["ImageSegments"][index]["subheader"]
    areas = [header[name] for name in ("UDID", "IXSHD") if name in header]
    for segment in nitf["DataExtensionSegments"]:
        about = segment["subheader"]
        if "DESOFLW" in about and about["DESITEM"].value == index + 1:
            areas += [segment["DESDATA"]] if about["DESOFLW"].value in ("UDID", "IXSHD") else []
    records = defaultdict(list)
    for record in itertools.chain(*areas):
        # As bytes, whether or not a plug-in has taught the reader this record's fields.
        buffer = io.BytesIO()
        record.dump(buffer)
        records[record.name].append(buffer.getvalue()[_TAG_AND_LENGTH_BYTES:])
    return dict(records)


def _build_sensor(records: Records) -> RsmSensor:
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
    return _DEFAULT_ORDER if grid.order is None else max(grid.order, 1)


def _ground_system(identity: rsm.Identification) -> GroundSystem:
    if identity.ground_system == "R":
        return LocalFrame(identity.origin, identity.axes.T)
    return Geodetic(lowest_longitude=0.0) if identity.ground_system == "H" else Geodetic()
