"""A platform's position and attitude as smooth functions of time."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.geometry.sensor import Floats

# Past this ratio of neighbouring intervals, the short one's slope is mostly rounding noise.
_MAX_SPAN_RATIO = 8.0


class Trajectory:
    """Pose samples, joined by cubics whose slopes are continuous.

    `times` are seconds, `positions` N × 3 and `rotations` N × 3 × 3, body axes to ground axes.
    Straight lines would put a kink in the image at every sample, which no grid could follow.
    """

    def __init__(self, times: ArrayLike, positions: ArrayLike, rotations: ArrayLike) -> None:
        self.times = np.array(times, float)
        self.positions = np.array(positions, float)
        self.rotations = np.array(rotations, float)
        count = self.times.size
        if self.times.ndim != 1 or count < 2:
            raise ValueError("a trajectory needs at least two samples")
        if self.positions.shape != (count, 3) or self.rotations.shape != (count, 3, 3):
            raise ValueError("a trajectory needs one position and one 3 × 3 rotation for each time")
        if not all(np.isfinite(a).all() for a in (self.times, self.positions, self.rotations)):
            raise ValueError("a trajectory's samples must be finite")
        spans = np.diff(self.times)[:, None, None]
        if (spans <= 0).any():
            raise ValueError("a trajectory's times must increase")

        poses = np.concatenate([self.rotations, self.positions[..., None]], axis=2)
        chords = np.diff(poses, axis=0) / spans
        # Rates of turn, unlike chords between matrices, keep the cubics on rotations.
        turn_rates = _slopes_at_samples(_rotation_logarithms(self.rotations) / spans, spans)
        velocities = _slopes_at_samples(chords[..., 3:], spans)
        rates = np.concatenate([turn_rates @ self.rotations, velocities], axis=2)
        square = (3 * chords - 2 * rates[:-1] - rates[1:]) / spans
        cube = (rates[:-1] + rates[1:] - 2 * chords) / spans**2
        # Interval × power of the time since its start × the 3 × 4 matrix [rotation | position].
        self.cubics: Floats = np.stack([poses[:-1], rates[:-1], square, cube], axis=1)

    def at(self, times: ArrayLike) -> tuple[Floats, Floats]:
        """Positions and rotations at times of any shape; NaN outside the samples."""
        when = np.asarray(times, float)
        when = np.where((when >= self.times[0]) & (when <= self.times[-1]), when, np.nan)
        interval = interval_of(when, self.times)
        elapsed = (when - self.times[interval])[..., None, None]
        pose = self.cubics[interval, 3]
        for power in (2, 1, 0):
            pose = pose * elapsed + self.cubics[interval, power]
        return pose[..., 3], pose[..., :3]


def interval_of(values: Floats, knots: Floats) -> NDArray[np.intp]:
    """Which interval between knots holds each value; the outer two reach on for ever."""
    return np.searchsorted(knots[1:-1], values, side="right")


def _rotation_logarithms(rotations: Floats) -> Floats:
    """The matrix logarithm of each step from one rotation to the next, in ground axes."""
    steps = rotations[1:] @ rotations[:-1].mT
    skew = (steps - steps.mT) / 2
    sine = np.sqrt((skew**2).sum(axis=(1, 2)) / 2)
    angle = np.arctan2(sine, (np.trace(steps, axis1=1, axis2=2) - 1) / 2)
    return np.asarray(skew * (angle / np.maximum(sine, 1e-12))[:, None, None])


def _slopes_at_samples(slopes: Floats, spans: Floats) -> Floats:
    """From each interval's mean slope to each sample's slope, by a parabola through three."""
    if len(slopes) == 1:
        return np.concatenate([slopes, slopes])
    before, after = spans[:-1], spans[1:]
    even = np.maximum(before, after) < _MAX_SPAN_RATIO * np.minimum(before, after)
    share = np.where(even, before, after) / (before + after)
    inner = slopes[:-1] + share * (slopes[1:] - slopes[:-1])
    return np.concatenate([2 * slopes[:1] - inner[:1], inner, 2 * slopes[-1:] - inner[-1:]])
