"""A push-broom line scanner (Hoch and Dorrer's model of MOMS-02).

Its axes are x forward, y along the array and z along the line of sight, so that unrotated it looks
down. A point is seen by the line at which its x is zero.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rangefeed.geometry.rotation import from_angles
from rangefeed.geometry.sensor import Floats
from rangefeed.geometry.trajectory import Trajectory, interval_of

Counts = NDArray[np.int32]

_CHUNK = 8000  # points, to stay in the processor's cache; a power of two would collide in it
_SEARCH_SEGMENTS = 16
_MAX_ITERATIONS = 12
# Newton's error after a step is of the order of the step's square.
_CONVERGED_LINES = 0.003
_EDGE_PX = 1e-3  # rounding must not lose a point on the strip's very edge


@dataclass(frozen=True, slots=True)
class ScanSolution:
    pixels: Floats  # N × 2; NaN if not converged or outside the strip
    iterations: Counts  # Newton steps, the last and negligible one included


@dataclass(frozen=True, eq=False)
class LineScanner:
    """Line k is exposed at `first_line_time + k * line_period` and has row k + 0.5.

    The strip is `columns` wide. It runs from row 0 to row `lines`, as far as the trajectory does.
    """

    trajectory: Trajectory
    first_line_time: float
    line_period: float
    columns: int
    focal: float  # pixels
    lines: int | None = None
    principal_column: float | None = None  # the middle of the array by default
    tilt_deg: float = 0.0  # about the array; positive looks forward
    lever_arm: Floats = field(default_factory=lambda: np.zeros(3))  # metres, in body axes
    mounting: Floats = field(default_factory=lambda: np.eye(3))  # scanner axes to body axes

    def __post_init__(self) -> None:
        lines = 1 if self.lines is None else self.lines
        sizes = (self.line_period, self.columns, self.focal, lines)
        if not all(0 < size < math.inf for size in sizes):
            raise ValueError("line_period, columns, focal and lines must be positive")

    @cached_property
    def row_range(self) -> tuple[float, float]:
        """The strip's rows that the trajectory covers; the first exceeds the last if none."""
        first, last = self._sample_rows[[0, -1]].tolist()
        return max(first, 0.0), min(last, self.lines or math.inf)

    def ground_to_image(self, points: Floats) -> Floats:
        return self.locate(points).pixels

    def locate(self, points: Floats, start_rows: ArrayLike | None = None) -> ScanSolution:
        """Finds the line that saw each point, by Newton's method.

        It starts from `start_rows`, such as the last answer for a moving point. Without them, or
        where they lead nowhere, it starts between the two pose samples that straddle the point.
        """
        shape = np.shape(points)[:-1]
        flat = np.asarray(points, float).reshape(-1, 3)
        starts = None if start_rows is None else np.broadcast_to(start_rows, shape).ravel()
        pixels = np.full((len(flat), 2), np.nan)
        iterations = np.zeros(len(flat), np.int32)
        if self.row_range[0] < self.row_range[1]:
            with np.errstate(all="ignore"):
                for first in range(0, len(flat), _CHUNK):
                    part = slice(first, first + _CHUNK)
                    ground = self._from_origin(flat[part])
                    if starts is None:
                        pixels[part], iterations[part] = self._cold_start(ground)
                    else:
                        pixels[part], iterations[part] = self._warm_start(ground, starts[part])
        return ScanSolution(pixels.reshape(*shape, 2), iterations.reshape(shape))

    def image_to_ray(self, pixels: Floats) -> tuple[Floats, Floats]:
        """NaN for rows outside the strip."""
        rows, columns = np.reshape(pixels, (-1, 2)).T
        first, last = self._row_limits
        with np.errstate(all="ignore"):
            rows = np.where((rows >= first) & (rows <= last), rows, np.nan)
            (position, x, y, z), _ = self._pose(rows)
            across = (columns - self._principal) / self.focal
            # Where two planes meet: the exact inverse even if x, y and z are not quite orthonormal.
            directions = np.cross(x, y - across * z, axis=0)
            directions /= np.linalg.norm(directions, axis=0)
        shape = (*np.shape(pixels)[:-1], 3)
        return (position.T + self._origin).reshape(shape), directions.T.reshape(shape)

    def partials(self, points: Floats) -> Floats:
        flat = np.asarray(points, float).reshape(-1, 3)
        with np.errstate(all="ignore"):
            pose, rate = self._pose(self.ground_to_image(flat)[:, 0])
            offset = self._from_origin(flat) - pose[0]
            _, y, z = (pose[1:] * offset).sum(axis=1)
            dx, dy, dz = (rate[1:] * offset - pose[1:] * rate[0]).sum(axis=1)
            by_row = -pose[1] / dx
            by_column = (pose[2] - y / z * pose[3] + (dy - y / z * dz) * by_row) * self.focal / z
        return np.stack([by_row.T, by_column.T], axis=1).reshape(*np.shape(points)[:-1], 2, 3)

    @property
    def _principal(self) -> float:
        return self.columns / 2 if self.principal_column is None else self.principal_column

    @property
    def _origin(self) -> Floats:
        """Sums are taken about the first sample, so that ECEF magnitudes cost no precision."""
        return np.asarray(self.trajectory.positions[0])

    @property
    def _row_limits(self) -> tuple[float, float]:
        return self.row_range[0] - _EDGE_PX, self.row_range[1] + _EDGE_PX

    @cached_property
    def _sample_rows(self) -> Floats:
        return (self.trajectory.times - self.first_line_time) / self.line_period + 0.5

    @cached_property
    def _cubics(self) -> Floats:
        """(position, x, y, z axis) × power of the lines since a sample × coordinate × interval."""
        body_axes, position = self.trajectory.cubics[..., :3], self.trajectory.cubics[..., 3].copy()
        position[:, 0] -= self._origin
        position += body_axes @ self.lever_arm
        axes = body_axes @ (self.mounting @ from_angles(0.0, self.tilt_deg, 0.0))
        cubics = np.concatenate([position[..., None], axes], axis=-1)
        cubics *= self.line_period ** np.arange(4.0)[:, None, None]
        return np.ascontiguousarray(cubics.transpose(3, 1, 2, 0))

    @cached_property
    def _scan_planes(self) -> tuple[Floats, Floats]:
        """The strip's end rows and the samples' rows between; the plane x = 0 at each, 4 × N."""
        first, last = self._row_limits
        inner = self._sample_rows[1:-1]
        rows = np.concatenate([[first], inner[(inner > first) & (inner < last)], [last]])
        (position, normal), _ = self._pose(rows, 2)
        return rows, np.vstack([normal, -(normal * position).sum(axis=0)])

    def _from_origin(self, points: Floats) -> Floats:
        return np.subtract(points.T, self._origin[:, None], order="C")

    def _cubics_at(self, rows: Floats, vectors: int) -> tuple[Floats, Floats]:
        interval = interval_of(rows, self._sample_rows)
        cubics = self._cubics[:vectors].take(interval, axis=-1, mode="clip")
        return cubics.swapaxes(0, 1), rows - self._sample_rows.take(interval)

    def _pose(self, rows: Floats, vectors: int = 4) -> tuple[Floats, Floats]:
        """The first few of (position, x, y, z axis) and their rates a line, each ... × 3 × N."""
        (constant, linear, square, cube), lines = self._cubics_at(rows, vectors)
        # Horner's rule twice, in place: fresh arrays would cost more than the arithmetic.
        cube *= lines
        square += cube
        cube += square
        square *= lines
        linear += square
        cube *= lines
        cube += linear
        linear *= lines
        constant += linear
        return constant, cube

    def _warm_start(self, ground: Floats, start: Floats) -> tuple[Floats, Counts]:
        first, last = (np.full(len(start), limit) for limit in self._row_limits)
        pixels, iterations = self._newton(ground, np.clip(start, first, last), first, last)
        failed = np.isnan(pixels[:, 0])
        pixels[failed], more = self._cold_start(ground[:, failed])
        iterations[failed] += more
        return pixels, iterations

    def _cold_start(self, ground: Floats) -> tuple[Floats, Counts]:
        """Tries each stretch of the strip in which the scan plane passes a point, latest first.

        In a turn there are several, and in all but one the point is usually off the array's end.
        """
        rows, planes = self._scan_planes
        count = min(_SEARCH_SEGMENTS, len(rows) - 1)
        ends = np.linspace(0, len(rows) - 1, count + 1).round().astype(np.intp)
        ahead = planes[:3, ends].T @ ground > -planes[3, ends, None]
        untried = (ahead[1:] != ahead[:-1]) * np.arange(1, count + 1, dtype=np.uint8)[:, None]

        def attempt(points: Floats, segment: NDArray[np.uint8]) -> tuple[Floats, Counts]:
            low, high = ends.take(np.maximum(segment, 1) - 1), ends.take(segment)
            return self._newton(points, *self._bracket(points, low, high))

        segment = untried.max(axis=0)
        pixels, iterations = attempt(ground, segment)
        while True:
            untried *= (untried < segment) & np.isnan(pixels[:, 0])
            segment = untried.max(axis=0)
            again = np.flatnonzero(segment)
            if not len(again):
                return pixels, iterations
            pixels[again], more = attempt(ground[:, again], segment[again])
            iterations[again] += more

    def _bracket(
        self, ground: Floats, low: NDArray[np.intp], high: NDArray[np.intp]
    ) -> tuple[Floats, Floats, Floats]:
        """Bisects to the scan planes either side of each point: a first guess, and their rows."""
        rows, planes = self._scan_planes

        def distance(plane: NDArray[np.intp]) -> Floats:
            terms = planes.take(plane, axis=1, mode="clip")
            return np.asarray(_dot(terms[:3], ground) + terms[3])

        side = distance(low) > 0
        while (high - low > 1).any():
            middle = (low + high) >> 1
            before = (distance(middle) > 0) == side
            low, high = low + before * (middle - low), middle + before * (high - middle)
        first, last, gap = rows.take(low), rows.take(high), distance(low)
        return first + (last - first) * gap / (gap - distance(high)), first, last

    def _newton(
        self, points: Floats, rows: Floats, low: Floats, high: Floats
    ) -> tuple[Floats, Counts]:
        """The pixels and the steps taken. A step that would leave (low, high) goes half way."""
        ground, iterations = points, np.zeros(len(rows), np.int32)
        found = np.full(len(rows), np.nan)
        active: NDArray[np.intp] = np.arange(len(rows))
        pending = np.isfinite(rows)
        for _ in range(_MAX_ITERATIONS):
            if not pending.all():
                kept = np.flatnonzero(pending)
                active, ground = active.take(kept), ground.take(kept, axis=1)
                rows, low, high = rows.take(kept), low.take(kept), high.take(kept)
            if not len(active):
                break
            iterations[active] += 1
            (position, normal), (velocity, normal_rate) = self._pose(rows, 2)
            offset = ground - position
            step = _dot(normal, offset) / (_dot(normal, velocity) - _dot(normal_rate, offset))
            ahead = rows + step
            inside = (ahead >= low - _EDGE_PX) & (ahead <= high + _EDGE_PX)
            done = inside & (np.abs(step) < _CONVERGED_LINES)
            found[active] = np.where(done, ahead, np.nan)
            pending = ~done & np.isfinite(step)
            if not inside.all():
                ahead = np.where(inside, ahead, (rows + np.where(step > 0, high, low)) / 2)
            rows = ahead
        columns = self._columns_of(points, found)
        return np.column_stack([found + 0 * columns, columns]), iterations

    def _columns_of(self, ground: Floats, rows: Floats) -> Floats:
        (constant, linear, square, pose), lines = self._cubics_at(rows, 4)
        for coefficient in (square, linear, constant):
            pose *= lines
            pose += coefficient
        offset = ground - pose[0]
        depth = _dot(pose[3], offset)
        columns = self._principal + self.focal * _dot(pose[2], offset) / depth
        seen = (depth > 0) & (columns >= -_EDGE_PX) & (columns <= self.columns + _EDGE_PX)
        return np.where(seen, columns, np.nan)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("in,in->n", a, b))
