"""`RangeFrame` and `Location`: what users of the Python API receive.

The functions below them are the steps of `RangeFrame.locate`. The HTTP route calls them one by one,
so that it can say why a pixel has no place.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry import cloud, geodesy, geoid
from rangefeed.geometry.range_camera import LocatedPixel, RangeCamera


@dataclass(frozen=True, slots=True, kw_only=True)
class Location:
    """The place on the ground that a pixel shows, as `RangeFrame.locate` returns it."""

    latitude: float
    """Degrees north, on WGS84."""
    longitude: float
    """Degrees east, on WGS84."""
    height: float
    """Metres above the WGS84 ellipsoid."""
    height_msl: float
    """Metres above mean sea level, which is taken to be the EGM96 geoid."""
    ce90: float | None
    """Circular error: the horizontal radius, in metres, that holds the true place 9 times in 10.

    It is None if no error is known, or if the producer says that one is over the most that it can
    state. It is only a lower bound while there are `unknown_errors`.
    """
    le90: float | None
    """Linear error: the same as `ce90`, for the height."""
    range: float
    """The pixel's value in metres: a range or a depth, as the frame's `kind` says."""
    unknown_errors: tuple[str, ...]
    """The sources of error for which the stream gives no standard deviation, such as "range"."""
    warnings: tuple[str, ...]
    """The `warnings` of the frame."""


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class RangeFrame:
    """One MISB ST 1002 range image: the distance to the scene at each pixel.

    `rangefeed.read` and `rangefeed.subscribe` yield these, and `rangefeed.write` takes them. To
    make one, give at least `time_us` and `range`. If the stream said where the sensor was and how
    it pointed (its pose), `locate` and `ecef` put the pixels on the ground:

        for frame in rangefeed.read("flight.ts"):
            if place := frame.locate(106, 128):
                print(frame.range[106, 128], place.latitude, place.longitude, place.height)

    Points in an image are (row, column), from the top left corner. Pixel [0, 0] covers 0 to 1 on
    both axes, so its centre is (0.5, 0.5).
    """

    time_us: int
    """The time of the measurement, in microseconds since 1970, as the stream states it."""
    range: NDArray[np.float32]
    """The distances in metres, as an array of rows × columns, with NaN where there is no value."""
    sigma: NDArray[np.float32] | None = None
    """The standard deviation of each range, in metres, or None if none was sent."""
    kind: Literal["perspective", "depth"] = "perspective"
    """What the distances are measured from.

    A "perspective" range runs along the pixel's ray, from the sensor's perspective centre. A
    "depth" runs along the optical axis, from the plane through that centre.
    """
    missing_sections: tuple[int, ...] = ()
    """The strips that were lost and are NaN, counted from 1. It is empty for a complete frame."""
    transform: NDArray[np.float64] | None = None
    """The 3 × 3 homography from this image's (row, column, 1) to the collaborative image's.

    The collaborative image is usually the video. This is None if the stream has no usable ST 1202
    transformation.
    """
    source: str = ""
    """The name of the source or the file that the frame came from."""
    pid: int | None = None
    """The transport stream PID that carried the frame, or None for bare KLV."""
    security: str | None = None
    """The source's ST 0102 security marking, as a banner line, or None if it has sent none."""
    measured: bool | None = None
    """Whether a range sensor measured the image. False if it was computed; None if not stated."""
    warnings: tuple[str, ...] = ()
    """Codes for the reasons to doubt the frame's place or its match to video; usually empty."""
    camera: RangeCamera | None = field(default=None, repr=False)
    """The model that `ecef` and `locate` use, or None without a pose. Its contents are internal."""

    def ecef(self) -> NDArray[np.float64] | None:
        """Returns every pixel's place, in WGS84 Earth-centred, Earth-fixed metres.

        The array is rows × columns × 3, with NaN where there is no range. None without a pose.
        """
        if self.camera is None:
            return None
        to_camera, camera = self.camera.to_camera, self.camera.camera
        return cloud.to_ecef(self.range, to_camera, camera, is_depth=self.kind == "depth")

    def locate(
        self, row: float, column: float, image: Literal["range", "video"] = "range"
    ) -> Location | None:
        """Returns the place on the ground that is seen at a point of the range image or the video.

        With `image="range"`, it is the place of the pixel that holds the point, as `ecef` gives it.
        With `image="video"`, it lies on the point's own ray, at the range of the one range pixel
        there. So beside a building's edge it is on the roof or on the street, and never between.

        Returns None without a pose, for a point outside the range image, for a pixel with no range,
        and for a point of a video that cannot be mapped to this image. Raises `ValueError` for any
        other `image`.
        """
        pixel = range_pixel(self, row, column, image)
        located = None if pixel is None else locate_pixel(self, pixel)
        return location_of(located, self.warnings) if located else None


def range_pixel(
    frame: RangeFrame, row: float, column: float, image: str
) -> NDArray[np.float64] | None:
    """Returns the point of the range image that `locate` looks through, if there is one."""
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
    """Locates a point that `range_pixel` gave. Returns None without a pose, or without a range."""
    index = int(pixel[0]), int(pixel[1])
    distance = float(frame.range[index])
    if frame.camera is None or not distance > 0:
        return None
    sigma = math.nan if frame.sigma is None else float(frame.sigma[index])
    known = sigma if math.isfinite(sigma) else None
    located = frame.camera.locate_pixel(pixel, distance, known, frame.kind == "depth")
    return located if np.isfinite(geodesy.to_geodetic(located.ecef)).all() else None


def location_of(located: LocatedPixel, warnings: tuple[str, ...]) -> Location:
    """Converts a located pixel to geodetic coordinates, and adds its errors."""
    latitude, longitude, height = geodesy.to_geodetic(located.ecef).tolist()
    errors = located.errors()
    return Location(
        latitude=latitude,
        longitude=longitude,
        height=height,
        height_msl=height - geoid.undulation(latitude, longitude),
        ce90=errors.ce90 if errors else None,
        le90=errors.le90 if errors else None,
        range=located.range,
        unknown_errors=located.unknown_errors,
        warnings=warnings,
    )
