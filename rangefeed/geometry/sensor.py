"""The interface of a sensor model, and the conventions of all the geometry.

- An image point is a continuous (row, column) pair, in pixels. The image's top left corner is
  (0, 0), so the first pixel's centre is (0.5, 0.5).
- A ground point is in Cartesian metres. Throughout the pipeline those are Earth-centred and
  Earth-fixed (ECEF), on WGS84.
- A rotation "from A to B" is a 3 × 3 matrix whose columns are A's axes, written in B's.
- An array's last axis holds the coordinates: N × 3 is N points, and ... × 3 allows any leading
  axes. A point that cannot be computed is NaN, so that it does not fail the others.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Image = NDArray[np.float32]  # rows × columns, unless stated otherwise
Pixel = tuple[float, float]  # row, column


class SensorModel(Protocol):
    """A mapping between ground and image: a `FrameCamera`, `LineScanner` or `RsmSensor`."""

    def ground_to_image(self, points: Floats, /) -> Floats:
        """Projects N × 3 ground points to N × 2 image points; NaN where there is none."""

    def image_to_ray(self, pixels: Floats, /) -> tuple[Floats, Floats]:
        """Returns the origins and unit directions, each N × 3, of N × 2 image points' rays."""

    def partials(self, points: Floats, /) -> Floats:
        """Returns ∂(row, column)/∂(x, y, z) at N × 3 points, as N × 2 × 3 pixels per metre."""
