"""Times the line scanner and the RSM grid against each other, projecting 512 × 512 points.

Run it from the repository's root: python -m benchmarks.sensor_models
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.ndimage import map_coordinates

from rangefeed.geometry import RsmGrid
from rangefeed.geometry.grid_fit import fit_grid
from rangefeed.geometry.line_scanner import LineScanner
from rangefeed.geometry.sensor import Floats
from tests.support.scanners import MOMS_TILT, SITE, airborne, moms

SIDE = 512
ROUNDS = 5
PAPER_POINTS_A_SECOND = 50  # the real-time rate that the MOMS-02 paper aims at


def fastest(*jobs: Callable[[], object]) -> list[float]:
    """Returns each job's best time. They take turns, so that other load slows them alike."""
    seconds = np.empty((ROUNDS, len(jobs)))
    for index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jobs[index[1]]()
        seconds[index] = time.perf_counter() - start
    return seconds.min(axis=0).tolist()


def clouds(box: Floats) -> dict[str, Floats]:
    x, y = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
    hills = np.stack([x, y, np.sin(5 * x) * np.cos(3 * y)], axis=-1).reshape(-1, 3)
    scattered = np.random.default_rng(0).uniform(-1, 1, hills.shape)
    return {"coherent": hills * box, "random": scattered * box}


def with_scipy(grid: RsmGrid, local: Floats) -> Callable[[], object]:
    """Returns a job that interpolates the grid with SciPy. Its input is prepared here, untimed."""
    positions = np.ascontiguousarray(((local - grid.origin) / grid.step).T)
    planes = np.ascontiguousarray(np.moveaxis(grid.image_points, -1, 0))
    return lambda: [map_coordinates(plane, positions, order=3) for plane in planes]


def fit_and_map(scanner: LineScanner, box: Floats, points: Floats, order: int) -> Floats:
    return fit_grid(scanner, -box, box, SITE, order=order).sensor.ground_to_image(points)


def compare(name: str, scanner: LineScanner, box: Floats) -> None:
    grid = fit_grid(scanner, -box, box, SITE).grid
    for kind, local in clouds(box).items():
        points = SITE.to_ecef(local)
        iterated, cubic, scipy, refit_cubic, refit_quadratic = fastest(
            partial(scanner.ground_to_image, points),
            partial(grid.ground_to_image, local, 3),
            with_scipy(grid, local),
            partial(fit_and_map, scanner, box, points, 3),
            partial(fit_and_map, scanner, box, points, 2),
        )
        misses = grid.ground_to_image(local) - scanner.ground_to_image(points)
        rate = len(points) / iterated / PAPER_POINTS_A_SECOND
        print(f"{name}, {kind} points, {' × '.join(map(str, grid.image_points.shape[:3]))} nodes")
        print(f"  line scanner           {iterated * 1e3:6.1f} ms, {rate:,.0f} × the paper's rate")
        print(f"  tri-cubic grid         {cubic * 1e3:6.1f} ms, within {abs(misses).max():.4f} px")
        print(f"  grid / map_coordinates {cubic / scipy:6.2f}")
        print(f"  grid / line scanner    {cubic / iterated:6.2f}")
        print(f"  the same, with the fit {refit_cubic / iterated:6.2f} tri-cubic", end="")
        print(f", {refit_quadratic / iterated:.2f} tri-quadratic")


def main() -> None:
    compare("UAV", airborne(), np.array([150.0, 150, 20]))
    compare("MOMS-02", moms(MOMS_TILT), np.array([25e3, 25e3, 1500]))


if __name__ == "__main__":
    main()
