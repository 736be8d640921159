"""Reads range images from files, with whatever else each file says about them.

  .npz    arrays named as the fields of `RangeFrame`, or one array of any name
  .npy    one array; `NAME.sigma.npy` may hold its sigmas
  .tif    a frame on each page, perhaps with JSON as its description; `NAME.sigma.tif` for sigmas
  .png    one 16-bit grey image, as depth cameras save it

An array is one image, or a stack of them. The .npz and .tif files of `decode` can be read back.

`FileFrames` completes those images with the options of `encode`, to make range frames.
"""

import contextlib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rangefeed.config.errors import BadValue, UserError
from rangefeed.files.export.names import time_in_name
from rangefeed.files.produce.producer import validate_time
from rangefeed.pipeline.frames.range_frame import RangeFrame

Fields = dict[str, Any]  # one frame's values, named as the fields of `RangeFrame`

_RANGE_KEYS = ("range", "ranges", "depth")
# The number of dimensions that each of these has for one frame. With one more, it is a stack.
_OTHER_KEYS = {"sigma": 2, "transform": 2, "time_us": 0, "kind": 0, "measured": 0, "security": 0}
_MAX_CHANNELS = 4  # a last axis no longer than this holds colours, and not a stack's columns
_NO_DATA_TAG = 42113  # GDAL_NODATA, the TIFF tag with the value that marks a hole


def list_files(inputs: Sequence[Path]) -> list[Path]:
    """Returns the files to read, in order. A folder stands for its files of one format.

    Sigma files are left out, since each is read along with its ranges.
    """
    # Alphabetical order most likely comes from a shell's *, which puts 10 before 9, so it is
    # corrected. Any other order is the user's own choice.
    if list(inputs) == sorted(inputs, key=str):
        inputs = sorted(inputs, key=_natural_order)
    files = [file for path in inputs for file in (_in_folder(path) if path.is_dir() else [path])]
    sigmas = set(map(_sigma_file, files))
    return [file for file in files if file not in sigmas]


def read_images(path: Path) -> Iterator[Fields]:
    """Yields the fields of each frame in a file, whose suffix gives its format."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise UserError(f"{path} is not named {', '.join(_READERS)}")
    if not path.stat().st_size:
        raise UserError(f"{path} is empty")
    try:
        yield from reader(path)
    except UserError:
        raise
    except Exception as error:  # these libraries raise many types for a damaged file
        raise UserError(f"cannot read {path}: {error}") from None


def _natural_order(path: Path) -> list[str | int]:
    """Returns a sort key that compares runs of digits as numbers."""
    parts = re.split("([0-9]+)", str(path))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _in_folder(folder: Path) -> list[Path]:
    files = [path for path in folder.iterdir() if not path.name.startswith(".")]
    for reader in _READERS.values():
        if found := [path for path in files if _READERS.get(path.suffix.lower()) is reader]:
            return sorted(found, key=_natural_order)
    raise UserError(f"{folder} holds no file named {', '.join(_READERS)}")


def _sigma_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}.sigma{path.suffix}")


def _frames_of(path: Path, fields: Fields) -> Iterator[Fields]:
    """Splits a file's arrays into frames. Other fields are shared, or given for each frame."""
    ranges = fields["range"]
    if ranges.ndim > 2 and ranges.shape[-1] == 1:  # one channel, as neural networks give it
        fields |= {
            key: array[..., 0]
            for key, array in fields.items()
            if key in ("range", "sigma") and np.shape(array) == ranges.shape
        }
        ranges = fields["range"]
    if ranges.ndim not in (2, 3) or (ranges.ndim == 3 and ranges.shape[-1] <= _MAX_CHANNELS):
        raise UserError(
            f"{path} has the shape {ranges.shape}, not rows × columns or frames × rows × columns"
        )
    stack = ranges if ranges.ndim == 3 else ranges[None]
    each = [key for key, rank in _OTHER_KEYS.items() if np.ndim(fields.get(key, 0)) == rank + 1]
    for key in each:
        if len(fields[key]) != len(stack):
            raise UserError(f"{path} has {len(stack)} frames, and {len(fields[key])} of {key}")
    for index, image in enumerate(stack):
        frame = fields | {"range": image} | {key: fields[key][index] for key in each}
        yield {key: _to_python(value) for key, value in frame.items()}


def _to_python(value: Any) -> Any:
    """Turns a NumPy scalar into a Python value, and bytes into text."""
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        value = value.item()
    return value.decode() if isinstance(value, bytes) else value


def _read_npy(path: Path) -> Iterator[Fields]:
    fields = {"range": np.lib.format.open_memmap(path, "r")}
    if _sigma_file(path).exists():
        fields["sigma"] = np.lib.format.open_memmap(_sigma_file(path), "r")
    return _frames_of(path, fields)


def _read_npz(path: Path) -> Iterator[Fields]:
    with path.open("rb") as opened, np.lib.npyio.NpzFile(opened) as file:
        unknown = [key for key in file if key not in _OTHER_KEYS]
        found = [key for key in _RANGE_KEYS if key in file] or unknown * (len(unknown) == 1)
        if not found:
            raise UserError(f"{path} has no array named range, only {', '.join(file) or 'nothing'}")
        fields: Fields = {key: file[key] for key in _OTHER_KEYS if key in file}
        fields["range"] = file[found[0]]
        if found[0] == "depth":
            fields.setdefault("kind", "depth")
        if "ecef" in file:
            fields["was_located"] = True
    return _frames_of(path, fields)


