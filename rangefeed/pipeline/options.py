"""The options that say how to read one source. `rangefeed.example.toml` explains each key."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, model_validator

from rangefeed.pipeline.sensor_descriptions import Collaborative, Settings, Side

Seconds = Annotated[float, Field(gt=0, le=60)]


def _number_if_digits(value: object) -> object:
    """Reads `pose = "1"` as an index, since a flag or a variable can only give text."""
    return int(value) if isinstance(value, str) and value.isdecimal() else value


class Options(Settings):
    """The part of a source's configuration that the pipeline uses."""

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
