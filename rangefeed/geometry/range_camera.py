"""All that it takes to put a range image's pixels on the ground."""

from dataclasses import dataclass

import numpy as np

from rangefeed.geometry import accuracy, cloud, projective
from rangefeed.geometry.accuracy import Accuracy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.sensor import Floats


@dataclass(frozen=True, slots=True, eq=False)
class RangeCamera:
    camera: FrameCamera
    to_camera: Floats  # 3 × 3, from range pixels to the camera's
    to_video: Floats | None  # the same to the video's, if the two share an aperture
    covariance: Floats | None = None  # of the pose, as `accuracy` takes it
    unknown_errors: tuple[str, ...] = ()  # these count as zero in `covariance`
    is_error_bounded: bool = True

    def from_video(self, pixel: Floats) -> Floats | None:
        """Where a video pixel falls in the range image."""
        if self.to_video is None:
            return None
        with np.errstate(all="ignore"):
            return projective.apply(projective.inverse(self.to_video), pixel)

    def sight(
        self, pixel: Floats, distance: float, sigma: float | None, is_depth: bool
    ) -> "LocatedPixel":
        """What lies at this range through a point of the range image."""
        with np.errstate(all="ignore"):
            seen = projective.apply_to_one(self.to_camera, *pixel.tolist())
            ecef = cloud.locate(self.camera, seen, distance, is_depth=is_depth)
        return LocatedPixel(self, ecef, distance, sigma, is_depth)


@dataclass(frozen=True, slots=True, eq=False)
class LocatedPixel:
    """One point, and how it was seen."""

    seen_by: RangeCamera
    ecef: Floats
    range: float
    sigma: float | None
    is_depth: bool

    @property
    def unknown_errors(self) -> tuple[str, ...]:
        return ("range",) * (self.sigma is None) + self.seen_by.unknown_errors

    def errors(self, with_pose: bool = True) -> Accuracy | None:
        if not self.seen_by.is_error_bounded:
            return None
        pose = self.seen_by.covariance if with_pose else None
        with np.errstate(all="ignore"):
            return accuracy.propagate(
                self.seen_by.camera, self.ecef, self.sigma, pose, is_depth=self.is_depth
            )
