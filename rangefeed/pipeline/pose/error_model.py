"""From covariances between tags to the 6 × 6 covariance of a pose."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rangefeed.codecs.st1010 import Covariance
from rangefeed.geometry.sensor import Floats

# Sources of error, each with its name and the tags that may stand for it.
Terms = tuple[tuple[str, tuple[int, ...]], ...]


def euler_axes(parent: Floats, heading: float, child: Floats) -> list[list[float]]:
    """Rows: the ECEF axes of the heading, pitch and roll that turn `parent` into `child`."""
    sine, cosine = math.sin(math.radians(heading)), math.cos(math.radians(heading))
    (a, b, c), (d, e, f), (g, h, i) = parent.tolist()
    across = [b * cosine - a * sine, e * cosine - d * sine, h * cosine - g * sine]
    return [[c, f, i], across, child[:, 0].tolist()]


class Errors(NamedTuple):
    covariance: Floats | None = None
    known: tuple[str, ...] = ()  # the names of its terms
    unbounded: tuple[str, ...] = ()  # terms that are over the most that their sigma can state


def combine(terms: Terms, effects: Floats, packs: Sequence[Covariance]) -> Errors:
    """A row of `effects` is what a unit of its term does: a shift, then a rotation, in ECEF."""
    between, known, unbounded = _between_terms(terms, tuple(packs))
    return Errors(effects.T @ between @ effects if known else None, known, unbounded)


@lru_cache(maxsize=256)  # sigmas change far less often than the pose
def _between_terms(
    terms: Terms, packs: tuple[Covariance, ...]
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """Each term comes from the first pack to have it, even if that says it is not measured."""
    by_tag = {tag: number for number, (_, tags) in enumerate(terms) for tag in tags}
    between = np.zeros((len(terms), len(terms)))
    sigmas: dict[int, float] = {}
    for pack in packs:
        members, numbers = [], []
        for index, tag in enumerate(pack.tags):
            if (number := by_tag.get(tag)) is not None and number not in sigmas:
                sigmas[number] = pack.sigmas[index]
                if math.isfinite(pack.sigmas[index]):
                    members.append(index)
                    numbers.append(number)
        between[np.ix_(numbers, numbers)] = pack.matrix[np.ix_(members, members)]
    known = tuple(terms[number][0] for number in sorted(sigmas) if math.isfinite(sigmas[number]))
    unbounded = tuple(terms[number][0] for number, sigma in sigmas.items() if sigma == math.inf)
    return between, known, unbounded
