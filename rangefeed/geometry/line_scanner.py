"""The sensor model of a push-broom line scanner.

It follows Hoch and Dorrer, "Real Time Processing of MOMS-02 Linear Array Imagery for Analytical
Stereo Restitution", whose sections and equations are cited here.

A scanner has one row of detectors, the array. The platform's motion sweeps it over the ground, so
each line of the image has its own time and its own pose. Scanner axes are x forward, y along the
array and z along the line of sight; unrotated, it looks down. At any instant it sees only its scan
plane, x = 0.

Image to ground is direct: the row gives the pose, and the column a ray in that scan plane. Ground
to image is not, since the pose depends on the row that is sought. Let C be the perspective centre
and X, Y and Z the scanner's axes, all functions of the row. For a ground point P, collinearity
(section 2, Equations 1 and 3) requires

    f(row) = X·(P - C) = 0
    column = principal_column + focal·Y·(P - C) / Z·(P - C)

So f is the point's distance ahead of the scan plane. Newton's method finds its zero (Equations 4
and 5), with a prime for the rate per row:

    step = -f / f' = X·(P - C) / (X·C' - X'·(P - C))

Equation 5 is printed upside down; the step above is what follows from Equation 4. We depart from
the paper in three ways:

- Its f is divided by the depth Z·(P - C). Ours has the same zero and is more nearly linear.
- It approximates f' by the forward speed alone (Equation 7). We keep X', since an aircraft's
  pitching can sweep the plane as fast as its flight does.
- It stops at the nearest whole line (section 3). We solve for a continuous row.

Newton's method needs a start. A warm start takes a row from the caller, as the paper's real-time
loop takes the previous answer (section 3). A cold start has three steps:

1. `_cold_start` cuts the strip into segments, and finds those over which f changes sign.
2. `_bracket` bisects one down to two neighbouring pose samples, and interpolates between them.
3. `_newton` refines that row, usually in one or two steps, and stays within the bracket.

Private methods hold points as 3 × N, so that each coordinate is contiguous, and in metres from
`_origin`. Public ones take and return N × 3 ground coordinates, like every sensor model.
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

_CHUNK = 8000  # points at a time, to fit the CPU cache; a power of two causes conflict misses
_SEARCH_SEGMENTS = 16
_MAX_ITERATIONS = 12
# A step this small is the last, since the error left after it is of the order of its square.
_CONVERGED_LINES = 0.003
_EDGE_PX = 1e-3  # rounding must not lose a point on the strip's very edge


@dataclass(frozen=True, slots=True)
class ScanSolution:
    """The image points of N ground points, and the work that each took."""

    pixels: Floats  # N × 2; NaN if not converged or outside the strip
    iterations: Counts  # N: Newton steps, the last and negligible one included


@dataclass(frozen=True, eq=False)
class LineScanner:
    """The `SensorModel` of one strip: a linear array, its mounting, and the path that it flew.

    Line k is exposed at `first_line_time + k * line_period`, in the trajectory's seconds, and has
    row k + 0.5. The strip is `columns` wide. It runs from row 0 to row `lines`, as far as the
    trajectory reaches.
    """

    trajectory: Trajectory
    first_line_time: float
    line_period: float
    columns: int
    focal: float  # the focal length, in pixels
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
        """The first and last row that the trajectory covers. If it covers none, first > last."""
        first, last = self._sample_rows[[0, -1]].tolist()
        return max(first, 0.0), min(last, self.lines or math.inf)

    def ground_to_image(self, points: Floats) -> Floats:
        return self.locate(points).pixels

    def locate(self, points: Floats, start_rows: ArrayLike | None = None) -> ScanSolution:
        """Finds the image point of each of ... × 3 ground points.

        `start_rows` gives a warm start, such as the last answer for a moving point. Without them,
        or where they lead to no answer, the start is cold.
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
        """Returns the origins and unit directions of the rays; NaN for rows outside the strip."""
        rows, columns = np.reshape(pixels, (-1, 2)).T
        first, last = self._row_limits
        with np.errstate(all="ignore"):
            rows = np.where((rows >= first) & (rows <= last), rows, np.nan)
            (position, x, y, z), _ = self._pose(rows)
            across = (columns - self._principal) / self.focal
            # The ray is where the scan plane meets the plane of this column. Found so, it is the
            # exact inverse of `ground_to_image`, though interpolated axes are not orthonormal.
            directions = np.cross(x, y - across * z, axis=0)
            directions /= np.linalg.norm(directions, axis=0)
        shape = (*np.shape(pixels)[:-1], 3)
        return (position.T + self._origin).reshape(shape), directions.T.reshape(shape)

    def partials(self, points: Floats) -> Floats:
        """Returns ∂(row, column)/∂P, as ... × 2 × 3 pixels per metre.

        f stays zero as P moves, so ∂row/∂P = -X / f'. The column changes both with P itself, and
        with the pose of the new row.
        """
        flat = np.asarray(points, float).reshape(-1, 3)
        with np.errstate(all="ignore"):
            pose, rate = self._pose(self.ground_to_image(flat)[:, 0])
            offset = self._from_origin(flat) - pose[0]
            # The point in scanner axes, and the rates of that per row. So dx is f'.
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
        """The first sample's position. Working from it saves the precision that ECEF would cost."""
        return np.asarray(self.trajectory.positions[0])

    @property
    def _row_limits(self) -> tuple[float, float]:
        return self.row_range[0] - _EDGE_PX, self.row_range[1] + _EDGE_PX

    @cached_property
    def _sample_rows(self) -> Floats:
        """The row at which each of the trajectory's samples was taken."""
        return (self.trajectory.times - self.first_line_time) / self.line_period + 0.5

    @cached_property
    def _cubics(self) -> Floats:
        """The trajectory's cubics, carried to the scanner's own centre and axes, and to rows.

        The shape is 4 vectors (C, X, Y, Z) × 4 powers × 3 coordinates × intervals. The powers are
        of the rows since the interval began.
        """
        body_axes, position = self.trajectory.cubics[..., :3], self.trajectory.cubics[..., 3].copy()
        position[:, 0] -= self._origin
        position += body_axes @ self.lever_arm
        axes = body_axes @ (self.mounting @ from_angles(0.0, self.tilt_deg, 0.0))
        cubics = np.concatenate([position[..., None], axes], axis=-1)
        cubics *= self.line_period ** np.arange(4.0)[:, None, None]
        return np.ascontiguousarray(cubics.transpose(3, 1, 2, 0))

    @cached_property
    def _scan_planes(self) -> tuple[Floats, Floats]:
        """The K rows at which a point can be bracketed, and the scan plane at each, as 4 × K.

        The rows are the strip's two ends and the pose samples between. A plane is (X, -X·C), so
        that its product with (P, 1) is f.
        """
        first, last = self._row_limits
        inner = self._sample_rows[1:-1]
        rows = np.concatenate([[first], inner[(inner > first) & (inner < last)], [last]])
        (position, normal), _ = self._pose(rows, 2)
        return rows, np.vstack([normal, -(normal * position).sum(axis=0)])

    def _from_origin(self, points: Floats) -> Floats:
        """Converts N × 3 ground points to the private form, 3 × N from `_origin`."""
        return np.subtract(points.T, self._origin[:, None], order="C")

    def _cubics_at(self, rows: Floats, vectors: int) -> tuple[Floats, Floats]:
        """Returns a copy of each row's cubic, and how many rows into its interval that row is.

        The copy holds the first `vectors` of (C, X, Y, Z), as 4 powers × vectors × 3 × N.
        """
        interval = interval_of(rows, self._sample_rows)
        cubics = self._cubics[:vectors].take(interval, axis=-1, mode="clip")
        return cubics.swapaxes(0, 1), rows - self._sample_rows.take(interval)

    def _pose(self, rows: Floats, vectors: int = 4) -> tuple[Floats, Floats]:
        """Returns the first `vectors` of (C, X, Y, Z) and their rates per row: vectors × 3 × N."""
        (constant, linear, square, cube), rows_in = self._cubics_at(rows, vectors)
        # Horner's rule twice over: the value builds up in `constant`, and the derivative in `cube`.
        # It works in place, since fresh arrays would cost more than the arithmetic.
        cube *= rows_in
        square += cube
        cube += square
        square *= rows_in
        linear += square
        cube *= rows_in
        cube += linear
        linear *= rows_in
        constant += linear
        return constant, cube

    def _warm_start(self, ground: Floats, start: Floats) -> tuple[Floats, Counts]:
        """Solves from the rows in `start`, and starts cold for the points that fail."""
        first, last = (np.full(len(start), limit) for limit in self._row_limits)
        pixels, iterations = self._newton(ground, np.clip(start, first, last), first, last)
        failed = np.isnan(pixels[:, 0])
        pixels[failed], more = self._cold_start(ground[:, failed])
        iterations[failed] += more
        return pixels, iterations

    def _cold_start(self, ground: Floats) -> tuple[Floats, Counts]:
        """Tries each segment of the strip at whose two ends f differs in sign, latest first.

        In a turn there are several, and in all but one the point is usually off the array's end.
        Returns N × 2 image points and N counts of steps.
        """
        rows, planes = self._scan_planes
        count = min(_SEARCH_SEGMENTS, len(rows) - 1)
        ends = np.linspace(0, len(rows) - 1, count + 1).round().astype(np.intp)
        ahead = planes[:3, ends].T @ ground > -planes[3, ends, None]
        # Segments × N: the segment's number, from 1, where f changes sign over it, and else 0.
        # A point with no such segment is given the empty segment 0, which yields NaN.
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
        """Bisects to the two neighbouring scan planes between which each point lies.

        `low` and `high` index `_scan_planes`. Returns a first guess at the row, by linear
        interpolation of f, and the rows of those two planes.
        """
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
        """Solves f = 0 from `rows`, and returns N × 2 image points and N counts of steps.

        A step that would leave the rows from `low` to `high` goes half way to that limit instead.
        Points drop out of the arrays as they converge. One that never does, or that is off the
        array, is NaN.
        """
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
            next_rows = rows + step
            inside = (next_rows >= low - _EDGE_PX) & (next_rows <= high + _EDGE_PX)
            done = inside & (np.abs(step) < _CONVERGED_LINES)
            found[active] = np.where(done, next_rows, np.nan)
            pending = ~done & np.isfinite(step)
            if not inside.all():
                next_rows = np.where(inside, next_rows, (rows + np.where(step > 0, high, low)) / 2)
            rows = next_rows
        columns = self._columns_of(points, found)
        # Adding 0 * columns makes the row NaN wherever the column is.
        return np.column_stack([found + 0 * columns, columns]), iterations

    def _columns_of(self, ground: Floats, rows: Floats) -> Floats:
        """Returns each point's column on its row; NaN behind the scanner or off the array."""
        (constant, linear, square, cube), rows_in = self._cubics_at(rows, 4)
        pose = cube  # Horner's rule starts from the highest coefficient
        for coefficient in (square, linear, constant):  # as `_pose` does, but without the rates
            pose *= rows_in
            pose += coefficient
        offset = ground - pose[0]
        depth = _dot(pose[3], offset)
        columns = self._principal + self.focal * _dot(pose[2], offset) / depth
        seen = (depth > 0) & (columns >= -_EDGE_PX) & (columns <= self.columns + _EDGE_PX)
        return np.where(seen, columns, np.nan)


def _dot(a: Floats, b: Floats) -> Floats:
    """Returns the N dot products of two 3 × N arrays."""
    return np.asarray(np.einsum("in,in->n", a, b))
