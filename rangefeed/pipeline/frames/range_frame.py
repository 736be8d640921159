"""The range frame that users of the Python API receive."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry import cloud, geodesy, geoid
from rangefeed.geometry.range_camera import LocatedPixel, RangeCamera


@dataclass(frozen=True, slots=True, kw_only=True)
class Location:
    """A place on the ground. Angles are degrees and lengths metres."""

    latitude: float
    longitude: float
    height: float
    """Above the WGS84 ellipsoid."""
    height_msl: float
    """Above the EGM96 geoid."""
    ce90: float | None
    """None if no error is known. A lower bound while there are `unknown_errors`."""
    le90: float | None
    range: float
    unknown_errors: tuple[str, ...]
    """The sources of error for which the stream gives no sigma."""
    warnings: tuple[str, ...]
    """Those of its frame."""


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class RangeFrame:
    """One range image."""

    time_us: int
    """Microseconds since 1970, as the stream states them."""

    range: NDArray[np.float32]
    """Rows × columns, in metres. NaN where there is no value."""

    sigma: NDArray[np.float32] | None = None
    """The standard deviation of each range, in metres; None if none was sent."""

    kind: Literal["perspective", "depth"] = "perspective"
    """Distance from the perspective centre, or from the plane through it."""

    missing_sections: tuple[int, ...] = ()
    """The strips that never came and are NaN, counted from 1."""

    transform: NDArray[np.float64] | None = None
    """3 × 3, from this image's (row, column, 1) to the collaborative image's."""

    source: str = ""
    """The name of the source or file."""

    pid: int | None = None
    """The transport stream PID; None for bare KLV."""

    security: str | None = None
    """The source's ST 0102 marking."""
    measured: bool | None = None
    """True if a range sensor measured it, False if it was computed; None if that is not sent."""
    warnings: tuple[str, ...] = ()
    """Reasons to doubt its place or its video frame, as codes. Empty when nothing is in doubt."""
    camera: RangeCamera | None = field(default=None, repr=False)
    """What `ecef` and `locate` use; None without a pose. Its contents are internal."""

    def ecef(self) -> NDArray[np.float64] | None:
        """Rows × columns × 3: each pixel's WGS84 Earth-centred place. None without a pose."""
        if self.camera is None:
            return None
        to_camera, camera = self.camera.to_camera, self.camera.camera
        return cloud.to_ecef(self.range, to_camera, camera, is_depth=self.kind == "depth")

    def locate(
        self, row: float, column: float, image: Literal["range", "video"] = "range"
    ) -> Location | None:
        """The place seen at a pixel. None without a pose, outside the range image or at a hole.

        In the range image it is that of the pixel which holds the point, as in `ecef`. In the
        video, where the first pixel's centre is (0.5, 0.5), it lies on the point's own ray, at the
        range of the one range pixel there: a roof's or the street's, and never a blend.
        """
        pixel = range_pixel(self, row, column, image)
        sight = None if pixel is None else locate_pixel(self, pixel)
        return location_of(sight, self.warnings) if sight else None


def range_pixel(
    frame: RangeFrame, row: float, column: float, image: str
) -> NDArray[np.float64] | None:
    """The point of the range image that `locate` looks through; None if there is none."""
    if image not in ("range", "video"):
        raise ValueError(f'image must be "range" or "video", not {image!r}')
    pixel: NDArray[np.float64] | None
    if image == "range":
        pixel = np.floor([row, column]) + 0.5
    else:
        pixel = frame.camera.from_video(np.array([row, column], float)) if frame.camera else None
    is_inside = pixel is not None and ((pixel >= 0) & (pixel < frame.range.shape)).all()
    return pixel if is_inside else None


def locate_pixel(frame: RangeFrame, pixel: NDArray[np.float64]) -> LocatedPixel | None:
    """Through a point that `range_pixel` gave. None without a pose, or at a hole."""
    index = int(pixel[0]), int(pixel[1])
    distance = float(frame.range[index])
    if frame.camera is None or not distance > 0:
        return None
    sigma = math.nan if frame.sigma is None else float(frame.sigma[index])
    known = sigma if math.isfinite(sigma) else None
    sight = frame.camera.sight(pixel, distance, known, frame.kind == "depth")
    return sight if np.isfinite(geodesy.to_geodetic(sight.ecef)).all() else None


def location_of(sight: LocatedPixel, warnings: tuple[str, ...]) -> Location:
    latitude, longitude, height = geodesy.to_geodetic(sight.ecef).tolist()
    errors = sight.errors()
    return Location(
        latitude=latitude,
        longitude=longitude,
        height=height,
        height_msl=height - geoid.undulation(latitude, longitude),
        ce90=errors.ce90 if errors else None,
        le90=errors.le90 if errors else None,
        range=sight.range,
        unknown_errors=sight.unknown_errors,
        warnings=warnings,
    )
