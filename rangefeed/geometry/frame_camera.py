"""The frame camera: a pinhole that exposes its whole image at once, with optional lens distortion.

Camera axes are x along the line of sight, y to the right and z down in the image. Without
distortion, a point at (x, y, z) in those axes obeys the collinearity equations:

    row    = principal[0] + focal[0]·z / x
    column = principal[1] + focal[1]·y / x

Hence the slice `[..., :0:-1]` below, which picks (z, y), the order of (row, column).
"""

import math
from dataclasses import dataclass

import numpy as np

from rangefeed.geometry.distortion import Distortion
from rangefeed.geometry.sensor import Floats, Pixel


@dataclass(frozen=True, slots=True)
class Interior:
    """A camera's interior orientation. Every pair is (row, column), in pixels."""

    shape: tuple[int, int]
    focal: tuple[float, float]  # the focal length in pixel heights, and in pixel widths
    principal: tuple[float, float]  # where the line of sight meets the image
    distortion: Distortion | None = None

    @classmethod
    def from_field_of_view(
        cls, shape: tuple[int, int], horizontal_deg: float, vertical_deg: float | None = None
    ) -> "Interior":
        """Builds an undistorted, centred interior from angles that span the image edge to edge.

        Without a vertical angle, pixels are square.
        """
        rows, columns = shape
        across = columns / 2 / math.tan(math.radians(horizontal_deg) / 2)
        down = rows / 2 / math.tan(math.radians(vertical_deg) / 2) if vertical_deg else across
        return cls(shape, (down, across), (rows / 2, columns / 2))

    def directions(self, pixels: Floats) -> Floats:
        """Turns ... × 2 image points into ... × 3 directions in camera axes, with x = 1."""
        points = (pixels - self.principal) / self.focal
        if self.distortion:
            points = self.distortion.correct(points)
        directions = np.empty((*points.shape[:-1], 3))
        directions[..., 0], directions[..., :0:-1] = 1, points
        return directions

    def direction(self, pixel: Pixel) -> tuple[float, float]:
        """Returns one image point's direction as (down, right), at x = 1.

        For a single point, the NumPy calls in `directions` would cost ten times as much.
        """
        (row, column), (down, across) = self.principal, self.focal
        point = ((pixel[0] - row) / down, (pixel[1] - column) / across)
        lens = self.distortion
        return tuple(lens.correct(np.array(point)).tolist()) if lens else point

    def pixels(self, directions: Floats) -> Floats:
        """Turns ... × 3 directions into ... × 2 image points; NaN behind the camera."""
        depth = np.where(directions[..., :1] > 0, directions[..., :1], np.nan)
        points = directions[..., :0:-1] / depth
        if self.distortion:
            points = self.distortion.distort(points)
        return np.asarray(points * self.focal + self.principal)

    @property
    def corners(self) -> Floats:
        """The image's outer corners, clockwise from the top left, as 4 × 2."""
        rows, columns = self.shape
        return np.array([[0, 0], [0, columns], [rows, columns], [rows, 0]], float)


@dataclass(frozen=True, slots=True)
class FrameCamera:
    """The `SensorModel` of one exposure: the camera's pose, and its interior orientation."""

    position: Floats  # the perspective centre: three ground coordinates, in metres
    rotation: Floats  # 3 × 3, from camera axes to ground axes
    interior: Interior

    def ground_to_image(self, points: Floats) -> Floats:
        return self.interior.pixels((points - self.position) @ self.rotation)

    def image_to_ray(self, pixels: Floats) -> tuple[Floats, Floats]:
        directions = self.interior.directions(pixels) @ self.rotation.T
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        return np.broadcast_to(self.position, directions.shape), directions

    def partials(self, points: Floats) -> Floats:
        local = (points - self.position) @ self.rotation
        depth = np.where(local[..., :1] > 0, local[..., :1], np.nan)
        forward, right, down = self.rotation.T
        # The quotient rule on z / x and y / x. The chain rule then adds the lens and focal length.
        by_row = (down - forward * local[..., 2:] / depth) / depth
        by_column = (right - forward * local[..., 1:2] / depth) / depth
        partials = np.stack([by_row, by_column], axis=-2)
        if lens := self.interior.distortion:
            partials = lens.distortion_partials(local[..., :0:-1] / depth) @ partials
        return np.asarray(partials * np.reshape(self.interior.focal, (2, 1)))
