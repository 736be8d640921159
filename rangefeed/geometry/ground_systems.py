"""The ground coordinate systems in which an RSM grid may be laid out.

RSMIDA names one with a letter: R is a `LocalFrame`, and G and H are `Geodetic`. Each converts
... × 3 points between ECEF metres and its own (x, y, z), and gives the partial derivatives of
that conversion, which the chain rule needs to express a grid's partials in ECEF.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from rangefeed.geometry import geodesy
from rangefeed.geometry.sensor import Floats


@dataclass(frozen=True, slots=True)
class LocalFrame:
    """A Cartesian frame in metres about an origin. By default it is ECEF itself."""

    origin: Floats = field(default_factory=lambda: np.zeros(3))  # in ECEF
    rotation: Floats = field(default_factory=lambda: np.eye(3))  # local axes to ECEF

    @classmethod
    def east_north_up(cls, latitude: float, longitude: float, height: float) -> "LocalFrame":
        origin = geodesy.to_ecef(latitude, longitude, height)
        return cls(origin, geodesy.enu_to_ecef(latitude, longitude))

    def from_ecef(self, points: Floats) -> Floats:
        # A matrix product would wake BLAS's threads, which then spin on every core.
        offsets = np.subtract(points.reshape(-1, 3).T, self.origin[:, None], order="C")
        return np.asarray(np.einsum("ji,jn->in", self.rotation, offsets)).T.reshape(points.shape)

    def to_ecef(self, local: Floats) -> Floats:
        return np.asarray(np.einsum("ij,...j->...i", self.rotation, local) + self.origin)

    def partials(self, points: Floats) -> Floats:
        """Returns ∂(x, y, z)/∂ECEF at N × 3 ECEF points, as N × 3 × 3."""
        return np.broadcast_to(self.rotation.T, (*points.shape, 3))


@dataclass(frozen=True, slots=True)
class Geodetic:
    """The system with x longitude and y latitude, in radians, and z metres above the ellipsoid."""

    lowest_longitude: float = -math.pi  # 0 for a scene across the antimeridian

    def from_ecef(self, points: Floats) -> Floats:
        latitude, longitude, height = np.moveaxis(geodesy.to_geodetic(points), -1, 0)
        x = (np.radians(longitude) - self.lowest_longitude) % math.tau + self.lowest_longitude
        return np.stack([x, np.radians(latitude), height], axis=-1)

    def to_ecef(self, local: Floats) -> Floats:
        x, y, height = np.moveaxis(local, -1, 0)
        return geodesy.to_ecef(np.degrees(y), np.degrees(x), height)

    def partials(self, points: Floats) -> Floats:
        """Returns ∂(x, y, z)/∂ECEF at N × 3 ECEF points, as N × 3 × 3."""
        local = self.from_ecef(points)
        # Central differences give the tangents ∂ECEF/∂x, ∂ECEF/∂y and ∂ECEF/∂z. They are
        # orthogonal, so dividing each by its squared length inverts the matrix.
        differences = [
            (self.to_ecef(local + step) - self.to_ecef(local - step)) / (2 * step.sum())
            for step in np.diag([1e-5, 1e-5, 100.0])
        ]
        tangents = np.stack(differences, axis=-2)
        return np.asarray(tangents / (tangents**2).sum(axis=-1, keepdims=True))


GroundSystem = LocalFrame | Geodetic
