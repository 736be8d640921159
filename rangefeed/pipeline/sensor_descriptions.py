"""How users describe a sensor, in a source's `collaborative` table or in a sensor file.

A description holds what is fixed about the sensor: its optics and its mounting. Its motion comes
from elsewhere. A collaborative camera or scanner takes the stream's poses
(`align/collaborative.py`), and a sensor file of `rangefeed intersect` adds a pose or a trajectory
(`files/sensor_files.py`).
"""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

from rangefeed.geometry.line_scanner import LineScanner
from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.trajectory import Trajectory

Metres = Annotated[float, Field(ge=-1e6, le=1e6)]
FieldOfView = Annotated[float, Field(ge=0.001, lt=180)]
Side = Annotated[int, Field(gt=0, le=10**7)]


class Settings(BaseModel):
    """The base of every table that users write: it refuses unknown keys, infinity and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Mounted(Settings):
    lever_arm: tuple[Metres, Metres, Metres] = (0.0, 0.0, 0.0)
    mounting_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)


class LineScannerDescription(_Mounted):
    """The optics, timing and mounting of a push-broom line scanner."""

    line_period: float = Field(ge=1e-6, le=60)
    columns: Side
    focal_px: PositiveFloat
    principal_column: float | None = None
    tilt_deg: float = Field(default=0.0, gt=-90, lt=90)

    def on(self, path: Trajectory, first_line_time: float, lines: int | None = None) -> LineScanner:
        """Returns the model of this scanner as it flies along `path`."""
        optics = (self.columns, self.focal_px, lines, self.principal_column, self.tilt_deg)
        mounting = (np.array(self.lever_arm), from_angles(*self.mounting_deg))
        return LineScanner(path, first_line_time, self.line_period, *optics, *mounting)


class LineScannerOptions(LineScannerDescription):
    """A collaborative line scanner, whose lines are timed on the stream's clock."""

    kind: Literal["line_scanner"]
    first_line_time_us: int = Field(default=0, ge=0, lt=2**63)
    lag_s: float = Field(default=2.0, ge=0, le=10)


class FrameCameraOptions(_Mounted):
    """A collaborative frame camera, fixed to the gimbal or to the aircraft's body."""

    kind: Literal["frame"]
    horizontal_fov_deg: FieldOfView
    vertical_fov_deg: FieldOfView | None = None
    size: tuple[Side, Side] | None = None
    mount: Literal["gimbal", "body"] = "gimbal"


class RsmOptions(Settings):
    """A collaborative image whose sensor model is the RSM grid in a NITF file."""

    kind: Literal["rsm"]
    file: Path


Collaborative = FrameCameraOptions | LineScannerOptions | RsmOptions
