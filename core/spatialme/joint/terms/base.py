"""What every term offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array


@dataclass(frozen=True)
class Guess:
    """Rough values from which each term takes its start.

    Each of the m fields has its `thetas`, `spatial` variance and `nuggets`. `links` (m, m) mixes the covariates.
    """

    thetas: Array
    spatial: Array
    nuggets: Array
    links: Array
    slopes: Array
    dispersion: float
    means: Array


class Term(ABC):
    """A term takes its parameters and their bounds from a `Layout` when it is made. It may have none."""

    def start(self, guess: Guess, vector: Array) -> None:  # noqa: B027  A term need not start anywhere but at zero.
        """Write this term's starting values into `vector`."""

    @abstractmethod
    def add(self, vector: Array, quantities: Quantities) -> None:
        """Add this term's part to the `quantities`."""

    @abstractmethod
    def differentiate(self, vector: Array, by: Quantities, gradient: Array) -> None:
        """Write this term's entries of the `gradient`, given the derivatives `by` each quantity."""
