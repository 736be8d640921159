"""Map coordinates for a frame's points, within a millimetre of PROJ's and much sooner.

Over a frame's box a projection is nearly a cubic. One is fitted to PROJ at 64 points, and tried at
125 others. Where it fails, as across the antimeridian, the points are split, and last go to PROJ.
"""

import itertools

import numpy as np

from rangefeed.compiled import kernel
from rangefeed.files.export.map_grid import MapGrid
from rangefeed.geometry.ground_systems import LocalFrame
from rangefeed.geometry.sensor import Floats, Image

_TOLERANCE_M = 0.0003  # at the trial points, which leaves room for what lies between them
_FEWEST_POINTS = 2048  # for fewer, a fit saves little
# In the order in which `_cubic` nests them.
_POWERS = np.array([p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3])
_NODES = np.array(list(itertools.product(np.cos(np.pi * (np.arange(4) + 0.5) / 4), repeat=3)))
# With the corners and the middle, where a Chebyshev fit errs most.
_TRIALS = np.array(list(itertools.product(np.cos(np.pi * np.arange(5) / 4), repeat=3)))
_NODE_TERMS, _TRIAL_TERMS = (np.prod(at[:, None] ** _POWERS, axis=-1) for at in (_NODES, _TRIALS))
_SOLVER = np.linalg.pinv(_NODE_TERMS)


def project(local: Image, frame: LocalFrame, grid: MapGrid) -> Floats:
    """3 × N finite points in `frame` to 3 × N on the map; not finite where it has no place."""
    count = local.shape[1]
    if count < _FEWEST_POINTS:
        return grid.project(frame.to_ecef(local.T.astype(np.float64)))
    low, high = local.min(axis=1).astype(np.float64), local.max(axis=1)
    middle, reach = (low + high) / 2, np.maximum((high - low) / 2, 1.0)
    exact = grid.project(frame.to_ecef(middle + reach * np.vstack([_NODES, _TRIALS])))
    if np.isfinite(exact).all():
        weights = exact[:, : len(_NODES)] @ _SOLVER.T
        errors = weights @ _TRIAL_TERMS.T - exact[:, len(_NODES) :]
        if (np.abs(errors).max(axis=1) * grid.metres_per_unit).max() < _TOLERANCE_M:
            projected = np.empty((3, count))
            x, y, z = map(np.ascontiguousarray, local)
            for axis in range(3):
                _cubic(x, y, z, middle, reach, weights[axis], projected[axis])
            return projected
    return np.hstack([project(half, frame, grid) for half in np.array_split(local, 2, axis=1)])


@kernel
def _cubic(
    xs: Image, ys: Image, zs: Image, middle: Floats, reach: Floats, w: Floats, out: Floats
) -> None:
    x0, y0, z0 = middle
    per_x, per_y, per_z = 1 / reach
    for i in range(min(len(xs), len(ys), len(zs), len(out))):
        x, y, z = (xs[i] - x0) * per_x, (ys[i] - y0) * per_y, (zs[i] - z0) * per_z
        constant = w[0] + z * (w[1] + z * (w[2] + z * w[3]))
        constant += y * (w[4] + z * (w[5] + z * w[6]) + y * (w[7] + z * w[8] + y * w[9]))
        linear = w[10] + z * (w[11] + z * w[12]) + y * (w[13] + z * w[14] + y * w[15])
        out[i] = constant + x * (linear + x * (w[16] + z * w[17] + y * w[18] + x * w[19]))
