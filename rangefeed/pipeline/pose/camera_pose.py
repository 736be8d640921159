"""A pose, or the reason that there is none."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.sensor import Floats, Pixel
from rangefeed.pipeline.quality import QualityWarnings

Shape = tuple[int, int]
# "base", "first", "last", an amend set's index from 0, or an ST 1601 algorithm's name.
PoseChoice = str | int

# A pose that may be off by more than these is in doubt. Half a degree is under 1% of the range.
TOLERANCE_M, TOLERANCE_DEG = 10.0, 0.5
MAX_TURN_EXTRAPOLATION_US = 250_000  # a turret can reverse far sooner than an aircraft

_MANOEUVRE_ACCELERATION = 10.0  # m/s², as in a turn banked at 45°
_MAX_SIDE = 65535
_MAX_TANGENT = 250.0  # of a corner's angle from the line of sight: 89.8°


def manoeuvre_error_m(age_us: int) -> float:
    """How far an aircraft may have left the line that it was flying."""
    return _MANOEUVRE_ACCELERATION * (age_us / 1e6) ** 2 / 2


class Standard(StrEnum):
    """In order of preference, where a source sends more than one."""

    ST1107 = "ST 1107"
    ST0601 = "ST 0601"
    EG0104 = "EG 0104"


class Datum(StrEnum):
    ELLIPSOID = "WGS84"
    GEOID = "EGM96"


class Method(StrEnum):
    """From the most trustworthy to the least."""

    EXACT = "exact"
    INTERPOLATED = "interpolated"
    EXTRAPOLATED = "extrapolated"
    HELD = "held"

    @classmethod
    def least(cls, *methods: "Method") -> "Method":
        return next(method for method in reversed(cls) if method in methods)


@dataclass(frozen=True, slots=True)
class NoPose:
    reason: str
    warnings: QualityWarnings = ()


_NO_SHAPE = NoPose("the video's image size is not known")


@dataclass(frozen=True, slots=True)
class FieldOfView:
    horizontal: float  # degrees
    vertical: float | None  # None for square pixels

    def interior(self, shape: Shape | None) -> Interior | NoPose:
        if shape is None:
            return _NO_SHAPE
        return Interior.from_field_of_view(shape, self.horizontal, self.vertical)


@dataclass(frozen=True, slots=True)
class Calibration:
    """An ST 1107 interior. Lengths are in millimetres, and pairs are (down, right)."""

    shape: Shape | None
    focal: float
    pixel: tuple[float, float]
    principal: tuple[float, float]  # from the image's centre
    distortion: Distortion | None
    # ST 1107 tag 33: where it is sent, the first pixel's outer corner from the plane's centre.
    corner: tuple[float, float] | None = None

    def interior(self, shape: Shape | None) -> Interior | NoPose:
        if not (shape := self.shape or shape):
            return _NO_SHAPE
        if max(shape) > _MAX_SIDE:
            return NoPose(f"an image of {shape[0]} × {shape[1]} pixels is not plausible")
        (height, width), (down, right) = self.pixel, self.principal
        top, left = self.corner or (-height * shape[0] / 2, -width * shape[1] / 2)
        interior = Interior(
            shape,
            (self.focal / height, self.focal / width),
            ((down - top) / height, (right - left) / width),
            self.distortion.in_focal_lengths(self.focal) if self.distortion else None,
        )
        directions = interior.directions(interior.corners)
        is_valid = bool((np.abs(directions) < _MAX_TANGENT).all())
        if is_valid and self.distortion:
            is_valid = np.allclose(interior.pixels(directions), interior.corners, atol=0.01)
        return interior if is_valid else NoPose("the lens model breaks down within the image")


Optics = FieldOfView | Calibration | NoPose


@dataclass(frozen=True, slots=True)
class Amendment:
    index: int  # among its packet's amend sets, from 0
    algorithm: str | None  # of the first ST 1601 set in it


@dataclass(frozen=True, slots=True)
class SlantRange:
    """The producer's own range to the scene: at the image's centre, unless ST 1107 says where."""

    range: float
    row: float | None = None
    column: float | None = None

    def pixel(self, camera: FrameCamera) -> Pixel:
        rows, columns = camera.interior.shape
        row = rows / 2 if self.row is None else self.row
        return row, columns / 2 if self.column is None else self.column


class Pose(NamedTuple):
    time_us: int
    standard: Standard
    position: Floats  # of the perspective centre, ECEF
    rotation: Floats  # camera axes to ECEF
    body_rotation: Floats | None  # platform axes (forward, right, down) to ECEF
    optics: Optics
    datum: Datum  # of the height as it was sent
    covariance: Floats | None = None  # 6 × 6, as `geometry.accuracy` takes it
    known_errors: tuple[str, ...] = ()
    unknown_errors: tuple[str, ...] = ()  # these count as zero in `covariance`
    amendment: Amendment | None = None  # None for the base pose
    method: Method = Method.EXACT
    age_us: int = 0  # how far it was extrapolated or held
    notes: tuple[str, ...] = ()  # what was assumed or fallen back on, in plain words
    warnings: QualityWarnings = ()
    stated_range: SlantRange | None = None

    def camera(self, shape: Shape | None) -> FrameCamera | NoPose:
        """`shape` is the video's (rows, columns). ST 1107's own size takes precedence."""
        if isinstance(self.optics, NoPose):
            return self.optics
        interior = self.optics.interior(shape)
        if isinstance(interior, NoPose):
            return interior
        return FrameCamera(self.position, self.rotation, interior)
