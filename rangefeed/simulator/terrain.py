"""The simulated scene (rolling ground with a town and a pond), and a ray caster for it.

Local coordinates are metres east, north and up of `ORIGIN`. The ground is a sum of two sine waves.
The town is 5 × 5 blocks. One has the pond, and each of the others has a box-shaped building.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rangefeed.geometry import geodesy
from rangefeed.geometry.sensor import Floats

ORIGIN = (46.8, 7.4, 600.0)  # latitude, longitude, height above the ellipsoid
ORIGIN_ECEF = geodesy.to_ecef(*ORIGIN)
TO_ECEF = geodesy.enu_to_ecef(*ORIGIN[:2])  # the rotation from local axes

GROUND, WATER = -1, -2
_BLOCK_M = 70.0
_POND = (70.0, -70.0, 26.0)  # east, north, radius
_NEWTON_STEPS = 4

Numbers = NDArray[Any]


class Building(NamedTuple):
    """A box with upright walls, given by the local coordinates of its sides and its roof."""

    west: float
    south: float
    east: float
    north: float
    roof: float


class Hits(NamedTuple):
    """The first thing that each of N rays meets."""

    distance: Numbers  # N, in metres along the ray
    points: Numbers  # N × 3, in local coordinates
    surface: Numbers  # N: a building's index, GROUND or WATER


def to_local(ecef: Floats) -> Floats:
    return (ecef - ORIGIN_ECEF) @ TO_ECEF


def to_ecef(local: Floats) -> Floats:
    return local @ TO_ECEF.T + ORIGIN_ECEF


def ground_height(east: Numbers, north: Numbers) -> Numbers:
    return np.asarray(9 * np.sin(east / 130 + 0.5) + 7 * np.sin(north / 95))


def _town() -> list[Building]:
    """Returns the buildings. Their sizes are random, but the same on every run."""
    random, buildings = np.random.default_rng(1002), []
    for east, north in (np.indices((5, 5)).reshape(2, -1).T - 2) * _BLOCK_M:
        half_width, half_depth, height = random.uniform((9, 9, 8), (21, 21, 38)).round()
        if (east, north) != _POND[:2]:
            roof = float(ground_height(east, north).round() + height)
            sides = (east - half_width, north - half_depth, east + half_width, north + half_depth)
            buildings.append(Building(*map(float, sides), roof))  # type: ignore[call-arg]
    return buildings


BUILDINGS = _town()


def cast(origins: Floats, directions: Floats) -> Hits:
    """Finds where N × 3 rays first meet the scene. They are in local axes, with unit directions.

    The rays must point well below the horizon. Each meets the ground by Newton's method, starting
    from the plane at height zero, and is then tested against the buildings.
    """
    start, step = (np.ascontiguousarray(rays.T, np.float32) for rays in (origins, directions))
    distance = -start[2] / step[2]
    for _ in range(_NEWTON_STEPS):
        east, north, up = start + distance * step
        slope = 9 / 130 * np.cos(east / 130 + 0.5) * step[0] + 7 / 95 * np.cos(north / 95) * step[1]
        distance -= (up - ground_height(east, north)) / (step[2] - slope)
    east, north, up = start + distance * step
    in_pond = (east - _POND[0]) ** 2 + (north - _POND[1]) ** 2 < _POND[2] ** 2
    surface = np.where(in_pond, WATER, GROUND)

    # Test a building only against the rays that land near enough to have passed through it.
    # `drift` is how far a ray goes east and north for each metre that it falls.
    drift = step[:2] / -step[2]
    least, most = np.fmin.reduce(drift, axis=1, initial=0), np.fmax.reduce(drift, axis=1, initial=0)
    lowest = np.fmin.reduce(up)
    for index, building in enumerate(BUILDINGS):
        tall = building.roof - lowest
        west_of, south_of = ((building.west, building.south) + least * tall - 1).tolist()
        east_of, north_of = ((building.east, building.north) + most * tall + 1).tolist()
        near = (east > west_of) & (east < east_of) & (north > south_of) & (north < north_of)
        rays = near.nonzero()[0]
        entry = _enter_box(building, start.take(rays, axis=1), step.take(rays, axis=1))
        nearer = entry < distance[rays]
        distance[rays[nearer]], surface[rays[nearer]] = entry[nearer], index
    return Hits(distance, (start + distance * step).T, surface)


def _enter_box(building: Building, start: Numbers, step: Numbers) -> Numbers:
    """Returns the distance at which each of 3 × N rays enters a building; infinite for a miss."""
    low = np.array([[building.west], [building.south], [-1000]], np.float32)
    high = np.array([[building.east], [building.north], [building.roof]], np.float32)
    with np.errstate(divide="ignore", invalid="ignore"):
        to_low, to_high = (low - start) / step, (high - start) / step
    # The slab method: a ray is in the box while it is between the faces of all three axes.
    entry, leave = np.minimum(to_low, to_high).max(axis=0), np.maximum(to_low, to_high).min(axis=0)
    return np.where(entry <= leave, entry, np.inf)


def colours(hits: Hits) -> NDArray[np.uint8]:
    """Returns the colour at each hit, as N × (red, green, blue)."""
    east, _, up = hits.points.T
    blocks = hits.points.T[:2] / _BLOCK_M
    in_town = (np.abs(blocks) < 2.6).all(axis=0)
    street = in_town & (np.abs(blocks - blocks.round()) > 0.44).any(axis=0)
    field = (np.floor(2 * blocks[0]) * 3 + np.floor(2 * blocks[1]) * 5).astype(np.int32) & 3
    # `paint` indexes `_PALETTE`.
    paint = np.where(hits.surface == WATER, 5, np.where(street, 4, field))
    built = np.flatnonzero(hits.surface >= 0)
    index = hits.surface[built]
    west_wall, _, east_wall, _, roof = np.array(BUILDINGS).T[:, index]
    is_side = np.minimum(np.abs(east[built] - west_wall), np.abs(east[built] - east_wall)) < 0.01
    paint[built] = np.where(up[built] > roof - 0.01, 8 + index % 3, 6 + is_side)
    return _PALETTE.take(paint, axis=0)


_PALETTE = np.array(
    [
        *[(96, 128, 72), (110, 138, 78), (124, 140, 84), (88, 118, 70)],  # 0 to 3: fields
        *[(92, 92, 96), (52, 92, 132)],  # 4: street; 5: water
        *[(206, 198, 182), (150, 144, 134)],  # 6: north and south walls; 7: east and west
        *[(168, 84, 64), (120, 124, 132), (190, 150, 110)],  # 8 to 10: roofs
    ],
    np.uint8,
)
