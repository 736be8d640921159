"""Writes the files of one `decode --out`."""

import contextlib
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rangefeed.files.export import clouds, libraries, tiff
from rangefeed.files.export.geojson import FlightWriter
from rangefeed.files.export.labels import Labels
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.files.export.names import Namer
from rangefeed.files.export.surface import Surface
from rangefeed.files.output_files import OutputFiles
from rangefeed.geometry import cloud
from rangefeed.geometry.sensor import Floats
from rangefeed.pipeline import doubts
from rangefeed.pipeline.align import geolocation
from rangefeed.pipeline.events import Frame, View
from rangefeed.pipeline.frames.range_frame import RangeFrame
from rangefeed.products import preview
from rangefeed.products.geo_messages import ProjectionMessage
from rangefeed.products.messages import AlignedMessage, Message

GROUND_FORMATS = {"las", "laz", "ply", "dsm"}
_FARTHEST_M = 1e6  # from the first point of a frame; LAS holds no more at a millimetre


class Exporter:
    def __init__(
        self, folder: Path, formats: Collection[str], geolocate: bool, cell_m: float | None
    ) -> None:
        libraries.require(formats)
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._formats = set(formats)
        self._geolocate = geolocate
        self._cell_m = cell_m
        self._namer = Namer()
        self._grid: MapGrid | None = None
        self._surface: Surface | None = None
        self._labels = Labels()
        self._files = OutputFiles()
        self._flight: FlightWriter | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._files)
            if "geojson" in self._formats:
                file = stack.enter_context(self._files.open(self._folder / "flight.geojson"))
                self._flight = FlightWriter(file)
            self._open = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: Any) -> None:
        """A live input ends with Ctrl-C, so that finishes the files. A failure does not."""
        if kind in (None, KeyboardInterrupt):
            with self._open:
                self._finish()
        else:
            self._open.__exit__(kind, *error)

    def add_message(self, message: Message) -> None:
        if self._flight:
            self._flight.add(message)

    def add_frame(self, frame: Frame, products: Sequence[Message]) -> None:
        stem, image, view = self._folder / self._namer.name(frame), frame.image, frame.view
        on_ground = self._geolocate or self._formats & GROUND_FORMATS
        ecef = geolocation.ecef_of(image, view) if on_ground and isinstance(view, View) else None
        labels = Labels.of(image.security, doubts.codes(frame.doubts))
        if "npz" in self._formats:
            with self._files.open(Path(f"{stem}.npz")) as file:
                np.savez(file, **self._arrays(frame, ecef, labels, products))
        if "tiff" in self._formats:
            about = {
                "time_us": image.time_us,
                "kind": image.kind,
                "security": image.security,
                "warnings": labels.warnings,
            }
            for suffix, array in ((".tif", image.range), (".sigma.tif", image.sigma)):
                if array is not None:
                    with self._files.open(Path(f"{stem}{suffix}")) as file:
                        tiff.write(file, array, about)
        if "png" in self._formats:
            picture = preview.render(image.range, image.security, max(256, *image.range.shape))
            self._files.write(Path(f"{stem}.png"), picture)
        if ecef is not None and isinstance(view, View) and self._formats & GROUND_FORMATS:
            self._grid = self._grid or MapGrid(view.camera.position)
            self._write_points(stem, image, ecef, self._grid, labels)

    def _finish(self) -> None:
        if self._flight:
            self._flight.close()
        if self._surface and self._grid:
            about = {
                "heights": "metres above the WGS84 ellipsoid",
                "security": self._labels.markings,
                "warnings": self._labels.warnings,
            }
            with self._files.open(self._folder / "surface.tif") as file:
                self._surface.write(file, self._grid.epsg, about)

    def _arrays(
        self, frame: Frame, ecef: Floats | None, labels: Labels, products: Sequence[Message]
    ) -> dict[str, Any]:
        image = frame.image
        arrays: dict[str, Any] = {
            "range": image.range,
            "sigma": image.sigma,
            "security": image.security,
        }
        if labels.warnings or products or (self._geolocate and ecef is not None):
            arrays["warnings"] = np.array(labels.warnings, str)
        if self._geolocate:
            to_parent = frame.view.to_camera if isinstance(frame.view, View) else image.transform
            if to_parent is not None:
                arrays["parent_pixel"] = cloud.parent_pixels(image.range.shape, to_parent)
            arrays["ecef"] = ecef
        for product in products:
            if isinstance(product, AlignedMessage):
                names = ("range", "sigma", "offset", "scale")
                arrays |= {f"aligned_{name}": getattr(product, name) for name in names}
            elif isinstance(product, ProjectionMessage):
                arrays["projection"] = product.pixels
        return {name: array for name, array in arrays.items() if array is not None}

    def _write_points(
        self, stem: Path, image: RangeFrame, ecef: Floats, grid: MapGrid, labels: Labels
    ) -> None:
        projected = grid.project(ecef.reshape(-1, 3))
        usable = np.isfinite(projected).all(axis=1) & (np.abs(image.range.ravel()) < _FARTHEST_M)
        if usable.any():
            usable &= (np.abs(projected - projected[usable][0]) < _FARTHEST_M).all(axis=1)
        sigma = None if image.sigma is None else image.sigma.ravel()[usable]
        for suffix in sorted(self._formats & {"las", "laz"}):
            with self._files.open(Path(f"{stem}.{suffix}")) as file:
                clouds.write_las(
                    file, projected[usable], sigma, grid, labels, image.time_us, suffix == "laz"
                )
        if "ply" in self._formats:
            with self._files.open(Path(f"{stem}.ply")) as file:
                clouds.write_ply(file, ecef.reshape(-1, 3)[usable], sigma, grid, labels)
        if "dsm" in self._formats and usable.any():
            self._surface = self._surface or Surface(self._cell_m or _ground_spacing(ecef))
            self._surface.add(projected[usable])
            self._labels |= labels


def _ground_spacing(ecef: Floats) -> float:
    """The distance between most neighbouring pixels, rounded up to a power of two metres."""
    steps = [np.linalg.norm(np.diff(ecef, axis=axis), axis=-1) for axis in (0, 1)]
    typical = max((np.percentile(s[s > 0], 90) for s in steps if (s > 0).any()), default=1.0)
    return float(2.0 ** math.ceil(math.log2(max(typical, 0.01))))
