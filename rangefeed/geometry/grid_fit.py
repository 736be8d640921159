"""Fits an RSM grid to any sensor model, to a stated tolerance.

A grid's nodes are simply the sensor's own image points, so fitting means choosing how many to have
along each axis. Starting from a coarse grid, each round does this:

1. Project the nodes through the sensor. Extrapolate to those just beyond what it sees.
2. Probe: compare the grid with the sensor at random ground points. Stop if that is good enough.
3. Find each axis's part of the error, by probes that lie on nodes along the other two axes.
4. Refine the axes that err too much. Lagrange interpolation's error goes as step ** (order + 1).

Probes are N × 3, in steps from the box's low corner. `known` is nx × ny × nz, and true at the nodes
that the sensor sees. The grid starts one step outside the box, so a probe at u is at node u + 1.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from rangefeed.geometry.ground_systems import GroundSystem, LocalFrame
from rangefeed.geometry.rsm_grid import RsmGrid
from rangefeed.geometry.rsm_sensor import RsmSensor
from rangefeed.geometry.sensor import Floats, SensorModel

_FIRST_CELLS = (4, 4, 1)  # along x, y and z
_MARGIN_NODES = 3  # an axis has one node more than cells, and one beyond each end of the box
# Each pass extrapolates at least one node further. An edge that slants across all three axes can
# leave a stencil's far corner this many nodes out.
_EXTRAPOLATION_PASSES = 8
_PROBES = 2048
_EDGE_PROBES = 2**18
# Probes can miss the worst point, so refining goes on to this share of the tolerance.
_TARGET_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class GridFit:
    """A fitted grid, and how closely it follows the sensor."""

    grid: RsmGrid  # in the frame's coordinates
    sensor: RsmSensor  # the same grid on ECEF, NaN outside the box
    error_px: float  # the largest found by a probe; infinite if a visible point was left blank


def fit_grid(
    sensor: SensorModel,
    low: ArrayLike,
    high: ArrayLike,
    frame: GroundSystem | None = None,
    *,
    tolerance_px: float = 0.01,
    order: int = 3,
    max_nodes: int = 250_000,
) -> GridFit:
    """Fits a grid over the box from `low` to `high`, which are (x, y, z) in `frame` or else ECEF.

    The grid reaches a node beyond the box, so that every stencil inside is centred. If `max_nodes`
    stops the refining, `error_px` may exceed the tolerance.
    """
    corner, far = np.asarray(low, float), np.asarray(high, float)
    size = far - corner
    if size.shape != (3,) or not (np.isfinite(size) & (size > 0)).all():
        raise ValueError("high must exceed low in each of three coordinates")
    cells = np.array(_FIRST_CELLS)
    if not tolerance_px > 0 or max_nodes < _node_count(cells):
        raise ValueError(f"tolerance_px must be positive, max_nodes at least {_node_count(cells)}")
    system = frame or LocalFrame()

    def project(local: Floats) -> Floats:
        pixels = sensor.ground_to_image(system.to_ecef(local.reshape(-1, 3)))
        return pixels.reshape(*local.shape[:-1], 2)

    def error_at(grid: RsmGrid, local: Floats) -> float:
        true = project(local)
        errors = np.hypot(*(grid.ground_to_image(local, order) - true).T)[~np.isnan(true[:, 0])]
        return float(np.where(np.isnan(errors), np.inf, errors).max(initial=0.0))

    random = np.random.default_rng(0)  # seeded, so that a fit can be repeated
    while True:
        step = size / cells
        nodes = np.moveaxis(np.indices(tuple(cells + _MARGIN_NODES)), 0, -1) - 1
        image_points = project(corner + nodes * step)
        grid = RsmGrid(corner - step, step, _extrapolated(image_points))
        probes = random.random((max(_PROBES, 2 * cells.prod()), 3)) * cells
        error = error_at(grid, corner + probes * step)
        known = ~np.isnan(image_points[..., 0])
        if not known.any() and not error:
            raise ValueError("the sensor sees nothing of the box")
        lines = [_on_node_lines(probes[:_PROBES], known, axis) for axis in range(3)]
        by_axis = np.array([error_at(grid, corner + line * step) for line in lines])
        error = max(error, float(by_axis.max()))
        if error <= _TARGET_SHARE * tolerance_px:
            error = max(error, error_at(grid, corner + _at_visibility_edge(known, random) * step))
        if error <= _TARGET_SHARE * tolerance_px:
            break
        finer = _refined(cells, by_axis, error / (_TARGET_SHARE * tolerance_px), order, max_nodes)
        if (finer == cells).all():
            break
        cells = finer
    return GridFit(grid, RsmSensor(system, corner, far, [(grid, order)]), error)


def _node_count(cells: NDArray[np.int64]) -> int:
    return int((cells + _MARGIN_NODES).prod())


def _on_node_lines(probes: Floats, known: NDArray[np.bool_], axis: int) -> Floats:
    """Moves probes onto the nearest lines of nodes along `axis`, where no other axis adds error.

    A probe is dropped unless all four nodes of its stencil on that line are known.
    """
    along = np.arange(3) == axis
    moved = np.where(along, probes, probes.round())
    whole = np.asarray(sliding_window_view(known, 4, axis=axis).all(axis=-1))
    return np.asarray(moved[whole[tuple((moved.astype(np.intp) + ~along).T)]])


def _at_visibility_edge(known: NDArray[np.bool_], random: np.random.Generator) -> Floats:
    """Returns probes in the cells that the sensor sees only in part, where the error is worst."""
    corners = sliding_window_view(known[1:-1, 1:-1, 1:-1], (2, 2, 2)).sum(axis=(3, 4, 5))
    cells = np.argwhere((corners > 0) & (corners < 8))
    count = min(_EDGE_PROBES, 256 * len(cells))
    return np.asarray(np.resize(cells, (count, 3)) + random.random((count, 3)))


def _refined(
    cells: NDArray[np.int64], by_axis: Floats, excess: float, order: int, max_nodes: int
) -> NDArray[np.int64]:
    """Returns the next round's cell counts, which are unchanged if `max_nodes` allows no more.

    `by_axis` is each axis's own error, and `excess` the whole error as a multiple of the target.
    Each axis is allowed a third of the target, and one that is over it grows by 1.2 to 3 times. If
    the error is infinite, or no single axis shows any, all three double.
    """
    growth = np.full(3, 2.0)
    if np.isfinite(excess) and by_axis.any():
        growth = (3 * excess * by_axis / by_axis.sum()) ** (1 / (order + 1))
        growth = np.where(growth > 1, np.clip(growth, 1.2, 3), 1)
    finer = np.ceil(cells * growth).astype(np.int64)
    while _node_count(finer) > max_nodes:
        finer = cells + (finer - cells) * 3 // 4
    return np.asarray(finer)


def _extrapolated(image_points: Floats) -> Floats:
    """Fills the blank nodes just past the edge of what the sensor sees.

    Without them, visible points near the edge would have incomplete stencils. Each is the next
    value of the cubic through the four nodes before it, along one axis and in one direction.
    """
    if not np.isnan(image_points).any():
        return image_points
    nodes = image_points.copy()
    # Extrapolating from extrapolated nodes multiplies errors. `error_gain` tracks by how much,
    # and each node keeps the value from the direction in which that is least.
    error_gain = np.where(np.isnan(nodes[..., :1]), np.inf, 0.0)
    for _, axis, direction in itertools.product(range(_EXTRAPOLATION_PASSES), range(3), (1, -1)):
        line, old = (np.moveaxis(array, axis, 0)[::direction] for array in (nodes, error_gain))
        cubic = 4 * (line[3:-1] + line[1:-3]) - 6 * line[2:-2] - line[:-4]
        new = 4 * (old[3:-1] + old[1:-3]) + 6 * old[2:-2] + old[:-4] + 1
        np.copyto(line[4:], cubic, where=new < old[4:])
        np.minimum(old[4:], new, out=old[4:])
    return nodes
