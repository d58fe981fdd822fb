"""A count whose mean and variance are size x exp(eta)."""

import numpy as np
from scipy.special import gammaln

from spatialme.errors import NumericalError
from spatialme.families.base import ExponentialFamily
from spatialme.families.links import Log
from spatialme.numerics import Array

# NumPy draws counts as 64-bit integers.
_LARGEST_MEAN = np.exp(40)


def draw_counts(means: Array, rng: np.random.Generator) -> Array:
    """Draw a Poisson count for each mean."""
    if not (means <= _LARGEST_MEAN).all():
        raise NumericalError("numerical_failure", "The counts to be drawn overflow. Check for extreme values.")
    return rng.poisson(means).astype(float)


class Poisson(ExponentialFamily):
    link = Log()

    def log_constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return np.asarray(y * np.log(size) - gammaln(y + 1))

    def log_kernel(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return y * eta - size * self.link.risk(eta)

    def score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return y - size * self.link.risk(eta)

    def weight(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return size * self.link.risk(eta)

    def variance(self, size: Array, eta: Array, dispersion: float) -> Array:
        return size * self.link.risk(eta)

    def draw(self, size: Array, eta: Array, dispersion: float, rng: np.random.Generator) -> Array:
        return draw_counts(size * self.link.risk(eta), rng)


FAMILY = Poisson()
