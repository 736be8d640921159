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
            return projective.apply(np.asarray(np.linalg.inv(self.to_video), float), pixel)

    def place(
        self, pixel: Floats, distance: float, sigma: float | None, is_depth: bool
    ) -> tuple[Floats, Accuracy | None]:
        """The ECEF point at this range through a point of the range image."""
        with np.errstate(all="ignore"):
            seen = projective.apply(self.to_camera, pixel)
            ecef = cloud.locate(self.camera, seen, np.array(distance), is_depth=is_depth)
            if not (self.is_error_bounded and np.isfinite(ecef).all()):
                return ecef, None
            return ecef, accuracy.propagate(
                self.camera, ecef, sigma, self.covariance, is_depth=is_depth
            )
