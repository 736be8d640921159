"""From covariances between tags to the 6 × 6 covariance of a pose."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rangefeed.codecs.st1010 import Covariance
from rangefeed.geometry.sensor import Floats


@dataclass(frozen=True, slots=True, eq=False)
class Term:
    """One source of error, and what a unit of it does to the pose."""

    name: str
    tags: tuple[int, ...]  # any of these may stand for it
    effect: Floats  # the position's shift, then the rotation vector, in ECEF


def shift(name: str, tags: tuple[int, ...], by: Floats) -> Term:
    return Term(name, tags, np.concatenate([by, np.zeros(3)]))


def turn(name: str, tags: tuple[int, ...], about: Floats, lever: Floats | None = None) -> Term:
    """`lever` leads from the centre of rotation to the camera."""
    moved = np.zeros(3) if lever is None else np.cross(about, lever)
    return Term(name, tags, np.concatenate([moved, about]))


def euler_axes(parent: Floats, heading: float, child: Floats) -> Floats:
    """Rows: the ECEF axes of the heading, pitch and roll that turn `parent` into `child`."""
    angle = math.radians(heading)
    return np.array([parent[:, 2], parent @ (-math.sin(angle), math.cos(angle), 0), child[:, 0]])


class Errors(NamedTuple):
    covariance: Floats | None = None
    known: tuple[str, ...] = ()  # the names of its terms
    unbounded: tuple[str, ...] = ()  # terms that are over the most that their sigma can state


def combine(terms: Sequence[Term], packs: Iterable[Covariance]) -> Errors:
    """Each term comes from the first pack to have it, even if that says it is not measured."""
    by_tag = {tag: term for term in terms for tag in term.tags}
    covariance = np.zeros((6, 6))
    sigmas: dict[str, float] = {}
    for pack in packs:
        members, effects = [], []
        for index, tag in enumerate(pack.tags):
            if (term := by_tag.get(tag)) and term.name not in sigmas:
                sigmas[term.name] = pack.sigmas[index]
                if math.isfinite(pack.sigmas[index]):
                    members.append(index)
                    effects.append(term.effect)
        if members:
            partials = np.transpose(effects)
            covariance += partials @ pack.matrix[np.ix_(members, members)] @ partials.T
    known = tuple(t.name for t in terms if math.isfinite(sigmas.get(t.name, math.nan)))
    unbounded = tuple(name for name, sigma in sigmas.items() if sigma == math.inf)
    return Errors(covariance if known else None, known, unbounded)
