"""Turns located frames into points on the ground, and writes the files that hold such points.

Each frame's pixels become points in a local east-north-up frame. PLY files keep them so, about the
flight's origin. For the other formats they are projected onto the map, and then go to the frame's
own LAS or LAZ file, and into the flight's surface and merged cloud, which `finish` writes.
"""

import contextlib
import math
import tempfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rangefeed.compiled import kernel
from rangefeed.files.export import clouds
from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.files.export.map_grid import MapGrid, project_local
from rangefeed.files.export.merged_cloud import MergedCloud
from rangefeed.files.export.surface import MAX_CELLS, Surface
from rangefeed.files.output_files import OutputFiles
from rangefeed.geometry import cloud
from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.geometry.sensor import Image
from rangefeed.pipeline.events import GroundView
from rangefeed.pipeline.frames.range_frame import RangeFrame

_MAX_RANGE_M = 1e6  # beyond the horizon of any aircraft
_ROUND_SIZES = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)  # default cell sizes, in each decade


@dataclass
class GroundFiles:
    """Writes the point formats of one export. Close `scratch_files` to delete temporary files."""

    files: OutputFiles
    folder: Path
    formats: Collection[str]
    grid: MapGrid
    cell_m: float | None  # None until the first frame's pixel spacing gives the default

    def __post_init__(self) -> None:
        self.scratch_files = contextlib.ExitStack()
        self._surface: Surface | None = None
        self._merged: MergedCloud | None = None
        self._annotations = FileAnnotations()
        self._left_out = 0  # points that had a range, but got no place on the map

    def add(
        self, stem: Path, image: RangeFrame, view: GroundView, annotations: FileAnnotations
    ) -> None:
        """Writes a frame's point files, named `stem`, and adds its points to the flight's."""
        is_depth, has_sigma = image.kind == "depth", image.sigma is not None
        to_enu = partial(cloud.to_enu, image.range, view.to_camera, view.camera, is_depth=is_depth)
        if "ply" in self.formats:
            local, sigma = _usable(to_enu(origin=self.grid.origin), image)
            with self.files.open(Path(f"{stem}.ply")) as file:
                clouds.write_ply(file, local, sigma, self.grid, annotations)
            if len(self.formats) == 1:
                return
        # The origin is below the camera. Within 8 km of it, float32 is good to under a millimetre.
        points = to_enu()
        local, sigma = _usable(points, image)
        projected = project_local(local, LocalFrame.east_north_up(*points.origin), self.grid)
        if not np.isfinite(projected).all():
            on_map = np.isfinite(projected).all(axis=0)
            projected, sigma = projected[:, on_map], None if sigma is None else sigma[on_map]
        self._left_out += int(np.count_nonzero(np.isfinite(image.range))) - projected.shape[1]
        for suffix in sorted({"las", "laz"}.intersection(self.formats)):
            box, chunk = clouds.box_of(projected), clouds.records(projected, sigma, image.time_us)
            header = clouds.las_header(self.grid, box, annotations, image.time_us, has_sigma)
            with self.files.open(Path(f"{stem}.{suffix}")) as file:
                clouds.write_las(file, header, [chunk], compress=suffix == "laz")
        if not projected.size:
            return
        self._annotations |= annotations
        self.cell_m = self.cell_m or _pixel_spacing(points.points)
        if "dsm" in self.formats:
            self._surface = self._surface or Surface(self.grid, self.cell_m)
            self._surface.add(projected)
        if "cloud" in self.formats:
            if self._merged is None:
                scratch = self.scratch_files.enter_context(tempfile.TemporaryFile(dir=self.folder))  # noqa: SIM115
                self._merged = MergedCloud(self.grid, self.cell_m, scratch)
            self._merged.add(projected, sigma, image.time_us)

    def finish(self) -> None:
        """Writes surface.tif and cloud.laz, if they were asked for and got any point."""
        if self._surface:
            description = {
                "heights": self.grid.heights,
                "security": self._annotations.markings,
                "warnings": self._annotations.warnings,
            }
            with self.files.open(self.folder / "surface.tif") as file:
                self._surface.write(file, description)
        if self._merged:
            with self.files.open(self.folder / "cloud.laz") as file:
                self._merged.write(file, self._annotations)

    def notices(self) -> Iterator[str]:
        """Yields a line for each limit that the map or the size of the flight has imposed."""
        yield from self.grid.caveats()
        if self._left_out:
            yield f"{self._left_out} points are left out: over 1000 km away, or off the map"
        if self._surface and self._surface.cell_m != self.cell_m:
            yield (
                f"surface.tif has cells of {self._surface.cell_m:g} m, enlarged from "
                f"{self.cell_m:g} m to stay under {MAX_CELLS >> 20} Mi of them"
            )
        if self._merged and self._merged.may_have_duplicates:
            yield "cloud.laz is large, so a place seen again much later may have a second point"


def _usable(points: cloud.Cloud, image: RangeFrame) -> tuple[Image, Image | None]:
    """Returns a frame's points as 3 × N, and their sigmas, without holes and absurd distances."""
    count = image.range.size
    local, pixels = np.empty((3, count), np.float32), np.empty(count, np.int64)
    count = _gather(points.points.reshape(-1, 3), image.range.ravel(), local, pixels)
    return local[:, :count], None if image.sigma is None else image.sigma.take(pixels[:count])


@kernel
def _gather(points: Image, ranges: Image, out: Image, pixels: NDArray[np.int64]) -> int:
    """Copies the usable points to `out` and their indices to `pixels`, and returns their count.

    NaN fails both comparisons, so holes need no test of their own.
    """
    count = 0
    for i in range(min(len(points), len(ranges), out.shape[1], len(pixels))):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        if abs(ranges[i]) < _MAX_RANGE_M and abs(x) + abs(y) + abs(z) < 10 * _MAX_RANGE_M:
            out[0, count], out[1, count], out[2, count], pixels[count] = x, y, z, i
            count += 1
    return count


def _pixel_spacing(points: Image) -> float:
    """Returns a default cell size, from how far apart neighbouring pixels are on the ground.

    It is the median step along rows or along columns, whichever is wider, rounded up so that few
    cells stay empty.
    """
    with np.errstate(all="ignore"):
        steps = [np.linalg.norm(np.diff(points[..., :2], axis=axis), axis=-1) for axis in (0, 1)]
    known = [step[(step > 0) & (step < _MAX_RANGE_M)] for step in steps]
    spacing = max(0.01, max((float(np.median(step)) for step in known if step.size), default=1.0))
    decade = 10.0 ** math.floor(math.log10(spacing))
    return next(round(size * decade, 4) for size in _ROUND_SIZES if size * decade >= spacing)
