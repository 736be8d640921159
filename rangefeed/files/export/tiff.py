"""Writes single-band float32 TIFF files, and the GeoTIFF tags that place one on a map.

Three tags georeference a raster:

  ModelPixelScaleTag    a pixel's size in map units: x, y, z
  ModelTiepointTag      a raster point (column, row, 0), and its map coordinates (x, y, z)
  GeoKeyDirectoryTag    the coordinate reference system (CRS), as rows of four 16-bit numbers

The directory's first row is its version, the keys' major and minor revision, and the number of
keys. Each further row is a key: its id, the tag that holds its value, a count, and the value. A tag
of 0 means that the value is in the row itself. Keys must be in ascending order.
"""

import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from rangefeed.files.export.map_grid import EGM96_HEIGHT, MapGrid
from rangefeed.geometry.sensor import Image

_PIXEL_SCALE_TAG, _TIEPOINT_TAG, _GEO_KEY_DIRECTORY_TAG = 33550, 33922, 34735
_NO_DATA_TAG = 42113  # GDAL_NODATA: the value that marks a hole, as text

_DIRECTORY_VERSION = (1, 1, 1)  # GeoTIFF 1.1, since GDAL ignores a vertical CRS in 1.0
_MODEL_TYPE_KEY, _RASTER_TYPE_KEY = 1024, 1025
_GEOGRAPHIC_CRS_KEY, _PROJECTED_CRS_KEY, _VERTICAL_CRS_KEY = 2048, 3072, 4096  # hold EPSG codes
_PROJECTED, _GEOGRAPHIC = 1, 2  # model types
_PIXEL_IS_AREA = 1  # the raster type in which (0, 0) is the first pixel's corner, not its centre

# A tag as tifffile takes it: code, `struct` type, count, value, and whether to write it only once.
Tag = tuple[int, str, int, Any, bool]


def map_tags(grid: MapGrid, west: float, north: float, cell_m: float) -> list[Tag]:
    """Returns the GeoTIFF tags of a north-up raster whose top left corner is (west, north)."""
    model = _GEOGRAPHIC if grid.is_geographic else _PROJECTED
    crs_key = _GEOGRAPHIC_CRS_KEY if grid.is_geographic else _PROJECTED_CRS_KEY
    keys = {_MODEL_TYPE_KEY: model, _RASTER_TYPE_KEY: _PIXEL_IS_AREA, crs_key: grid.epsg}
    keys |= {_VERTICAL_CRS_KEY: EGM96_HEIGHT} if grid.is_sea_level else {}
    directory = [*_DIRECTORY_VERSION, len(keys)]
    for key, value in keys.items():
        directory += (key, 0, 1, value)
    return [
        (_PIXEL_SCALE_TAG, "d", 3, (*(cell_m / grid.metres_per_unit[:2]), 0.0), True),
        (_TIEPOINT_TAG, "d", 6, (0.0, 0.0, 0.0, west, north, 0.0), True),
        (_GEO_KEY_DIRECTORY_TAG, "H", len(directory), directory, True),
    ]


def write(
    file: BinaryIO, image: Image, description: Mapping[str, object], tags: list[Tag] | None = None
) -> None:
    """Writes a compressed TIFF, with NaN for holes and `description` as JSON in its header."""
    import tifffile

    tifffile.imwrite(
        file,
        np.asarray(image, np.float32),
        photometric="minisblack",
        compression="zlib",
        description=json.dumps(description),
        metadata=None,
        software="rangefeed",
        extratags=[*(tags or []), (_NO_DATA_TAG, "s", 0, "nan", True)],
    )
