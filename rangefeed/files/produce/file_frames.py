"""`FileFrames` completes those images with the options of `encode`, to make range frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rangefeed.config.errors import BadValue, UserError
from rangefeed.files.export.names import time_in
from rangefeed.files.produce.image_files import Fields, read_images
from rangefeed.files.produce.producer import validate_time
from rangefeed.pipeline.frames.range_frame import RangeFrame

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
            return validate_time(fields["time_us"]) if "time_us" in fields else time_in(path.stem)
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
