"""Builds a flight's point cloud, thinned to the first point measured in each cube (voxel).

A hash table records which cubes have a point. A point in a new cube goes to a scratch file, and any
other is dropped. The LAZ file is written from the scratch file at the end, when the bounding box
that its header needs is known.

Memory is bounded: when the table is half full, it is emptied. That loses no point, but a place that
is seen again afterwards gets a second one.
"""

from collections.abc import Iterator
from typing import IO, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.files.export import clouds
from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.geometry.sensor import Floats, Image

_SLOTS = 2**21  # a power of two: 64 MiB, for about 16 million points of open ground
_CHUNK_POINTS = 2**19


class MergedCloud:
    """The table of occupied cubes, and the points kept so far, which wait in `scratch`."""

    def __init__(
        self, grid: MapGrid, cell_m: float, scratch: IO[bytes], slots: int = _SLOTS
    ) -> None:
        self.may_have_duplicates = False  # true once the table has been emptied
        self._grid = grid
        self._cells_per_unit = grid.metres_per_unit / cell_m
        self._scratch = scratch
        self._table = np.zeros((slots, 4), np.int64)
        self._slots_used = 0
        self._corners = np.empty((3, 0))  # of the box around the points
        self._time_us = 0
        self._has_sigma = False

    def add(self, projected: Floats, sigma: Image | None, time_us: int) -> None:
        """Keeps each of 3 × N finite points on the map that is the first in its cube."""
        is_new = np.zeros(projected.shape[1], np.bool_)
        self._slots_used, was_emptied = _mark_new(
            self._table,
            self._slots_used,
            self._cells_per_unit,
            np.ascontiguousarray(projected),
            is_new,
        )
        self.may_have_duplicates |= was_emptied
        if not len(new := np.flatnonzero(is_new)):
            return
        kept = projected.take(new, axis=1)
        self._scratch.write(
            clouds.records(kept, None if sigma is None else sigma[new], time_us).data
        )
        self._corners = clouds.box_of(np.hstack([self._corners, kept])).T
        self._has_sigma |= sigma is not None
        self._time_us = time_us

    def write(self, file: BinaryIO, annotations: FileAnnotations) -> None:
        """Writes all the kept points as one LAZ file."""
        header = clouds.las_header(
            self._grid, self._corners.T, annotations, self._time_us, self._has_sigma
        )
        clouds.write_las(file, header, self._chunks(), compress=True)

    def _chunks(self) -> Iterator[clouds.Records]:
        self._scratch.seek(0)
        while data := self._scratch.read(_CHUNK_POINTS * clouds.RECORD.itemsize):
            yield np.frombuffer(data, clouds.RECORD)


@kernel
def _mark_new(
    table: NDArray[np.int64], used: int, per_unit: Floats, points: Floats, is_new: NDArray[np.bool_]
) -> tuple[int, bool]:
    """Sets `is_new` for each point that is the first in its cube, and records that cube.

    Returns how many rows of the table are now in use, and whether it was emptied on the way.

    The table is open-addressed, with linear probing. A row is a brick of 4 × 4 × 4 cubes: its x, y
    and z, and a 64-bit mask with a bit for each cube. A row whose mask is zero is free.
    Neighbouring pixels share bricks, which keeps the table small and in the processor's cache.
    """
    slots, slot, was_emptied = len(table), 0, False
    for i in range(min(points.shape[1], len(is_new))):
        x = int(np.floor(points[0, i] * per_unit[0]))
        y = int(np.floor(points[1, i] * per_unit[1]))
        z = int(np.floor(points[2, i] * per_unit[2]))
        brick = x >> 2, y >> 2, z >> 2
        if not table[slot, 3] or (table[slot, 0], table[slot, 1], table[slot, 2]) != brick:
            if 2 * used >= slots:  # so a search always ends at a free row
                table[:] = 0
                used, was_emptied = 0, True
            # A spatial hash: a large constant for each axis, and one more to mix the bits.
            mixed = (brick[0] * 73856093 ^ brick[1] * 19349663 ^ brick[2] * 83492791) * 2654435761
            slot = (mixed >> 24) & (slots - 1)
            while table[slot, 3] and (table[slot, 0], table[slot, 1], table[slot, 2]) != brick:
                slot = (slot + 1) % slots
            if not table[slot, 3]:
                table[slot, 0], table[slot, 1], table[slot, 2] = brick
                used += 1
        bit = 1 << ((x & 3) << 4 | (y & 3) << 2 | z & 3)
        is_new[i] = not table[slot, 3] & bit
        table[slot, 3] |= bit
    return used, was_emptied
