"""Point cloud files. Points are 3 × N."""

import datetime
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.geometry.sensor import Floats, Image

RECORD = np.dtype([("x", "f8"), ("y", "f8"), ("z", "f8"), ("gps_time", "f8"), ("sigma", "f4")])
Records = NDArray[np.void]

_MILLIMETRE, _NEARLY_A_MILLIMETRE_DEG = 0.001, 1e-8
_DAY_US = 86_400_000_000
_EPOCH = datetime.date(1970, 1, 1)
# Neither clock has leap seconds: ST 0603's is 8.000082 s behind TAI, and GPS's 19 s.
_GPS_EPOCH_US = (datetime.date(1980, 1, 6) - _EPOCH).days * _DAY_US + 19_000_000 - 8_000_082
_LAS_ADJUSTMENT_US = 10**15


def records(projected: Floats, sigma: Image | None, time_us: int) -> Records:
    points = np.empty(projected.shape[1], RECORD)
    points["x"], points["y"], points["z"] = projected
    points["gps_time"] = (time_us - _GPS_EPOCH_US - _LAS_ADJUSTMENT_US) / 1e6
    points["sigma"] = np.nan if sigma is None else sigma
    return points


def box_of(points: Floats) -> Floats:
    """The least and the greatest of each coordinate, 2 × 3."""
    return np.array([points.min(axis=1), points.max(axis=1)]) if points.size else np.zeros((2, 3))


def las_header(
    grid: MapGrid, box: Floats, annotations: FileAnnotations, time_us: int, has_sigma: bool
) -> Any:
    """LAS 1.4, dated by the flight so that the same input gives the same bytes."""
    import laspy
    from laspy.vlrs.known import WktCoordinateSystemVlr

    header = laspy.LasHeader(version="1.4", point_format=6)
    header.generating_software = "rangefeed"
    days = min(time_us // _DAY_US, (datetime.date.max - _EPOCH).days)
    header.creation_date = _EPOCH + datetime.timedelta(days)
    header.offsets = box.mean(axis=0).round()
    across = _NEARLY_A_MILLIMETRE_DEG if grid.is_geographic else _MILLIMETRE
    scales = np.array([across, across, _MILLIMETRE])
    while (is_too_fine := np.abs(box - header.offsets).max(axis=0) / scales >= 2**31 - 1).any():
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
            header.vlrs.append(laspy.VLR("rangefeed", number, title, text.encode()[:65535]))
    if has_sigma:
        header.add_extra_dim(laspy.ExtraBytesParams("range_sigma", "f4", "metres"))
    return header


def write_las(file: BinaryIO, header: Any, chunks: Iterable[Records], *, compress: bool) -> None:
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
    """In local metres: viewers hold float32, which rounds map coordinates by half a metre."""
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
