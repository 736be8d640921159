"""float32 TIFF files, with or without a place on the map."""

import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from rangefeed.files.export.map_grid import EGM96_HEIGHT, MapGrid
from rangefeed.geometry.sensor import Image

_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS, _NO_DATA = 33550, 33922, 34735, 42113
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _VERTICAL_CRS = (
    1024,
    1025,
    2048,
    3072,
    4096,
)
_PROJECTED, _GEOGRAPHIC, _PIXEL_IS_AREA = 1, 2, 1

Tag = tuple[int, str, int, Any, bool]


def map_tags(grid: MapGrid, west: float, north: float, cell_m: float) -> list[Tag]:
    model, crs = (
        (_GEOGRAPHIC, _GEOGRAPHIC_CRS) if grid.is_geographic else (_PROJECTED, _PROJECTED_CRS)
    )
    keys = {_MODEL_TYPE: model, _RASTER_TYPE: _PIXEL_IS_AREA, crs: grid.epsg}
    keys |= {_VERTICAL_CRS: EGM96_HEIGHT} if grid.is_sea_level else {}
    directory = [
        1,
        1,
        1,  # GeoTIFF 1.1: in 1.0, GDAL passes over a vertical CRS
        len(keys),
        *(n for key, value in keys.items() for n in (key, 0, 1, value)),
    ]
    return [
        (_PIXEL_SCALE, "d", 3, (*(cell_m / grid.metres_per_unit[:2]), 0.0), True),
        (_TIE_POINT, "d", 6, (0.0, 0.0, 0.0, west, north, 0.0), True),
        (_GEO_KEYS, "H", len(directory), directory, True),
    ]


def write(
    file: BinaryIO, image: Image, description: Mapping[str, object], tags: list[Tag] | None = None
) -> None:
    import tifffile

    tifffile.imwrite(
        file,
        np.asarray(image, np.float32),
        photometric="minisblack",
        compression="zlib",
        description=json.dumps(description),
        metadata=None,
        software="rangefeed",
        extratags=[*(tags or []), (_NO_DATA, "s", 0, "nan", True)],
    )
