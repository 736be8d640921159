"""A platform's position and attitude as smooth functions of time.

A line scanner needs a pose for every line, and poses are sampled far less often. The paper that
`line_scanner.py` follows joins the samples with straight lines (section 5). That puts a kink in the
image at every sample, which no RSM grid could follow. So each interval here is a cubic Hermite
curve: it matches the pose and its rate at both ends.

With h the interval's length, m its mean slope, and v0 and v1 the rates:

    pose(t) = pose(0) + v0·t + (3m - 2·v0 - v1)·t² / h + (v0 + v1 - 2m)·t³ / h²

The nine elements of the rotation matrix are interpolated as the position is, so between samples the
matrix is very nearly orthonormal, but not exactly.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.geometry.sensor import Floats

# If one interval is this many times shorter than its neighbour, its slope is mostly rounding noise.
_MAX_SPAN_RATIO = 8.0


class Trajectory:
    """N pose samples, joined by cubics whose slopes are continuous.

    `times` are increasing seconds, `positions` N × 3 metres, and `rotations` N × 3 × 3, from body
    axes to ground axes.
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
        # A rotation R changes at Ω·R, where Ω is the skew matrix of its angular velocity. Such
        # rates keep the cubics close to true rotations, which chords between matrices would not.
        turn_rates = _slopes_at_samples(_rotation_logarithms(self.rotations) / spans, spans)
        velocities = _slopes_at_samples(chords[..., 3:], spans)
        rates = np.concatenate([turn_rates @ self.rotations, velocities], axis=2)
        square = (3 * chords - 2 * rates[:-1] - rates[1:]) / spans
        cube = (rates[:-1] + rates[1:] - 2 * chords) / spans**2
        # (N - 1) × 4 × 3 × 4: for each interval, the coefficients of 1, t, t² and t³, with t in
        # seconds since its start. Each coefficient is a matrix [rotation | position].
        self.cubics: Floats = np.stack([poses[:-1], rates[:-1], square, cube], axis=1)

    def at(self, times: ArrayLike) -> tuple[Floats, Floats]:
        """Returns ... × 3 positions and ... × 3 × 3 rotations; NaN outside the samples' times."""
        when = np.asarray(times, float)
        when = np.where((when >= self.times[0]) & (when <= self.times[-1]), when, np.nan)
        interval = interval_of(when, self.times)
        elapsed = (when - self.times[interval])[..., None, None]
        pose = self.cubics[interval, 3]
        for power in (2, 1, 0):
            pose = pose * elapsed + self.cubics[interval, power]
        return pose[..., 3], pose[..., :3]


def interval_of(values: Floats, knots: Floats) -> NDArray[np.intp]:
    """Returns the index of each value's interval, or of the nearest one if it is outside all."""
    return np.searchsorted(knots[1:-1], values, side="right")


def _rotation_logarithms(rotations: Floats) -> Floats:
    """Returns the turn from each rotation to the next, as (N - 1) × 3 × 3.

    Each is a matrix logarithm: the skew matrix of the turn's axis, in ground axes, times its angle.
    """
    steps = rotations[1:] @ rotations[:-1].mT
    skew = (steps - steps.mT) / 2
    sine = np.sqrt((skew**2).sum(axis=(1, 2)) / 2)
    angle = np.arctan2(sine, (np.trace(steps, axis1=1, axis2=2) - 1) / 2)
    return np.asarray(skew * (angle / np.maximum(sine, 1e-12))[:, None, None])


def _slopes_at_samples(slopes: Floats, spans: Floats) -> Floats:
    """Estimates the rates at N samples from the mean slopes of the N - 1 intervals between them.

    Each is the slope of the parabola through three samples, which favours the shorter interval.
    Where the two are very uneven, the slope of the chord across both is taken instead.
    """
    if len(slopes) == 1:
        return np.concatenate([slopes, slopes])
    before, after = spans[:-1], spans[1:]
    even = np.maximum(before, after) < _MAX_SPAN_RATIO * np.minimum(before, after)
    share = np.where(even, before, after) / (before + after)
    inner = slopes[:-1] + share * (slopes[1:] - slopes[:-1])
    return np.concatenate([2 * slopes[:1] - inner[:1], inner, 2 * slopes[-1:] - inner[-1:]])