def _read_tiff(path: Path) -> Iterator[Fields]:
    if not _sigma_file(path).exists():
        yield from _tiff_pages(path)
        return
    for fields, sigma in zip(_tiff_pages(path), _tiff_pages(_sigma_file(path)), strict=True):
        yield fields | {"sigma": sigma["range"]}


def _tiff_pages(path: Path) -> Iterator[Fields]:
    """Yields the fields of each full-size page, skipping overviews and masks."""
    try:
        import tifffile
    except ImportError:
        raise UserError("reading TIFF needs the export extra: pip install tifffile") from None
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise UserError(f"{path} holds no image")
        for page in file.pages:
            if page.is_reduced or page.is_mask:
                continue
            if page.samplesperpixel != 1 or page.photometric == tifffile.PHOTOMETRIC.PALETTE:
                raise UserError(f"{path} is in colour or has several bands; ranges are one band")
            fields: Fields = {"range": page.asarray()}
            if _NO_DATA_TAG in page.tags:
                is_hole = fields["range"] == float(page.tags[_NO_DATA_TAG].value)
                fields["range"] = np.ma.masked_where(is_hole, fields["range"])
            with contextlib.suppress(ValueError, TypeError):  # a description that is not our JSON
                about = json.loads(page.description)
                fields |= {k: about[k] for k in _OTHER_KEYS if k in about and about[k] is not None}
            yield fields


def _read_png(path: Path) -> Iterator[Fields]:
    import av

    codec = av.CodecContext.create("png", "r")
    picture, *_ = codec.decode(av.Packet(path.read_bytes())) + codec.decode(None)
    if picture.format.name != "gray16be":
        raise UserError(f"{path} is a picture, not a 16-bit grey image of ranges")
    yield {"range": picture.to_ndarray()}


# Of a folder that holds several formats, only the first in this order is read.
_READERS: dict[str, Callable[[Path], Iterator[Fields]]] = {
    ".npz": _read_npz,
    ".npy": _read_npy,
    ".tif": _read_tiff,
    ".tiff": _read_tiff,
    ".png": _read_png,
}


_DEFAULT_FPS = 10.0


@dataclass(kw_only=True)
class FileFrames:
    """Iterates over the frames in the input files, with their times, units and overrides applied.

    Each iteration reads the files again, so that only one is in memory at a time. A frame's own
    time is its `time_us`, or the number in its file's name. `start_us` shifts those times, and
    `fps` replaces their spacing. Every assumption that had to be made is added to `notices`.
    """

    files: Sequence[Path]
    scale: float | None  # metres for each unit of the files' values
    start_us: int | None
    fps: float | None
    now_us: int
    has_pose: bool
    overrides: Fields  # these replace what the files say
    notices: set[str] = field(default_factory=set)

    def __iter__(self) -> Iterator[RangeFrame]:
        first_us: int | None = None
        images = ((path, fields) for path in self.files for fields in read_images(path))
        for index, (path, fields) in enumerate(images):
            own_us = self._own_time(path, fields)
            first_us = first_us if index else own_us
            if not self.fps and (own_us is None) != (first_us is None):
                raise UserError(f"{path}: only some of the files tell their time; give --fps")
            fields["time_us"] = self._time(index, own_us, first_us)
            self._to_metres(path, fields)
            if fields.pop("was_located", False) and not self.has_pose:
                self.notices.add("ecef holds no camera, so the place is not written; give --pose")
            own, given = fields.get("security"), self.overrides.get("security")
            if own and given and own != given:
                raise UserError(f"{path} is marked {own}, which --security may not replace")
            yield RangeFrame(**fields | self.overrides, source=path.name)

    def _own_time(self, path: Path, fields: Fields) -> int | None:
        try:
            return (
                validate_time(fields["time_us"]) if "time_us" in fields else time_in_name(path.stem)
            )
        except BadValue as error:
            raise UserError(f"{path}: {error}") from None

    def _time(self, index: int, own_us: int | None, first_us: int | None) -> int:
        """Returns the time to write for frame `index`, given its own time and the first frame's."""
        start_us = next(t for t in (self.start_us, first_us, self.now_us) if t is not None)
        if not self.fps and own_us is not None and first_us is not None:
            return start_us + own_us - first_us
        if self.start_us is None and first_us is None:
            self.notices.add("the files tell no time, so the first frame is now; give --start")
        if index and not self.fps:
            self.notices.add(
                f"the frames are taken to come at {_DEFAULT_FPS:g} a second; give --fps"
            )
        return start_us + round(index * 1e6 / (self.fps or _DEFAULT_FPS))

    def _to_metres(self, path: Path, fields: Fields) -> None:
        """Scales range and sigma in `fields`. In an image of integers, zero is a hole."""
        image = fields["range"]
        if image.dtype.kind in "iu":
            if self.scale is None:
                raise UserError(
                    f"{path} holds whole numbers; give --scale, such as 0.001 for millimetres"
                )
            if "kind" not in fields | self.overrides:
                self.notices.add("these are written as ranges; a depth camera needs --kind depth")
            fields["range"] = np.ma.masked_equal(image, 0)
        for key in fields.keys() & {"range", "sigma"}:
            values = np.ma.asarray(fields[key])
            if self.scale and values.dtype.kind in "fiu":  # any other is refused later
                fields[key] = values.astype(np.float64) * self.scale
