"""The ground-to-image grid of the Replacement Sensor Model (RSM)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from rangefeed.geometry.sensor import Floats

_CHUNK = 6000  # points, to stay in the processor's cache; a power of two would collide in it
# In steps. Rounding must not push a point on a stencil's very edge into the linear zone.
_EDGE = 1e-9
_INVERSE_ITERATIONS = 30
_INVERSE_GOAL_PX = 1e-8
# Tri-quadratic interpolation jumps a little where stencils change, so the goal may not exist.
_INVERSE_LIMIT_PX = 0.01


class Stencil:
    """The `order + 1` nodes and their weights for each position, counted in steps from node 0."""

    def __init__(self, positions: Floats, count: int, order: int) -> None:
        middle, reach = (count - 1) / 2, (order - 1) / 2
        self._order = order
        self._centred = (np.abs(positions - middle) <= middle - reach + _EDGE) & (count > order)
        # fmax and fmin, unlike clip, give NaN a node; its weights are still NaN.
        node = np.fmin(np.fmax(np.floor(positions), 0), count - 2)
        if order > 1:
            inner = np.rint(positions) if order == 2 else node
            node = np.where(self._centred, np.clip(inner, 1, count - order), node)
        self._offset = positions - node
        # The stencil starts one node before this one, or at it for order 1.
        self.node: NDArray[np.intp] = node.astype(np.intp)

    def weights(self) -> Floats:
        """(order + 1) × N."""
        t = self._offset
        bend = t * self._centred * (t - 1)
        if self._order == 3:
            return _cubic(1 - t, t, bend * (2 - t) / 6, bend * (t + 1) / 6)
        return _quadratic(1 - t, t, bend / 2) if self._order == 2 else np.stack([1 - t, t])

    def derivatives(self) -> Floats:
        """The derivatives of `weights` by position."""
        one = 1 + 0 * self._offset
        t = self._offset * self._centred
        if self._order == 3:
            before, after = t - t * t / 2 - 1 / 3, t * t / 2 - 1 / 6
            return _cubic(-one, one, before * self._centred, after * self._centred)
        if self._order == 2:
            return _quadratic(-one, one, (t - 0.5) * self._centred)
        return np.stack([-one, one])


def _quadratic(here: Floats, ahead: Floats, bend: Floats) -> Floats:
    return np.stack([bend, here - 2 * bend, ahead + bend])


def _cubic(here: Floats, ahead: Floats, before: Floats, after: Floats) -> Floats:
    return np.stack([before, here - 2 * before + after, ahead + before - 2 * after, after])


class RsmGrid:
    """Image points at evenly spaced ground points, and separable interpolation between them.

    `image_points[i, j, k]` is the (row, column) of `origin + (i, j, k) * step`, or NaN if unknown.

    Each axis is treated by itself. With n nodes, and position u in steps from the first node:

    - order 2 uses the three nearest nodes for 0.5 <= u <= n - 1.5;
    - order 3 uses two nodes on either side for 1 <= u <= n - 2, if n >= 4;
    - elsewhere, beyond the grid too, the axis is linear through its two nearest nodes.

    So a polynomial of the order in each coordinate is reproduced wherever all three stencils are
    centred, and one of the first order everywhere. Next to an unknown node the result is
    tri-linear, and NaN if a corner of the point's own cell is unknown.
    """

    def __init__(self, origin: ArrayLike, step: ArrayLike, image_points: ArrayLike) -> None:
        self.origin = _read_only(origin)
        self.step = _read_only(step)
        self.image_points = _read_only(image_points)
        shape = self.image_points.shape
        if self.origin.shape != (3,) or not np.isfinite(self.origin).all():
            raise ValueError("origin must be three finite numbers")
        if self.step.shape != (3,) or not (np.isfinite(self.step).all() and self.step.all()):
            raise ValueError("step must be three finite numbers, none of them zero")
        if len(shape) != 4 or shape[3] != 2 or min(shape) < 2:
            raise ValueError(f"image_points must be nx × ny × nz × 2, each at least 2, not {shape}")
        self._has_blanks = not np.isfinite(self.image_points).all()
        self._runs: dict[int, Floats] = {}

    def ground_to_image(self, points: ArrayLike, order: int = 3) -> Floats:
        """N × 3 ground points to N × 2 (row, column)."""
        return self._evaluate(self._values, points, order, (2,))

    def partials(self, points: ArrayLike, order: int = 3) -> Floats:
        """N × 3 ground points to N × 2 × 3: (row, column) by (x, y, z)."""
        return self._evaluate(self._derivatives, points, order, (2, 3))

    def image_to_ground(self, pixels: ArrayLike, height: ArrayLike, order: int = 3) -> Floats:
        """N × 2 pixels to the N × 3 points seen there with z = `height`; NaN if none is found."""
        wanted = _vectors(pixels, 2, "pixels")
        heights = np.broadcast_to(np.asarray(height, float), wanted.shape[:-1]).ravel()
        with np.errstate(all="ignore"):
            points = self._invert(wanted.reshape(-1, 2), heights, order)
        return points.reshape(*wanted.shape[:-1], 3)

    def _evaluate(
        self,
        interpolate: Callable[[Floats, int], Floats],
        points: ArrayLike,
        order: int,
        shape: tuple[int, ...],
    ) -> Floats:
        if order not in (1, 2, 3):
            raise ValueError(f"order must be 1, 2 or 3, not {order!r}")
        ground = _vectors(points, 3, "points")
        flat = ground.reshape(-1, 3)
        result = np.empty((len(flat), *shape))
        with np.errstate(all="ignore"):
            for first in range(0, len(flat), _CHUNK):
                chunk, out = flat[first : first + _CHUNK], result[first : first + _CHUNK]
                out[:] = interpolate(chunk, int(order))
                if self._has_blanks and order > 1:
                    blank = np.isnan(out.reshape(len(out), -1)[:, 0])
                    out[blank] = interpolate(chunk[blank], 1)
        return result.reshape(*ground.shape[:-1], *shape)

    def _gather(self, points: Floats, order: int) -> tuple[list[Stencil], Floats]:
        """Each axis's stencil, and its nodes' values as N × (x, y) × (coordinate, z)."""
        width = order + 1
        if order not in self._runs:
            self._runs[order] = _runs_along_z(self.image_points, order)
        runs = self._runs[order]
        x, y, z = stencils = [
            Stencil((points[:, axis] - self.origin[axis]) / self.step[axis], count, order)
            for axis, count in enumerate(self.image_points.shape[:3])
        ]
        _, ny, nz, _ = runs.shape
        corner = (x.node * ny + y.node) * nz + z.node
        offsets = (np.arange(width)[:, None] * ny + np.arange(width)).ravel() * nz
        flat = runs.reshape(-1, 2 * width)
        return stencils, flat.take(corner[:, None] + offsets, axis=0, mode="clip")

    def _values(self, points: Floats, order: int) -> Floats:
        stencils, nodes = self._gather(points, order)
        return _weighted_sum(nodes, *(stencil.weights() for stencil in stencils))

    def _derivatives(self, points: Floats, order: int) -> Floats:
        stencils, nodes = self._gather(points, order)
        x, y, z = (stencil.weights() for stencil in stencils)
        dx, dy, dz = (stencil.derivatives() for stencil in stencils)
        sums = [_weighted_sum(nodes, *weights) for weights in [(dx, y, z), (x, dy, z), (x, y, dz)]]
        return np.stack(sums, axis=-1) / self.step

    @cached_property
    def _first_guess(self) -> Floats:
        """The (x, y) nearest the middle of the known cells that is itself in one."""
        known = np.isfinite(self.image_points).all(axis=-1)
        whole = sliding_window_view(known, (2, 2, 2)).all(axis=(3, 4, 5)).sum(axis=2)
        cells = np.argwhere(whole == whole.max())
        middle = cells[np.abs(cells - cells.mean(axis=0)).sum(axis=1).argmin()]
        return np.asarray(self.origin[:2] + (middle + 0.5) * self.step[:2])

    def _invert(self, pixels: Floats, heights: Floats, order: int) -> Floats:
        """Newton's method in x and y. A step that does not help, or meets a blank, is halved."""
        best = np.column_stack([np.tile(self._first_guess, (len(pixels), 1)), heights])
        best_error = np.full(len(pixels), np.inf)
        moves = np.zeros_like(best)
        active = np.arange(len(pixels))
        for _ in range(_INVERSE_ITERATIONS):
            trial = best[active] + moves[active]
            residual = pixels[active] - self.ground_to_image(trial, order)
            error = np.hypot(*residual.T)
            improved = error < best_error[active]
            moved = active[improved]
            best[moved], best_error[moved] = trial[improved], error[improved]
            (a, b, _), (c, d, _) = self.partials(trial[improved], order).transpose(1, 2, 0)
            row, column = residual[improved].T / (a * d - b * c)
            moves[active] /= 2
            moves[moved, 0], moves[moved, 1] = d * row - b * column, a * column - c * row
            active = active[np.isfinite(best_error[active]) & ~(error < _INVERSE_GOAL_PX)]
            if not len(active):
                break
        best[best_error > _INVERSE_LIMIT_PX] = np.nan
        return best


def _read_only(values: ArrayLike) -> Floats:
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def _vectors(values: ArrayLike, length: int, name: str) -> Floats:
    array = np.asarray(values, float)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must be N × {length}, not {array.shape}")
    return array


def _runs_along_z(image_points: Floats, order: int) -> Floats:
    """Each stencil's run of nodes along z as one row, so that one copy fetches it.

    That costs `order + 1` times the grid's memory. Whole stencils would cost 64 times as much.
    """
    known = np.isfinite(image_points).all(axis=-1, keepdims=True)
    nodes = np.where(known, image_points, np.nan)
    if order > 1:
        # Only weights of zero ever fall on the padding.
        nodes = np.pad(nodes, [(1, 1)] * 3 + [(0, 0)], mode="edge")
    runs = np.ascontiguousarray(sliding_window_view(nodes, order + 1, axis=2))
    return runs.reshape(*runs.shape[:3], -1)


def _weighted_sum(nodes: Floats, x: Floats, y: Floats, z: Floats) -> Floats:
    width, count = z.shape
    across = (x[:, None] * y).reshape(width * width, count).T
    columns = (across[:, None] @ nodes).reshape(count, 2, width)
    return np.asarray(np.einsum("nck,kn->nc", columns, z))
