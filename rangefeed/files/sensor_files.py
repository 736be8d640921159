"""Reads the small TOML files that describe a sensor to `rangefeed intersect`.

The key `kind` picks the model: `frame`, `line_scanner` or `rsm`. Keys are matched as leniently as
CSV headings are, so `alt_ft = 100` gives a height. Each kind's `build` makes the sensor model, and
looks for any other file relative to `path`, the TOML file.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PositiveFloat, PositiveInt, ValidationError, model_validator

from rangefeed.config.errors import UserError, explain
from rangefeed.config.text_files import Notify, read_toml
from rangefeed.files.rsm_files import read_rsm
from rangefeed.files.tables import headings
from rangefeed.files.tables.pose_tables import COLUMNS, read_poses, to_ecef
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.sensor import SensorModel
from rangefeed.geometry.trajectory import Trajectory
from rangefeed.pipeline.sensor_descriptions import LineScannerDescription, Settings


class _SensorFile(Settings):
    """The keys of every kind. `sigma_px` is the standard deviation of a measured pixel."""

    kind: str
    sigma_px: PositiveFloat = 0.5


class _FrameCameraFile(_SensorFile):
    """A pinhole camera at one pose. The principal point is the image's centre by default."""

    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Annotated[float, Field(ge=-180, le=360)]
    height: float
    heading: float
    pitch: float
    roll: float = 0.0
    rows: PositiveInt
    columns: PositiveInt
    focal_px: PositiveFloat | None = None
    horizontal_fov_deg: Annotated[float, Field(gt=0, lt=180)] | None = None
    principal_point: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _has_one_focal_length(self) -> Self:
        if (self.focal_px is None) == (self.horizontal_fov_deg is None):
            raise ValueError("give one of focal_px and horizontal_fov_deg")
        return self

    def build(self, path: Path, notify: Notify) -> SensorModel:
        shape = (self.rows, self.columns)
        if self.focal_px:
            focal = (self.focal_px, self.focal_px)
        else:
            focal = Interior.from_field_of_view(shape, self.horizontal_fov_deg or 0.0).focal
        principal = self.principal_point or (self.rows / 2, self.columns / 2)
        pose = to_ecef(*(getattr(self, name) for name in COLUMNS))
        return FrameCamera(*pose, Interior(shape, focal, principal))


class _LineScannerFile(_SensorFile, LineScannerDescription):
    """A line scanner that moves along the trajectory in a CSV file."""

    trajectory: Path
    first_line_time: float
    lines: PositiveInt | None = None

    def build(self, path: Path, notify: Notify) -> SensorModel:
        trajectory = _read_trajectory(path.parent / self.trajectory, notify)
        scanner = self.on(trajectory, self.first_line_time, self.lines)
        if scanner.row_range[0] >= scanner.row_range[1]:
            first, last = scanner.trajectory.times[[0, -1]]
            raise UserError(
                f"{path}: no line falls in the trajectory's {first} to {last} s; "
                "check first_line_time"
            )
        return scanner


class _RsmFile(_SensorFile):
    """An RSM grid in a NITF file."""

    file: Path

    def build(self, path: Path, notify: Notify) -> SensorModel:
        return read_rsm(path.parent / self.file)


_KINDS: dict[str, type[_FrameCameraFile | _LineScannerFile | _RsmFile]] = {
    "frame": _FrameCameraFile,
    "line_scanner": _LineScannerFile,
    "rsm": _RsmFile,
}


def read_sensor(path: Path, notify: Notify) -> tuple[SensorModel, float]:
    """Returns the sensor model and its `sigma_px`. A NITF file may be given without any TOML.

    `notify` is told of bad rows in a trajectory, and of a guessed encoding.
    """
    if path.suffix.lower() in (".ntf", ".nitf", ".nsf"):
        settings = {"kind": "rsm", "file": path.name}
    else:
        settings = read_toml(path, notify)
    stated = headings.normalise(str(_normalise_keys(path, settings, ["kind"]).get("kind")))
    kind = next((kind for name, kind in _KINDS.items() if headings.normalise(name) == stated), None)
    if kind is None:
        raise UserError(f"{path}: kind must be one of {', '.join(_KINDS)}")
    try:
        description = kind.model_validate(_normalise_keys(path, settings, kind.model_fields))
    except ValidationError as error:
        raise UserError(f"{path}: {explain(error, kind.model_fields)}") from None
    return description.build(path, notify), description.sigma_px


def _normalise_keys(path: Path, settings: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Renames each key to the one of `names` that it means, and converts its value to our unit.

    An unknown key stays as it is, for the validation to refuse.
    """
    ours: dict[str, Any] = {}
    for key, value in settings.items():
        heading = headings.recognise(key, names)
        name = heading.name if heading else key
        if name in ours:
            raise UserError(f"{path}: {name} is given twice, the second time as {key}")
        try:
            factor = heading.factor() if heading else 1
            ours[name] = value if factor == 1 else float(value) * factor
        except (ValueError, TypeError) as error:
            raise UserError(f"{path}: {key}: {error}") from None
    return ours


def _read_trajectory(path: Path, notify: Notify) -> Trajectory:
    samples = read_poses(path, notify, notify)
    if len(samples) < 2:
        raise UserError(f"{path}: a trajectory needs at least two good rows")
    times = sorted(samples)
    positions, rotations = zip(*(to_ecef(*samples[time]) for time in times), strict=True)
    return Trajectory(times, positions, rotations)
