"""Point cloud files."""

import datetime
from typing import BinaryIO

import numpy as np

from rangefeed.files.export.labels import Labels
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.geometry.sensor import Floats, Image

_MILLIMETRE = 0.001
_DAY_US = 86_400_000_000
_EPOCH = datetime.date(1970, 1, 1)


def write_las(
    file: BinaryIO,
    projected: Floats,
    sigma: Image | None,
    grid: MapGrid,
    labels: Labels,
    time_us: int,
    compress: bool,
) -> None:
    """LAS 1.4, dated by the flight so that the same input gives the same bytes."""
    import laspy
    from laspy.vlrs.known import WktCoordinateSystemVlr

    header = laspy.LasHeader(version="1.4", point_format=6)
    header.generating_software = "rangefeed"
    days = min(time_us // _DAY_US, (datetime.date.max - _EPOCH).days)
    header.creation_date = _EPOCH + datetime.timedelta(days)
    header.scales = np.full(3, _MILLIMETRE)
    header.offsets = projected.min(axis=0).round() if len(projected) else np.zeros(3)
    header.vlrs.append(WktCoordinateSystemVlr(grid.crs.to_wkt("WKT1_GDAL")))
    header.global_encoding.wkt = True
    if marking := labels.security:
        header.vlrs.append(laspy.VLR("rangefeed", 1, "Security marking", marking.encode()[:65535]))
    if labels.warnings:
        header.vlrs.append(
            laspy.VLR("rangefeed", 2, "Warnings", " ".join(labels.warnings).encode())
        )
    if sigma is not None:
        header.add_extra_dim(laspy.ExtraBytesParams("range_sigma", "f4", "metres"))
    data = laspy.LasData(header)
    data.x, data.y, data.z = projected.T
    data.return_number[:] = data.number_of_returns[:] = np.ones(len(projected), np.uint8)
    if sigma is not None:
        data.range_sigma = sigma
    data.write(file, do_compress=compress)


def write_ply(
    file: BinaryIO, ecef: Floats, sigma: Image | None, grid: MapGrid, labels: Labels
) -> None:
    """In local metres: viewers hold float32, which rounds map coordinates by half a metre."""
    columns = dict(zip("xyz", grid.local.from_ecef(ecef).T, strict=True))
    columns |= {} if sigma is None else {"range_sigma": sigma}
    latitude, longitude, _ = grid.origin
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        "comment metres east, north and up of the origin, on the WGS84 ellipsoid",
        f"comment origin latitude {latitude!r} longitude {longitude!r}",
        *(f"comment security {text.encode('unicode_escape').decode()}" for text in labels.markings),
        *([f"comment warnings {' '.join(labels.warnings)}"] if labels.warnings else []),
        f"element vertex {len(ecef)}",
        *(f"property float {name}" for name in columns),
        "end_header\n",
    ]
    body = np.column_stack(list(columns.values())).astype("<f4").tobytes()
    file.write("\n".join(lines).encode() + body)
