"""The ground-to-image grid of the Replacement Sensor Model (RSM), and its interpolation.

An RSM stands in for a sensor's physical model, so that a user needs to know nothing about the
sensor. Its grid form tabulates the image point of every node of an evenly spaced lattice of ground
points. Equations are cited from Appendix A, "RSM Grid Interpolation", of the RSM Tagged Record
Extensions Specification for NITF 2.1 (draft of 23 July 2004).

Between nodes, row and column are each a polynomial in x, y and z through the nearest 3 × 3 × 3
nodes (order 2, tri-quadratic, Equation A-1) or 4 × 4 × 4 (order 3, tri-cubic). Its coefficients are
never needed, because the interpolation is separable. Each axis gives a few nodes, its stencil, and
a Lagrange weight for each of them. Then

    (row, column) = Σ wx[i]·wy[j]·wz[k]·image_points[i, j, k]

The appendix does this as a chain of one-dimensional interpolations, along x, then y, then z, which
is the same sum. For a partial derivative, one axis's weights give way to their derivatives
(Equations A-3 and A-5). `Stencil` has the weights.

At the grid's boundary, where a centred stencil does not fit, the appendix calls for linear
interpolation. We apply that to each axis by itself, so the other two keep their order.

The grid has no inverse formula. Image to ground is Newton's method in x and y at a given z.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from rangefeed.geometry.sensor import Floats

_CHUNK = 6000  # points at a time, to fit the CPU cache; a power of two causes conflict misses
# A margin, in steps, so that rounding does not make a point on a stencil's very edge linear.
_EDGE = 1e-9
_INVERSE_ITERATIONS = 30
_INVERSE_GOAL_PX = 1e-8
# An answer is accepted within this. Tri-quadratic interpolation is slightly discontinuous where
# the stencil changes, so there may be no point that meets the goal.
_INVERSE_LIMIT_PX = 0.01


class Stencil:
    """The `order + 1` nodes along one axis, and their Lagrange weights, for each of N positions.

    Positions are in steps from the first of the axis's `count` nodes. Each has a base node, whose
    value is s[0], and t is the signed distance from it. The base is the nearest node for order 2,
    and otherwise the one before. Equations A-2 and A-4 are rearranged into linear interpolation
    plus multiples of the second differences D[k] = s[k-1] - 2·s[k] + s[k+1]:

        order 1    s = (1 - t)·s[0] + t·s[1]
        order 2    s = (1 - t)·s[0] + t·s[1] + t(t - 1)/2·D[0]
        order 3    s = (1 - t)·s[0] + t·s[1] + t(t - 1)(2 - t)/6·D[0] + t(t - 1)(t + 1)/6·D[1]

    So the boundary needs no branch. Where a stencil cannot be centred, the base is the first of the
    two nearest nodes, and the multiples are set to zero.
    """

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
        # The base node. The stencil starts one node before it, or at it for order 1.
        self.node: NDArray[np.intp] = node.astype(np.intp)

    def weights(self) -> Floats:
        """Returns the weights of the stencil's nodes, as (order + 1) × N."""
        t = self._offset
        bend = t * self._centred * (t - 1)
        if self._order == 3:
            return _cubic(1 - t, t, bend * (2 - t) / 6, bend * (t + 1) / 6)
        return _quadratic(1 - t, t, bend / 2) if self._order == 2 else np.stack([1 - t, t])

    def derivatives(self) -> Floats:
        """Returns the derivatives of `weights` by t, in the same shape (Equations A-3 and A-5)."""
        one = 1 + 0 * self._offset  # NaN where the position is not finite
        t = self._offset * self._centred
        if self._order == 3:
            before, after = t - t * t / 2 - 1 / 3, t * t / 2 - 1 / 6
            return _cubic(-one, one, before * self._centred, after * self._centred)
        if self._order == 2:
            return _quadratic(-one, one, (t - 0.5) * self._centred)
        return np.stack([-one, one])


def _quadratic(here: Floats, ahead: Floats, bend: Floats) -> Floats:
    """Returns the weights of s[-1] to s[1] in here·s[0] + ahead·s[1] + bend·D[0]."""
    return np.stack([bend, here - 2 * bend, ahead + bend])


def _cubic(here: Floats, ahead: Floats, before: Floats, after: Floats) -> Floats:
    """Returns the weights of s[-1] to s[2] in here·s[0] + ahead·s[1] + before·D[0] + after·D[1]."""
    return np.stack([before, here - 2 * before + after, ahead + before - 2 * after, after])


