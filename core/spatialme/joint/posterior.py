"""The Gaussian model that expectation propagation's sites make, where each place is one cell."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.joint.blocks import invert, places_first, places_last, product, times
from spatialme.joint.covariance import Covariance, Solved
from spatialme.joint.likelihood import without_outcome_nugget
from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array
from spatialme.spatial.structure import JointStructure


@dataclass(frozen=True)
class Sites:
    """Each cell's site is exp(gradient' d - d' precision d / 2), for d = v - centre. It need not be proper."""

    centre: Array
    gradient: Array
    precision: Array

    def towards(self, other: "Sites", share: float) -> "Sites":
        if share == 1:
            return other
        gradient = self.gradient - times(self.precision, other.centre - self.centre)
        precision = self.precision + share * (other.precision - self.precision)
        return Sites(other.centre, gradient + share * (other.gradient - gradient), precision)


@dataclass(frozen=True)
class Absorbed:
    """A nugget N, seen with the precision P, is integrated out. What is left of the vector is `seen` with P `kept`.

    Given that rest, the vector has the `covariance` (N^-1 + P)^-1, and a mean that moves by `kept` = (I + N P)^-1.
    """

    covariance: Array
    kept: Array
    seen: Array
    # Of I + N P, summed over the blocks.
    log_determinant: float

    @classmethod
    def of(cls, nugget: Array, precision: Array) -> "Absorbed":
        """Work with a root of N, whose inverse keeps its digits where N is all but singular."""
        root = np.linalg.cholesky(nugget).astype(float)
        lower, inverse_root = places_last(root), places_last(np.linalg.inv(root).astype(float))
        whitened = product(lower.swapaxes(0, 1), product(precision, lower))
        inverse, log_determinants = invert(np.eye(len(lower))[..., None] + whitened)
        left = product(lower, inverse)
        kept = product(left, inverse_root)
        seen = product(precision, kept)
        covariance = product(left, lower.swapaxes(0, 1))
        return cls(covariance, kept, (seen + seen.swapaxes(0, 1)) / 2, float(log_determinants.sum()))

    def with_rest(self, rest: Array) -> Array:
        """Return the vector's covariance, given the covariance of the `rest` of it."""
        return self.covariance + product(product(self.kept, rest), self.kept.swapaxes(0, 1))


class SeenPlaces:
    """These are the places' vectors, each seen with a `precision` (m, m, places). Their prior covariance is K."""

    def __init__(self, structure: JointStructure, quantities: Quantities, precision: Array) -> None:
        self._precision = precision
        self._nugget = Absorbed.of(quantities.nugget, precision)
        self.seen = places_first(self._nugget.seen)
        mixed = quantities.mixing.T @ self.seen @ quantities.mixing
        coupling = structure.couple_sites(quantities.thetas, quantities.variances, mixed)
        self.prior = Covariance(structure, quantities, coupling)
        self.log_determinant = coupling.log_determinant + self._nugget.log_determinant

    def covariances(self) -> Array:
        return self._nugget.with_rest(places_last(self.prior.spatial_posterior))

    def solve(self, centres: Array, gradients: Array) -> Solved:
        """Return u = g + M (centre - K g), for columns (m, places, k) of the sites' centres and gradients g."""
        return Solved(self.prior, gradients + self.prior.solve(centres - Solved(self.prior, gradients).effects))

    @cached_property
    def _stiff_inverse(self) -> Array:
        """This is P^-1 along the directions in which the precision P is large, and about zero where it is small."""
        precision = places_first(self._precision)
        return np.linalg.solve(precision @ precision + np.eye(len(self._precision)), precision).astype(float)

    def respond(self, gradients: Array) -> tuple[Array, Array]:
        """Return u and the posterior mean K u, for columns of the sites' gradients at zero.

        Those can be huge. So the sites are first centred near their peaks, and the mean is corrected at the end.
        """
        precision = places_first(self._precision)
        centres = _each_times(self._stiff_inverse, gradients)
        solved = self.solve(centres, gradients - _each_times(precision, centres))
        unexplained = gradients - solved.by_place - _each_times(precision, solved.effects)
        return solved.by_place, solved.effects + _each_times(self._stiff_inverse, unexplained)


def _each_times(blocks: Array, columns: Array) -> Array:
    return np.ascontiguousarray((blocks @ columns.swapaxes(0, 1)).swapaxes(0, 1))


class Posterior(ABC):
    """For the prior covariance K of the cells' vectors, their posterior means lie `effects` = K `u` from the prior's.

    Vectors are (m, cells). `log_determinant` is that of I + K times the sites' precision.
    """

    u: Array
    effects: Array
    covariances: Array
    log_determinant: float

    @abstractmethod
    def derivatives(self) -> Quantities:
        """Return the log-likelihood's derivatives in the quantities that make K."""

    @abstractmethod
    def nugget_effects(self) -> Array:
        """Return the mean of the outcome's nugget e in each cell. In a panel, e is the changing part alone."""

    @abstractmethod
    def change_without_nugget(self) -> Array:
        """Return what the covariances (cells, m, m) gain if e is left out of the vector."""


class PlacePosterior(Posterior):
    """The `sites` are centred on their distances from the prior mean."""

    def __init__(self, structure: JointStructure, quantities: Quantities, sites: Sites) -> None:
        self._places = SeenPlaces(structure, quantities, sites.precision)
        self._solved = self._places.solve(sites.centre[..., None], sites.gradient[..., None])
        self._nugget = quantities.nugget
        self.u = self._solved.by_place[..., 0]
        self.effects = self._solved.effects[..., 0]
        self.covariances = self._places.covariances()
        self.log_determinant = self._places.log_determinant

    def derivatives(self) -> Quantities:
        return self._places.prior.derivatives(self._solved)

    def nugget_effects(self) -> Array:
        return np.asarray(self._nugget[:, 0, 0] * self.u[0])

    def change_without_nugget(self) -> Array:
        prior, seen = self._places.prior, self._places.seen
        return prior.posterior(seen, without_outcome_nugget(self._nugget)) - prior.posterior(seen, self._nugget)
