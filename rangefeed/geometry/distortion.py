"""Brown's lens model: radial, decentering and affine corrections to a measured image point.

With x to the right, y up and r² = x² + y², a pinhole would have put the point at (x + dx, y + dy):

    radial  = k0 + k1·r² + k2·r⁴ + k3·r⁶
    profile = 1 + p3·r²
    dx = x·radial + profile·(p1·(r² + 2x²) + 2·p2·x·y) + b1·x + b2·y
    dy = y·radial + profile·(p2·(r² + 2y²) + 2·p1·x·y)

So image to ground is a formula, and ground to image takes iteration. Far enough from the centre the
polynomial folds back on itself, and has no inverse.

Arrays of points are ... × 2, (down, right) from the principal point, in units of the focal length.
"""

from dataclasses import dataclass

import numpy as np

from rangefeed.geometry.sensor import Floats

_STEP = 1e-6  # of the central differences, in focal lengths
_TOLERANCE = 1e-12
_MAX_ITERATIONS = 20


@dataclass(frozen=True, slots=True)
class Distortion:
    """The coefficients of a lens. As is usual in photogrammetry, they take x right and y up."""

    radial: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k0 to k3
    decentering: tuple[float, ...] = (0.0, 0.0, 0.0)  # p1 to p3
    affine: tuple[float, ...] = (0.0, 0.0)  # b1 (scale) and b2 (skew)

    def in_focal_lengths(self, focal: float) -> "Distortion":
        """Rescales coefficients that were given in the unit of `focal`, such as millimetres."""
        radial = tuple(k * focal ** (2 * power) for power, k in enumerate(self.radial))
        p1, p2, p3 = self.decentering
        return Distortion(radial, (p1 * focal, p2 * focal, p3 * focal**2), self.affine)

    def correct(self, measured: Floats) -> Floats:
        """Returns the ideal points: where a pinhole would have put the measured ones."""
        (k0, k1, k2, k3), (p1, p2, p3), (b1, b2) = self.radial, self.decentering, self.affine
        x, y = measured[..., 1], -measured[..., 0]
        with np.errstate(over="ignore", invalid="ignore"):
            r2 = x * x + y * y
            radial, profile = k0 + r2 * (k1 + r2 * (k2 + r2 * k3)), 1 + p3 * r2
            dx = x * radial + profile * (p1 * (r2 + 2 * x * x) + 2 * p2 * x * y) + b1 * x + b2 * y
            dy = y * radial + profile * (p2 * (r2 + 2 * y * y) + 2 * p1 * x * y)
            return np.stack([-(y + dy), x + dx], axis=-1)

    def distort(self, ideal: Floats) -> Floats:
        """Inverts `correct` by Newton's method; NaN beyond where the lens model folds."""
        measured = ideal
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ITERATIONS):
                residual, inverse = self.correct(measured) - ideal, self._inverse_partials(measured)
                if not (np.abs(residual) > _TOLERANCE).any():
                    break
                measured = measured - (inverse @ residual[..., None])[..., 0]
        return np.where((np.abs(residual) <= _TOLERANCE).all(-1, keepdims=True), measured, np.nan)

    def distortion_partials(self, ideal: Floats) -> Floats:
        """Returns ∂measured/∂ideal at each ideal point, as ... × 2 × 2."""
        with np.errstate(all="ignore"):
            return self._inverse_partials(self.distort(ideal))

    def _inverse_partials(self, measured: Floats) -> Floats:
        """Returns the inverse of the Jacobian of `correct`, as ... × 2 × 2; NaN beyond the fold."""
        (a, c), (b, d) = (
            np.moveaxis(self.correct(measured + step) - self.correct(measured - step), -1, 0)
            for step in _STEP * np.eye(2)
        )
        determinant = a * d - b * c
        # Past a fold the image is mirrored or turned half round.
        is_unfolded = (determinant > 0) & (a + d > 0)
        scale = 2 * _STEP / np.where(is_unfolded, determinant, np.nan)
        adjugate = np.stack([d, -b, -c, a], axis=-1) * scale[..., None]
        return np.reshape(adjugate, (*measured.shape, 2))
