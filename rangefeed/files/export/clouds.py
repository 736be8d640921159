"""Writes point clouds as LAS, LAZ or PLY. Arrays of points are 3 × N.

LAS 1.4 stores each coordinate as a 32-bit integer, which the header's scale and offset turn into
map units. We use point format 6, which has a time for each point and needs the coordinate reference
system as well-known text (WKT). LAZ is the same, compressed. Our additions are:

  variable-length record "rangefeed" 1    the security markings
  variable-length record "rangefeed" 2    the quality warning codes
  variable-length record "rangefeed" 3    the datum of the heights
  extra bytes "range_sigma"               each point's range uncertainty, in metres

PLY is a text header that lists the properties of a vertex, and then the vertices in binary. It has
no place for a coordinate system, so comments give the origin.
"""

import datetime
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.geometry.sensor import Floats, Image

# A point on its way to a LAS file, before its coordinates are scaled to integers.
RECORD = np.dtype([("x", "f8"), ("y", "f8"), ("z", "f8"), ("gps_time", "f8"), ("sigma", "f4")])
Records = NDArray[np.void]

_MILLIMETRE, _NEARLY_A_MILLIMETRE_DEG = 0.001, 1e-8
_MAX_COORDINATE = 2**31 - 1
_MAX_VLR_BYTES = 65535  # a variable-length record has a 16-bit length
_DAY_US = 86_400_000_000
_EPOCH = datetime.date(1970, 1, 1)
# The start of GPS time, as a `time_us`. Neither clock has leap seconds: ST 0603's is 8.000082 s
# behind TAI, and GPS's is 19 s behind it.
_GPS_EPOCH_US = (datetime.date(1980, 1, 6) - _EPOCH).days * _DAY_US + 19_000_000 - 8_000_082
_LAS_ADJUSTMENT_US = 10**15  # LAS's "adjusted standard GPS time" is GPS time less 10^9 seconds


def records(projected: Floats, sigma: Image | None, time_us: int) -> Records:
    """Packs one frame's points in map coordinates, with their time and sigmas, as `RECORD`s."""
    points = np.empty(projected.shape[1], RECORD)
    points["x"], points["y"], points["z"] = projected
    points["gps_time"] = (time_us - _GPS_EPOCH_US - _LAS_ADJUSTMENT_US) / 1e6
    points["sigma"] = np.nan if sigma is None else sigma
    return points


def box_of(points: Floats) -> Floats:
    """Returns the points' bounding box, 2 × 3: the least and the greatest of each coordinate."""
    return np.array([points.min(axis=1), points.max(axis=1)]) if points.size else np.zeros((2, 3))


def las_header(
    grid: MapGrid, box: Floats, annotations: FileAnnotations, time_us: int, has_sigma: bool
) -> Any:
    """Builds the LAS 1.4 header for points inside `box`.

    The creation date is the flight's, so that the same input always gives the same bytes. The scale
    starts at about a millimetre, and is multiplied by ten until the box fits into 32 bits.
    """
    import laspy
    from laspy.vlrs.known import WktCoordinateSystemVlr

    header = laspy.LasHeader(version="1.4", point_format=6)
    header.generating_software = "rangefeed"
    days = min(time_us // _DAY_US, (datetime.date.max - _EPOCH).days)
    header.creation_date = _EPOCH + datetime.timedelta(days)
    header.offsets = box.mean(axis=0).round()
    across = _NEARLY_A_MILLIMETRE_DEG if grid.is_geographic else _MILLIMETRE
    scales = np.array([across, across, _MILLIMETRE])
    farthest = np.abs(box - header.offsets).max(axis=0)
    while (is_too_fine := farthest / scales >= _MAX_COORDINATE).any():
        scales[is_too_fine] *= 10
    header.scales = scales
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    header.global_encoding.wkt = True
    header.vlrs.append(WktCoordinateSystemVlr(grid.wkt))
    texts = {
        "Security marking": annotations.security,
        "Warnings": " ".join(annotations.warnings),
        "Heights": grid.heights,
    }
    for number, (title, text) in enumerate(texts.items(), start=1):
        if text:
            header.vlrs.append(
                laspy.VLR("rangefeed", number, title, text.encode()[:_MAX_VLR_BYTES])
            )
    if has_sigma:
        header.add_extra_dim(laspy.ExtraBytesParams("range_sigma", "f4", "metres"))
    return header


def write_las(file: BinaryIO, header: Any, chunks: Iterable[Records], *, compress: bool) -> None:
    """Writes LAS, or LAZ if `compress`, a chunk at a time. Each point is return 1 of 1."""
    import laspy

    with laspy.LasWriter(file, header, do_compress=compress, closefd=False) as writer:
        for chunk in filter(len, chunks):
            points = laspy.ScaleAwarePointRecord.zeros(len(chunk), header=header)
            for name in ("x", "y", "z", "gps_time"):
                points[name] = chunk[name]
            points.return_number[:] = points.number_of_returns[:] = np.ones(len(chunk), np.uint8)
            if "range_sigma" in header.point_format.dimension_names:
                points.range_sigma = chunk["sigma"]
            writer.write_points(points)


def write_ply(
    file: BinaryIO, local: Image, sigma: Image | None, grid: MapGrid, annotations: FileAnnotations
) -> None:
    """Writes binary PLY, in metres east, north and up of the grid's origin.

    Viewers hold points as float32, which would round map coordinates by as much as half a metre.
    """
    columns = dict(zip("xyz", local, strict=True))
    columns |= {} if sigma is None else {"range_sigma": sigma}
    latitude, longitude, _ = grid.origin
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        "comment metres east, north and up of the origin, on the WGS84 ellipsoid",
        f"comment origin latitude {latitude!r} longitude {longitude!r}",
        *(
            f"comment security {text.encode('unicode_escape').decode()}"
            for text in annotations.markings
        ),
        *([f"comment warnings {' '.join(annotations.warnings)}"] if annotations.warnings else []),
        f"element vertex {local.shape[1]}",
        *(f"property float {name}" for name in columns),
        "end_header\n",
    ]
    body = np.column_stack(list(columns.values())).astype("<f4").tobytes()
    file.write("\n".join(lines).encode() + body)