class RsmGrid:
    """Image points at evenly spaced ground points, and separable interpolation between them.

    `image_points` is nx × ny × nz × 2. Its element [i, j, k] is the (row, column), in pixels, of
    the ground point `origin + (i, j, k) * step`, or NaN if that is unknown. Ground points may be in
    any units, so long as they are those of `origin` and `step`.

    Each axis is treated by itself. With n nodes, and position u in steps from the first node:

    - order 2 uses the three nearest nodes for 0.5 <= u <= n - 1.5;
    - order 3 uses two nodes on either side for 1 <= u <= n - 2, if n >= 4;
    - elsewhere, beyond the grid too, the axis is linear through its two nearest nodes.

    So a polynomial of degree `order` in each coordinate is reproduced exactly where no axis falls
    back to linear, and a tri-linear one everywhere. Next to an unknown node the result is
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
        self._runs: dict[int, Floats] = {}  # `_runs_along_z` for each order used so far

    def ground_to_image(self, points: ArrayLike, order: int = 3) -> Floats:
        """Interpolates the N × 2 (row, column) of N × 3 ground points."""
        return self._evaluate(self._values, points, order, (2,))

    def partials(self, points: ArrayLike, order: int = 3) -> Floats:
        """Returns ∂(row, column)/∂(x, y, z) at N × 3 ground points, as N × 2 × 3."""
        return self._evaluate(self._derivatives, points, order, (2, 3))

    def image_to_ground(self, pixels: ArrayLike, height: ArrayLike, order: int = 3) -> Floats:
        """Finds the N × 3 points at z = `height` that map to N × 2 `pixels`; NaN if none does."""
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
        """Runs `interpolate` over the points in chunks. `shape` is that of one point's result.

        A blank node makes NaN of every stencil that holds it, so those points are tried again at
        order 1, which needs only the corners of their own cell.
        """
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
        """Returns each axis's stencil, and the image points at each ground point's nodes.

        With w = order + 1, those are N × w² × 2w. The second axis runs over the stencil's (x, y)
        nodes. The last holds the rows at its w heights, and then the columns.
        """
        width = order + 1
        if order not in self._runs:
            self._runs[order] = _runs_along_z(self.image_points, order)
        runs = self._runs[order]
        x, y, z = stencils = [
            Stencil((points[:, axis] - self.origin[axis]) / self.step[axis], count, order)
            for axis, count in enumerate(self.image_points.shape[:3])
        ]
        _, ny, nz, _ = runs.shape
        # The padding shifts indices by one, so a base node's index is that of its stencil's start.
        corner = (x.node * ny + y.node) * nz + z.node
        offsets = (np.arange(width)[:, None] * ny + np.arange(width)).ravel() * nz
        flat = runs.reshape(-1, 2 * width)
        return stencils, flat.take(corner[:, None] + offsets, axis=0, mode="clip")

    def _values(self, points: Floats, order: int) -> Floats:
        stencils, nodes = self._gather(points, order)
        return _weighted_sum(nodes, *(stencil.weights() for stencil in stencils))

    def _derivatives(self, points: Floats, order: int) -> Floats:
        """Returns N × 2 × 3 partials. Dividing by `step` turns them from per step to per unit."""
        stencils, nodes = self._gather(points, order)
        x, y, z = (stencil.weights() for stencil in stencils)
        dx, dy, dz = (stencil.derivatives() for stencil in stencils)
        sums = [_weighted_sum(nodes, *weights) for weights in [(dx, y, z), (x, dy, z), (x, y, dz)]]
        return np.stack(sums, axis=-1) / self.step

    @cached_property
    def _first_guess(self) -> Floats:
        """The (x, y) from which `_invert` starts: the centre of a cell amid the known nodes.

        The middle of the whole grid would not do, since it may be blank.
        """
        known = np.isfinite(self.image_points).all(axis=-1)
        known_cells = sliding_window_view(known, (2, 2, 2)).all(axis=(3, 4, 5)).sum(axis=2)
        cells = np.argwhere(known_cells == known_cells.max())
        middle = cells[np.abs(cells - cells.mean(axis=0)).sum(axis=1).argmin()]
        return np.asarray(self.origin[:2] + (middle + 0.5) * self.step[:2])

    def _invert(self, pixels: Floats, heights: Floats, order: int) -> Floats:
        """Solves for x and y by Newton's method, and returns N × 3 ground points.

        Each move is J⁻¹·residual, where J = [[a, b], [c, d]] is ∂(row, column)/∂(x, y). A move that
        does not reduce the error, or that lands on a blank, is halved and tried again.
        """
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
            row, column = residual[improved].T / (a * d - b * c)  # Cramer's rule, completed below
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
    """Returns `values` as floats, after checking that their last axis has `length` coordinates."""
    array = np.asarray(values, float)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must be N × {length}, not {array.shape}")
    return array


def _runs_along_z(image_points: Floats, order: int) -> Floats:
    """Lays the grid out so that one copy fetches a stencil's whole run of nodes along z.

    The result is x × y × first z × (the run's rows, then its columns). Above order 1, each axis is
    first padded by a node at both ends, so that a stencil at the boundary stays inside the array.

    That costs `order + 1` times the grid's memory. Whole stencils would cost the cube of that.
    """
    known = np.isfinite(image_points).all(axis=-1, keepdims=True)
    nodes = np.where(known, image_points, np.nan)
    if order > 1:
        # Only weights of zero ever fall on the padding.
        nodes = np.pad(nodes, [(1, 1)] * 3 + [(0, 0)], mode="edge")
    runs = np.ascontiguousarray(sliding_window_view(nodes, order + 1, axis=2))
    return runs.reshape(*runs.shape[:3], -1)


def _weighted_sum(nodes: Floats, x: Floats, y: Floats, z: Floats) -> Floats:
    """Sums the nodes from `_gather` under each axis's w × N weights, and returns N × 2."""
    width, count = z.shape
    across = (x[:, None] * y).reshape(width * width, count).T
    # First within each z plane, and then along z, as in Figures.
    in_planes = (across[:, None] @ nodes).reshape(count, 2, width)
    return np.asarray(np.einsum("nck,kn->nc", in_planes, z))
