"""Brown's lens model: radial, decentering and affine corrections to a measured image point.

Points are ... × 2, (down, right) from the principal point, in units of the focal length.
"""

from dataclasses import dataclass

import numpy as np

from rangefeed.geometry.sensor import Floats

_STEP = 1e-6
_TOLERANCE = 1e-12
_MAX_ITERATIONS = 20


@dataclass(frozen=True, slots=True)
class Distortion:
    """The coefficients follow photogrammetric custom: x to the right and y up."""

    radial: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k0 to k3
    decentering: tuple[float, ...] = (0.0, 0.0, 0.0)  # p1 to p3
    affine: tuple[float, ...] = (0.0, 0.0)  # b1 (scale) and b2 (skew)

    def in_focal_lengths(self, focal: float) -> "Distortion":
        """From coefficients for lengths in the unit of `focal`, such as millimetres."""
        radial = tuple(k * focal ** (2 * power) for power, k in enumerate(self.radial))
        p1, p2, p3 = self.decentering
        return Distortion(radial, (p1 * focal, p2 * focal, p3 * focal**2), self.affine)

    def correct(self, measured: Floats) -> Floats:
        """Where a pinhole would have put each point."""
        (k0, k1, k2, k3), (p1, p2, p3), (b1, b2) = self.radial, self.decentering, self.affine
        x, y = measured[..., 1], -measured[..., 0]
        with np.errstate(over="ignore", invalid="ignore"):
            r2 = x * x + y * y
            radial, profile = k0 + r2 * (k1 + r2 * (k2 + r2 * k3)), 1 + p3 * r2
            dx = x * radial + profile * (p1 * (r2 + 2 * x * x) + 2 * p2 * x * y) + b1 * x + b2 * y
            dy = y * radial + profile * (p2 * (r2 + 2 * y * y) + 2 * p1 * x * y)
            return np.stack([-(y + dy), x + dx], axis=-1)

    def distort(self, ideal: Floats) -> Floats:
        """The inverse of `correct`, by Newton's method; NaN beyond where the lens model folds."""
        measured = ideal
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ITERATIONS):
                residual, inverse = self.correct(measured) - ideal, self._inverse_partials(measured)
                if not (np.abs(residual) > _TOLERANCE).any():
                    break
                measured = measured - (inverse @ residual[..., None])[..., 0]
        return np.where((np.abs(residual) <= _TOLERANCE).all(-1, keepdims=True), measured, np.nan)

    def distortion_partials(self, ideal: Floats) -> Floats:
        """... × 2 × 2: how the measured point moves with the ideal one."""
        with np.errstate(all="ignore"):
            return self._inverse_partials(self.distort(ideal))

    def _inverse_partials(self, measured: Floats) -> Floats:
        (a, c), (b, d) = (
            np.moveaxis(self.correct(measured + step) - self.correct(measured - step), -1, 0)
            for step in _STEP * np.eye(2)
        )
        determinant = a * d - b * c
        is_unfolded = (determinant > 0) & (a + d > 0)
        scale = 2 * _STEP / np.where(is_unfolded, determinant, np.nan)
        adjugate = np.stack([d, -b, -c, a], axis=-1) * scale[..., None]
        return np.reshape(adjugate, (*measured.shape, 2))
