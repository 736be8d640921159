"""Writes the files of one `decode --out`.

  npz, tiff, png    a file for each frame, with its range image
  las, laz, ply     a file for each located frame, with its points on the ground
  dsm, cloud        surface.tif and cloud.laz, from all located frames
  geojson           flight.geojson

A frame's own files are written as it comes. Those of the whole flight are completed when the `with`
block ends.
"""

import contextlib
import importlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rangefeed.config.errors import UserError
from rangefeed.files.export import tiff
from rangefeed.files.export.annotations import FileAnnotations
from rangefeed.files.export.geojson import GeoJsonWriter
from rangefeed.files.export.ground import GroundFiles
from rangefeed.files.export.map_grid import MapGrid, MapOptions
from rangefeed.files.export.names import FrameNamer, time_in_name
from rangefeed.files.output_files import OutputFiles
from rangefeed.geometry import cloud
from rangefeed.pipeline import quality
from rangefeed.pipeline.events import Frame, GroundView
from rangefeed.products import preview
from rangefeed.products.geo_messages import ProjectionMessage
from rangefeed.products.messages import AlignedMessage, Message

MAP_FORMATS = {"las", "laz", "dsm", "cloud"}  # in a map's coordinates
GROUND_FORMATS = MAP_FORMATS | {"ply"}  # these need a located frame
_REQUIRED_LIBRARIES = {
    "cloud": ["laspy", "lazrs"],
    "tiff": ["tifffile"],
    "dsm": ["tifffile"],
    "las": ["laspy"],
    "laz": ["laspy", "lazrs"],
}


class Exporter:
    """Writes frames and messages to one folder, in the chosen formats. Use it in a `with` block.

    `geolocate` adds each pixel's ECEF position and its place in the parent image to the .npz files.
    `cell_m` is the cell size of `dsm` and `cloud`; without it, the first frame's pixel spacing is
    used.
    """

    def __init__(
        self,
        folder: Path,
        formats: Collection[str],
        geolocate: bool,
        cell_m: float | None,
        map_options: MapOptions | None = None,
    ) -> None:
        _require_libraries(formats)
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._formats = set(formats)
        self._geolocate = geolocate
        self._cell_m = cell_m
        self._namer = FrameNamer()
        self._map_options = map_options or MapOptions()
        self._ground: GroundFiles | None = None
        self.files = OutputFiles()
        self._geojson: GeoJsonWriter | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.files)
            if "geojson" in self._formats:
                file = stack.enter_context(self.files.open(self._folder / "flight.geojson"))
                self._geojson = GeoJsonWriter(file)
            self._open = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: Any) -> None:
        """Completes the flight's files, even after Ctrl-C, which is how a live input ends.

        After any other exception they are discarded, and older files of their names stay.
        """
        if kind in (None, KeyboardInterrupt):
            with self._open:
                if self._geojson:
                    self._geojson.close()
                if self._ground:
                    self._ground.finish()
        else:
            self._open.__exit__(kind, *error)

    def add_message(self, message: Message) -> None:
        """Adds a JSON product to flight.geojson, if that is being written."""
        if self._geojson:
            self._geojson.add(message)

    def add_frame(self, frame: Frame, products: Sequence[Message]) -> None:
        """Writes a frame's files. `products` are its aligned and projection arrays, if any."""
        stem, image, view = self._folder / self._namer.name(frame), frame.image, frame.view
        annotations = FileAnnotations.of(image.security, quality.codes(frame.warnings))
        if "npz" in self._formats:
            with self.files.open(Path(f"{stem}.npz")) as file:
                np.savez(file, **self._arrays(frame, products))
        if "tiff" in self._formats:
            description = {
                "time_us": image.time_us,
                "kind": image.kind,
                "security": image.security,
                "warnings": annotations.warnings,
                "measured": image.measured,
                "transform": None if image.transform is None else image.transform.tolist(),
            }
            for suffix, array in ((".tif", image.range), (".sigma.tif", image.sigma)):
                if array is not None:
                    with self.files.open(Path(f"{stem}{suffix}")) as file:
                        tiff.write(file, array, description)
        if "png" in self._formats:
            picture = preview.render(image.range, image.security, max(256, *image.range.shape))
            self.files.write(Path(f"{stem}.png"), picture)
        if isinstance(view, GroundView) and (formats := self._formats & GROUND_FORMATS):
            if self._ground is None:
                grid = MapGrid(view.camera.position, self._map_options)
                self._ground = GroundFiles(self.files, self._folder, formats, grid, self._cell_m)
                self._open.enter_context(self._ground.scratch_files)
            self._ground.add(stem, image, view, annotations)

    def notices(self) -> Iterator[str]:
        """Yields a line for each way in which the files differ from what was asked for."""
        if self._ground:
            yield from self._ground.notices()

    def _arrays(self, frame: Frame, products: Sequence[Message]) -> dict[str, Any]:
        """Returns the arrays of a frame's .npz file.

        Three keys are written only where `encode`, reading the file back, would assume otherwise:

          kind        unless it is "perspective"
          measured    if it is false
          time_us     if the file's name would not be read as a time, as before 1973
        """
        image, view, warnings = frame.image, frame.view, quality.codes(frame.warnings)
        arrays: dict[str, Any] = {
            "range": image.range,
            "sigma": image.sigma,
            "security": image.security,
            "kind": None if image.kind == "perspective" else image.kind,
            "measured": False if image.measured is False else None,
            "transform": image.transform,
            "time_us": None if time_in_name(str(image.time_us)) else np.uint64(image.time_us),
        }
        if self._geolocate and isinstance(view, GroundView):
            arrays["ecef"] = image.ecef()
        if warnings or products or "ecef" in arrays:
            arrays["warnings"] = np.array(warnings, str)
        to_parent = view.to_camera if isinstance(view, GroundView) else image.transform
        if self._geolocate and to_parent is not None:
            arrays["parent_pixel"] = cloud.parent_pixels(image.range.shape, to_parent)
        for product in products:
            if isinstance(product, AlignedMessage):
                names = ("range", "sigma", "offset", "scale")
                arrays |= {f"aligned_{name}": getattr(product, name) for name in names}
            elif isinstance(product, ProjectionMessage):
                arrays["projection"] = product.pixels
        return {name: array for name, array in arrays.items() if array is not None}


def _require_libraries(formats: Collection[str]) -> None:
    """Raises `UserError` at the start if a format needs an optional library that is missing."""
    for name in formats:
        for library in _REQUIRED_LIBRARIES.get(name, ()):
            try:
                importlib.import_module(library)
            except ImportError:
                hint = f"pip install {' '.join(_REQUIRED_LIBRARIES[name])}"
                raise UserError(f"--format {name} needs the export extra: {hint}") from None
