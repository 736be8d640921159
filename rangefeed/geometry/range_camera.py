"""Locates single pixels of a range frame on the ground, with their errors."""

from dataclasses import dataclass

import numpy as np

from rangefeed.geometry import accuracy, cloud, projective
from rangefeed.geometry.accuracy import Accuracy
from rangefeed.geometry.frame_camera import FrameCamera
from rangefeed.geometry.sensor import Floats


@dataclass(frozen=True, slots=True, eq=False)
class RangeCamera:
    """All that is needed to put one range frame's pixels on the ground.

    It travels with the frame, in `RangeFrame.camera` and in the `range` and `packed` messages, so
    that a subscriber can locate a pixel by itself.
    """

    camera: FrameCamera  # the camera whose pose the stream reports, in ECEF
    to_camera: Floats  # the homography from range pixels to that camera's
    to_video: Floats | None  # the homography to the video's pixels, if the two share an aperture
    covariance: Floats | None = None  # of the pose, 6 × 6 as `accuracy.py` defines it
    unknown_errors: tuple[str, ...] = ()  # the pose terms that count as zero in `covariance`
    is_error_bounded: bool = True  # false if a pose sigma was too large for the stream to state

    def from_video(self, pixel: Floats) -> Floats | None:
        """Returns where a video pixel falls in the range image; None without `to_video`."""
        if self.to_video is None:
            return None
        with np.errstate(all="ignore"):
            return projective.apply(projective.inverse(self.to_video), pixel)

    def locate_pixel(
        self, pixel: Floats, distance: float, sigma: float | None, is_depth: bool
    ) -> "LocatedPixel":
        """Locates a (row, column) of the range image, given its range and sigma in metres."""
        with np.errstate(all="ignore"):
            seen = projective.apply_to_one(self.to_camera, *pixel.tolist())
            ecef = cloud.locate(self.camera, seen, distance, is_depth=is_depth)
        return LocatedPixel(self, ecef, distance, sigma, is_depth)


@dataclass(frozen=True, slots=True, eq=False)
class LocatedPixel:
    """A range pixel's point on the ground, with the camera and measurement that it came from."""

    seen_by: RangeCamera
    ecef: Floats
    range: float
    sigma: float | None
    is_depth: bool

    @property
    def unknown_errors(self) -> tuple[str, ...]:
        """The names of the error terms that `errors` counts as zero."""
        return ("range",) * (self.sigma is None) + self.seen_by.unknown_errors

    def errors(self, with_pose: bool = True) -> Accuracy | None:
        """Returns the point's accuracy; None if no error is known, or if one has no bound."""
        if not self.seen_by.is_error_bounded:
            return None
        pose = self.seen_by.covariance if with_pose else None
        with np.errstate(all="ignore"):
            return accuracy.propagate(
                self.seen_by.camera, self.ecef, self.sigma, pose, is_depth=self.is_depth
            )
