"""What a family must say of an outcome y, given its row's `size` and linear predictor `eta`.

The size is a count's expected value or trials, or a measurement's precision. `dispersion` is the family's own
parameter, which is never negative. All arrays broadcast against each other.
"""

from abc import ABC, abstractmethod

import numpy as np

from spatialme.families.links import Link
from spatialme.numerics import Array

_STEP = 1e-4


class Distribution(ABC):
    link: Link
    # The name of the dispersion among a fit's parameters. It is None for a family that has none.
    dispersion_name: str | None = None

    @abstractmethod
    def log_constant(self, y: Array, size: Array, dispersion: float) -> Array:
        """Return the part of the log density that is free of eta."""

    @abstractmethod
    def log_kernel(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        """Return the rest of the log density."""

    @abstractmethod
    def score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        """Return the log density's derivative in eta."""

    def weight(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        """Return minus the log density's second derivative in eta."""
        below = self.score(y, size, eta - _STEP, dispersion)
        above = self.score(y, size, eta + _STEP, dispersion)
        return (below - above) / (2 * _STEP)

    def dispersion_score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        """Return the log density's derivative in the dispersion."""
        return np.zeros(np.broadcast_shapes(y.shape, eta.shape))

    @abstractmethod
    def variance(self, size: Array, eta: Array, dispersion: float) -> Array:
        """Return the outcome's variance."""

    @abstractmethod
    def draw(self, size: Array, eta: Array, dispersion: float, rng: np.random.Generator) -> Array:
        """Draw an outcome for each row."""


class ExponentialFamily(Distribution):
    """Its log kernel is linear in y, which makes a range of counts quick to sum."""

    def natural(self, size: Array, eta: Array, dispersion: float) -> Array:
        """Return the log kernel's slope in y."""
        return eta
