"""Lagrange weights along one axis of a grid: centred where that fits, linear elsewhere.

Each rule is written as the linear weights plus multiples of second differences, so the boundary
needs no branch: there the multiples are zero.
"""

import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry.sensor import Floats

# In steps. Rounding must not push a point on a stencil's very edge into the linear zone.
_EDGE = 1e-9


class Stencil:
    """The `order + 1` nodes and their weights for each position, counted in steps from node 0."""

    def __init__(self, positions: Floats, count: int, order: int) -> None:
        reach = (order - 1) / 2
        self._order = order
        self._centred = (np.abs(positions - (count - 1) / 2) <= (count - 1) / 2 - reach + _EDGE) & (
            count > order
        )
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
