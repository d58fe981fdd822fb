"""The solver for many points: Vecchia's approximation of the fields themselves, in order from coarse to fine.

The observations' noise is added exactly. So the approximation holds however noisy they are, and wherever they are
missing or repeated, and the sites for counts have one fixed prior (Zilber & Katzfuss 2021). Time and memory grow
in proportion to the locations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatialme.numerics import Array, Indices
from spatialme.spatial.conditionals import conditionals
from spatialme.spatial.dense import Dense
from spatialme.spatial.incomplete_cholesky import Pattern
from spatialme.spatial.kernels import Kernel, PointStructure
from spatialme.spatial.latent_coupling import LatentCoupling
from spatialme.spatial.latent_precision import Precision
from spatialme.spatial.ordering import by_neighbourhood, coarse_to_fine, predecessors
from spatialme.spatial.sparse_factor import SparseStructure
from spatialme.spatial.structure import Coupling, JointStructure, Structure
from spatialme.spatial.vecchia import CHEAP_NEIGHBOURS, NEIGHBOURS, Vecchia

# Points closer than this share of the map's diameter are one location.
_RESOLUTION = 1e-8
# Near neighbours predict a smooth field almost exactly, and without some noise its precision would be mere rounding.
_SMOOTH_JITTER = 1e-6
# A search by finite differences comes back to this many thetas in turn.
_KEPT_THETAS = 3
# A part of the map with no more places than this is quicker to solve exactly.
_SMALL_PART = 400
# From this many places, a cheap approximation costs a small part of the exact solver.
_WORTH_A_PARTNER = 160


@dataclass(frozen=True, eq=False)
class _Locations:
    """A map's distinct locations, each after the nearest predecessors that are its `sets`.

    `place` is a place at each location, and `of_place` is each place's location.
    """

    place: Indices
    of_place: Indices
    sets: Indices

    @classmethod
    def of(cls, points: Array, resolution: float, neighbours: int) -> "_Locations":
        ordered = coarse_to_fine(points, resolution)
        sets = predecessors(points[ordered], np.arange(len(ordered)), neighbours)
        order = by_neighbourhood(points[ordered], sets)
        place, renumbered = ordered[order], np.append(np.argsort(order), -1)
        return cls(place, KDTree(points[place]).query(points)[1], renumbered[sets[order]])


class Latent(PointStructure, SparseStructure):
    solver = "vecchia"

    def __init__(
        self, points: Array, kernel: Kernel, whole: PointStructure | None = None, neighbours: int = NEIGHBOURS
    ) -> None:
        super().__init__(points, kernel, whole)
        self._neighbours = neighbours
        self._precisions: dict[float, Precision] = {}

    @cached_property
    def _locations(self) -> _Locations:
        return _Locations.of(self.points, _RESOLUTION * self.diameter, self._neighbours)

    @cached_property
    def _sets(self) -> Indices:
        nearest = self._locations.sets[:, : self._neighbours]
        return np.column_stack([nearest, np.arange(len(nearest))])

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(np.ascontiguousarray(self._sets[:, :-1]))

    def precision(self, theta: float, with_slopes: bool = True) -> Precision:
        known = self._precisions.pop(theta, None)
        if known is None or (with_slopes and not len(known.slopes)):
            points, reach = self.points[self._locations.place], self.natural(theta)
            jitter = np.array([0.0 if self.kernel.is_rough else _SMOOTH_JITTER])
            known = Precision(
                self._pattern, *conditionals(self.kernel, points, self._sets, reach, 1.0, jitter, with_slopes)
            )
        self._precisions = dict(list(self._precisions.items())[1 - _KEPT_THETAS :]) | {theta: known}
        return known

    def link(self, thetas: Array, variances: Array, precision: Array, with_slopes: bool = False) -> LatentCoupling:
        priors = [self.precision(float(theta), with_slopes) for theta in thetas]
        return LatentCoupling(priors, self._locations.of_place, variances, precision)

    def couple(self, thetas: Array, variances: Array, roots: Array) -> Coupling:
        return self.link(thetas, variances, roots.mT @ roots, with_slopes=True)

    def couple_sites(self, thetas: Array, variances: Array, precision: Array) -> Coupling:
        return self.link(thetas, variances, precision, with_slopes=True)

    def _correlated(self, theta: float, right: Array) -> Array:
        """R right, at each location."""
        totals = np.array([np.bincount(self._locations.of_place, column) for column in right.T], dtype=float).T
        return self.precision(theta).solve(totals)

    def multiply(self, theta: float, right: Array) -> Array:
        return self._correlated(theta, right)[self._locations.of_place]

    def slope_form(self, theta: float, left: Array, right: Array) -> float:
        a = self._correlated(theta, left.reshape(self.n, -1))
        b = a if right is left else self._correlated(theta, right.reshape(self.n, -1))
        return -sum(self.precision(theta).slope_form(*pair) for pair in zip(a.T, b.T, strict=True))

    def draw(self, theta: float, noise: Array) -> Array:
        return self.precision(theta).solve(noise[self._locations.place], correlate=False)[self._locations.of_place]

    def restricted(self, seen: Indices) -> Structure:
        if len(seen) <= _SMALL_PART:
            return Dense(self.points[seen], self.kernel, self)
        return Latent(self.points[seen], self.kernel, self, self._neighbours)

    def krige(self, theta: float, variance: float, seen: Indices, noise: Array, values: Array) -> tuple[Array, Array]:
        """A smooth field's factor can break down where nothing is seen, so that is kriged from its nearest values."""
        if self.kernel.is_rough:
            return super().krige(theta, variance, seen, noise, values)
        return Vecchia(self.points, self.kernel, self, self._neighbours).krige(theta, variance, seen, noise, values)

    def cheap(self) -> Structure:
        return self._cheap if self._neighbours > CHEAP_NEIGHBOURS else self

    @cached_property
    def _cheap(self) -> Structure:
        if not self.kernel.is_rough:  # With few neighbours, a smooth field's factor may not stay positive.
            return Vecchia(self.points, self.kernel, self, CHEAP_NEIGHBOURS)
        cheap = Latent(self.points, self.kernel, self, CHEAP_NEIGHBOURS)
        cheap._locations = self._locations
        return cheap


def cheap_partner(structure: Structure) -> JointStructure | None:
    """A cheaper structure for the same fields, on which most of a search can be made."""
    if isinstance(structure, Dense) and structure.kernel.is_rough and structure.n > _WORTH_A_PARTNER:
        return Latent(structure.points, structure.kernel, structure, CHEAP_NEIGHBOURS)
    cheap = structure.cheap()
    return cheap if cheap is not structure and isinstance(cheap, JointStructure) else None
