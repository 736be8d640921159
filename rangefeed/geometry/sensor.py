"""What every sensor model offers.

Image points are continuous (row, column) pairs with the first pixel's centre at (0.5, 0.5).
Ground points are Cartesian metres: Earth-centred (ECEF) throughout the pipeline.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Image = NDArray[np.float32]
Pixel = tuple[float, float]  # row, column


class SensorModel(Protocol):
    def ground_to_image(self, points: Floats, /) -> Floats:
        """N × 3 to N × 2; NaN where the sensor has no image point."""

    def image_to_ray(self, pixels: Floats, /) -> tuple[Floats, Floats]:
        """N × 2 to the rays' origins and unit directions, each N × 3."""

    def partials(self, points: Floats, /) -> Floats:
        """N × 3 to N × 2 × 3: how the image point moves with the ground point."""
