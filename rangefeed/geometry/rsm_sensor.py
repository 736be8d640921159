"""A sensor model that maps ECEF points to an image through a set of RSM grids.

One NITF record has room for only so many nodes, so an RSM may cut the image into sections, each
with its own grid. A ground point reaches the image in four steps:

1. It is converted from ECEF to the model's ground system (`ground_systems.py`).
2. Outside the ground domain, where the model does not hold, it has no image point.
3. A quadratic polynomial gives a rough image point, which serves only to pick the section.
4. That section's grid is interpolated (`rsm_grid.py`).

`codecs/rsm.py` reads the records that hold all this. Below, `local` is N × 3 in the ground system.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry.ground_systems import GroundSystem
from rangefeed.geometry.rsm_grid import RsmGrid
from rangefeed.geometry.sensor import Floats

# The heights at which to look for a point on a ray, in turn, as shares of the domain's height.
# An oblique ray may be inside the domain at only some of them.
_RAY_HEIGHTS = (0.5, 0.25, 0.75, 0.0, 1.0)
_DOMAIN_SLACK = 1e-6  # of the domain's size, so that rounding loses no point on its very edge


def quadratic_terms(local: Floats) -> Floats:
    """Returns 1, x, y, z, xx, xy, xz, yy, yz and zz, which is RSMGIA's order, as N × 10."""
    x, y, z = local.T
    return np.stack([np.ones_like(x), x, y, z, x * x, x * y, x * z, y * y, y * z, z * z], axis=1)


@dataclass(frozen=True, slots=True)
class Sections:
    """The division of an image into equal rectangles, and the polynomial that picks one."""

    counts: tuple[int, int]  # sections down and across
    size: tuple[float, float]  # one section's rows and columns
    corner: tuple[float, float]  # the (row, column) at which the first section starts
    polynomial: Floats  # (row, column) × 10 coefficients of `quadratic_terms`

    def of_pixels(self, pixels: Floats) -> NDArray[np.intp]:
        """Returns the nearest section to each of N × 2 image points, as N × 2 indices from 0."""
        place = np.floor((pixels - self.corner) / self.size)
        return np.asarray(np.fmin(np.fmax(place, 0), np.subtract(self.counts, 1)), np.intp)

    def of_ground(self, local: Floats) -> NDArray[np.intp]:
        """Returns the section whose grid serves each ground point, as N × 2 indices from 0."""
        return self.of_pixels(quadratic_terms(local) @ self.polynomial.T)


@dataclass(frozen=True, slots=True)
class RsmSensor:
    """The `SensorModel` of an image that is described by RSM grids.

    Its domain is the box from `low` to `high` in `system`, and it gives NaN elsewhere.
    """

    system: GroundSystem
    low: Floats
    high: Floats
    grids: Sequence[tuple[RsmGrid, int]]  # each section's grid and its order, row by row
    sections: Sections | None = None  # None if one grid serves the whole image
    shape: tuple[int, int] | None = None  # the full image's rows and columns, if known

    def ground_to_image(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            local = self.system.from_ecef(np.reshape(points, (-1, 3)))
            pixels = self._by_section(RsmGrid.ground_to_image, local, (2,))
        return pixels.reshape(*np.shape(points)[:-1], 2)

    def partials(self, points: Floats) -> Floats:
        flat = np.reshape(points, (-1, 3))
        with np.errstate(all="ignore"):
            by_local = self._by_section(RsmGrid.partials, self.system.from_ecef(flat), (2, 3))
            return (by_local @ self.system.partials(flat)).reshape(*np.shape(points)[:-1], 2, 3)

    def image_to_ray(self, pixels: Floats) -> tuple[Floats, Floats]:
        """Returns the origins and unit directions of the image points' rays.

        Inverting the grid at one height gives a point on the ray, and the partials there give its
        direction. A grid does not know where the sensor was, so rays start at the top of the domain
        and point towards the Earth.
        """
        flat = np.reshape(pixels, (-1, 2))
        local = np.full((len(flat), 3), np.nan)
        with np.errstate(all="ignore"):
            for share in _RAY_HEIGHTS:
                unsolved = np.isnan(local[:, 0])
                height = self.low[2] + share * (self.high[2] - self.low[2])
                local[unsolved] = self._at_height(flat[unsolved], height)
            points = self.system.to_ecef(local)
            # Along a ray neither row nor column changes, so it is normal to both their gradients.
            directions = np.cross(*self.partials(points).swapaxes(0, 1))
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            directions *= np.where((directions * points).sum(axis=1, keepdims=True) > 0, -1, 1)
            # Go back along the ray to where it enters the domain. `climb` is z's change per metre.
            climb = (self.system.partials(points)[:, 2] * directions).sum(axis=1)
            back = (np.where(climb < 0, self.high[2], self.low[2]) - local[:, 2]) / climb
            origins = points + back[:, None] * directions
        shape = (*np.shape(pixels)[:-1], 3)
        return origins.reshape(shape), directions.reshape(shape)

    def _covers(self, local: Floats) -> NDArray[np.bool_]:
        """Whether each point is in the ground domain."""
        slack = _DOMAIN_SLACK * (self.high - self.low)
        x, y, z = ((local >= self.low - slack) & (local <= self.high + slack)).T
        return np.asarray(x & y & z)

    def _by_section(
        self, apply: Callable[[RsmGrid, Floats, int], Floats], local: Floats, shape: tuple[int, ...]
    ) -> Floats:
        """Calls a method of `RsmGrid` on each point's own grid, and returns N × `shape`."""
        if self.sections is None:  # the usual case, which needs no copy of the points
            grid, order = self.grids[0]
            result = apply(grid, local, order)
            result[~self._covers(local)] = np.nan
            return result
        result = np.full((len(local), *shape), np.nan)
        numbers = self.sections.of_ground(local) @ (self.sections.counts[1], 1)
        numbers[~self._covers(local)] = -1
        for number in np.unique(numbers[numbers >= 0]):
            grid, order = self.grids[number]
            chosen = numbers == number
            result[chosen] = apply(grid, local[chosen], order)
        return result

    def _at_height(self, pixels: Floats, height: float) -> Floats:
        """Returns the `local` points at z = `height` of N × 2 pixels; NaN outside the domain."""
        numbers = np.zeros(len(pixels), np.intp)
        if self.sections is not None:
            numbers = self.sections.of_pixels(pixels) @ (self.sections.counts[1], 1)
        local = np.full((len(pixels), 3), np.nan)
        for number in np.unique(numbers):
            grid, order = self.grids[number]
            chosen = numbers == number
            local[chosen] = grid.image_to_ground(pixels[chosen], height, order)
        local[~self._covers(local)] = np.nan
        return local
