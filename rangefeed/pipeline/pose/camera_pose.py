"""A camera's pose and optics, or the reason that there are none.

Positions are Earth-centred, Earth-fixed (ECEF) metres. Camera axes are x along the line of sight,
y right and z down, so a rotation's first column is the line of sight. Missing metadata is routine,
so a function that cannot give a pose returns a `NoPose` and does not raise.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.frame_camera import FrameCamera, Interior
from rangefeed.geometry.sensor import Floats, Pixel
from rangefeed.pipeline.quality import QualityWarning, QualityWarnings, WarningCode, merge

Shape = tuple[int, int]  # rows, columns
# The `pose` option: "base", "first", "last", an amend set's index from 0, or the name of the
# ST 1601 algorithm in an amend set.
PoseChoice = str | int

# A pose that may be off by more than these gets a warning. Half a degree is under 1% of the range.
TOLERANCE_M, TOLERANCE_DEG = 10.0, 0.5
# Angles are extrapolated less far than positions: a turret can reverse far sooner than an aircraft.
MAX_TURN_EXTRAPOLATION_US = 250_000

_MANOEUVRE_ACCELERATION = 10.0  # m/s², as in a turn banked at 45°
_MAX_SIDE = 65535  # pixels
_MAX_TANGENT = 250.0  # of the angle between a corner's ray and the line of sight: 89.8°


def manoeuvre_error_m(age_us: int) -> float:
    """Returns how far an aircraft may have left its straight line, `age_us` after a fix."""
    return _MANOEUVRE_ACCELERATION * (age_us / 1e6) ** 2 / 2


class Standard(StrEnum):
    """The standards that carry a pose, in order of preference where a source sends several."""

    ST1107 = "ST 1107"
    ST0601 = "ST 0601"
    EG0104 = "EG 0104"


class Datum(StrEnum):
    """The surface that a height is measured from: the ellipsoid (HAE) or the geoid (MSL)."""

    ELLIPSOID = "WGS84"
    GEOID = "EGM96"


class Method(StrEnum):
    """How a pose was obtained for its time, from the most trustworthy way to the least."""

    EXACT = "exact"
    INTERPOLATED = "interpolated"
    EXTRAPOLATED = "extrapolated"
    HELD = "held"

    @classmethod
    def least(cls, *methods: "Method") -> "Method":
        """Returns the least trustworthy of `methods`."""
        return next(method for method in reversed(cls) if method in methods)


@dataclass(frozen=True, slots=True)
class NoPose:
    """The reason, in words for the user, that there is no pose, camera or place on the ground."""

    reason: str
    warnings: QualityWarnings = ()


_NO_SHAPE = NoPose("the video's image size is not known")


@dataclass(frozen=True, slots=True)
class FieldOfView:
    """The optics as ST 0601 and EG 0104 give them: the image's angles, edge to edge, in degrees."""

    horizontal: float
    vertical: float | None  # None for square pixels

    def interior(self, shape: Shape | None) -> Interior | NoPose:
        """Returns the interior orientation of a video of this size."""
        if shape is None:
            return _NO_SHAPE
        return Interior.from_field_of_view(shape, self.horizontal, self.vertical)


@dataclass(frozen=True, slots=True)
class Calibration:
    """The optics as ST 1107 gives them. Lengths are in millimetres, and pairs are (down, right)."""

    shape: Shape | None  # None where only the video tells it
    focal: float
    pixel: tuple[float, float]  # the pixel pitch
    principal: tuple[float, float]  # the principal point, from the focal plane's centre
    distortion: Distortion | None
    # The first pixel's outer corner, from the plane's centre. Without tag 33 the image is centred.
    corner: tuple[float, float] | None = None

    def interior(self, shape: Shape | None) -> Interior | NoPose:
        """Returns the interior orientation in pixels. `self.shape` wins over the video's."""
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
        # A lens model fails first at the corners. Their rays must lead back to the same pixels.
        directions = interior.directions(interior.corners)
        is_valid = bool((np.abs(directions) < _MAX_TANGENT).all())
        if is_valid and self.distortion:
            is_valid = np.allclose(interior.pixels(directions), interior.corners, atol=0.01)
        return interior if is_valid else NoPose("the lens model breaks down within the image")


# A pose without optics still has a position and a line of sight, so `NoPose` stands in for them.
Optics = FieldOfView | Calibration | NoPose


@dataclass(frozen=True, slots=True)
class Amendment:
    """The amend set (ST 0601 item 101) that a corrected pose came from."""

    index: int  # among the amend sets of its root or segment, from 0
    algorithm: str | None  # the name in its first ST 1601 set


@dataclass(frozen=True, slots=True)
class SlantRange:
    """The producer's own range to the scene in metres, with its pixel if ST 1107 names one."""

    range: float
    row: float | None = None
    column: float | None = None

    def pixel(self, camera: FrameCamera) -> Pixel:
        """Returns the pixel at which the range was taken: by default, the image's centre."""
        rows, columns = camera.interior.shape
        row = rows / 2 if self.row is None else self.row
        return row, columns / 2 if self.column is None else self.column


class Pose(NamedTuple):
    """A camera's position, rotation and optics at one time, and how far they can be trusted."""

    time_us: int
    standard: Standard
    position: Floats  # of the perspective centre, ECEF
    rotation: Floats  # camera axes to ECEF
    body_rotation: Floats | None  # platform axes (forward, right, down) to ECEF
    optics: Optics
    datum: Datum  # of the height as it was sent
    covariance: Floats | None = None  # 6 × 6, of position and rotation; see `geometry.accuracy`
    known_errors: tuple[str, ...] = ()  # the error terms whose sigmas were sent
    unknown_errors: tuple[str, ...] = ()  # the others, which count as zero in `covariance`
    amendment: Amendment | None = None  # None for the base pose
    method: Method = Method.EXACT
    age_us: int = 0  # how far it was extrapolated or held
    notes: tuple[str, ...] = ()  # what was assumed or fallen back on, in plain words
    warnings: QualityWarnings = ()
    stated_range: SlantRange | None = None  # what a range measurement should find

    def camera(self, shape: Shape | None) -> FrameCamera | NoPose:
        """Returns the sensor model for a video of this size. ST 1107's own size wins over it."""
        if isinstance(self.optics, NoPose):
            return self.optics
        interior = self.optics.interior(shape)
        if isinstance(interior, NoPose):
            return interior
        return FrameCamera(self.position, self.rotation, interior)

    def angle_to(self, other: "Pose") -> float:
        """Returns the angle between the two lines of sight, in degrees."""
        chord = math.dist(self.rotation[:, 0].tolist(), other.rotation[:, 0].tolist())
        return math.degrees(2 * math.asin(min(1.0, chord / 2)))

    def warned(self, code: WarningCode, detail: str) -> "Pose":
        """Returns this pose with a warning, unless it has one of that code already."""
        return self._replace(warnings=merge(self.warnings, (QualityWarning(code, detail),)))
