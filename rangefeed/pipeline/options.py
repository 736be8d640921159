"""How to read one source. `rangefeed.example.toml` explains each key."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    model_validator,
)

Seconds = Annotated[float, Field(gt=0, le=60)]
Metres = Annotated[float, Field(ge=-1e6, le=1e6)]
FieldOfView = Annotated[float, Field(ge=0.001, lt=180)]
Side = Annotated[int, Field(gt=0, le=10**7)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Mounted(Settings):
    lever_arm: tuple[Metres, Metres, Metres] = (0.0, 0.0, 0.0)
    mounting_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)


class FrameCameraOptions(_Mounted):
    kind: Literal["frame"]
    horizontal_fov_deg: FieldOfView
    vertical_fov_deg: FieldOfView | None = None
    size: tuple[Side, Side] | None = None
    mount: Literal["gimbal", "body"] = "gimbal"


class LineScannerOptions(_Mounted):
    kind: Literal["line_scanner"]
    line_period: float = Field(ge=1e-6, le=60)
    columns: Side
    focal_px: PositiveFloat
    first_line_time_us: int = Field(default=0, ge=0, lt=2**63)
    principal_column: float | None = None
    tilt_deg: float = Field(default=0.0, gt=-90, lt=90)
    lag_s: float = Field(default=2.0, ge=0, le=10)


class RsmOptions(Settings):
    kind: Literal["rsm"]
    file: Path


Collaborative = FrameCameraOptions | LineScannerOptions | RsmOptions


def _number_if_digits(value: object) -> object:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


class Options(Settings):
    accept_value_crc: bool = False
    accept_bad_checksums: bool = False
    swap_plane_axes: bool = False
    frame_timeout_s: Seconds = 1.0
    rtp_window: int = Field(default=64, ge=1, le=1024)
    rtp_wait_s: Seconds = 0.1

    transform_axes: Literal["row_column", "column_row", "x_right_y_up"] = "row_column"
    transform_units: Literal["pixels", "mm"] = "pixels"
    transform_first_pixel: float = 0.5
    range_pixel_mm: PositiveFloat | None = None
    video_pixel_mm: PositiveFloat | None = None
    video_size: tuple[Side, Side] | None = None
    aligned_scale: Side | None = None

    video_pid: int | None = Field(default=None, ge=0, le=0x1FFF)
    video_tolerance_s: Seconds = 0.1
    video_wait_s: float = Field(default=0.5, ge=0, le=10)

    pose: Annotated[NonNegativeInt | str, BeforeValidator(_number_if_digits)] = "base"
    pose_max_age_s: Seconds = 2.0
    pose_wait_s: float = Field(default=0.5, ge=0, le=10)
    pose_sigmas_in_metres: bool = False
    pose_pid: int | None = Field(default=None, ge=0, le=0x1FFF)
    assume_level_flight: bool = False

    collaborative: Annotated[Collaborative, Field(discriminator="kind")] | None = None

    @model_validator(mode="after")
    def _millimetres_need_pitches(self) -> "Options":
        if self.transform_units == "mm" and not self.range_pixel_mm:
            raise ValueError('transform_units = "mm" needs range_pixel_mm and video_pixel_mm')
        if self.transform_axes == "x_right_y_up" and self.transform_units != "mm":
            raise ValueError('transform_axes = "x_right_y_up" needs transform_units = "mm"')
        return self
