"""A count with the mean mu = size x exp(eta) and the variance mu + dispersion x mu^2.

It is a Poisson count whose mean is multiplied by a gamma variable with the mean 1 and the variance d, the dispersion:

    log f = sum over j < y of log(1 + j d) - log y! + y log mu - (y + 1 / d) log(1 + d mu).

At d = 0 this is the Poisson density.
"""

import numpy as np

from spatialme.families.base import ExponentialFamily
from spatialme.families.links import Log
from spatialme.families.poisson import FAMILY as POISSON
from spatialme.families.poisson import draw_counts
from spatialme.families.special import log_rising
from spatialme.numerics import Array

# Below this, a series is more exact than log(1 + x) - x / (1 + x).
_SMALL = 1e-3


class NegativeBinomial(ExponentialFamily):
    link = Log()
    dispersion_name = "dispersion"

    def log_constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return POISSON.log_constant(y, size, 0.0) + log_rising(y, dispersion)[0]

    def log_kernel(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return POISSON.log_kernel(y, size, eta, 0.0)
        mean = size * self.link.risk(eta)
        return np.asarray(y * eta - (y + 1 / dispersion) * np.log1p(dispersion * mean))

    def natural(self, size: Array, eta: Array, dispersion: float) -> Array:
        return np.asarray(eta - np.log1p(dispersion * size * self.link.risk(eta)))

    def score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        mean = size * self.link.risk(eta)
        return (y - mean) / (1 + dispersion * mean)

    def weight(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        mean = size * self.link.risk(eta)
        inflation = 1 + dispersion * mean
        return mean / inflation * (1 + dispersion * y) / inflation

    def dispersion_score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        mean = size * self.link.risk(eta)
        excess = dispersion * mean
        return log_rising(y, dispersion)[1] - y * mean / (1 + excess) + mean**2 * _bend(excess)

    def variance(self, size: Array, eta: Array, dispersion: float) -> Array:
        mean = size * self.link.risk(eta)
        return mean * (1 + dispersion * mean)

    def draw(self, size: Array, eta: Array, dispersion: float, rng: np.random.Generator) -> Array:
        means = size * self.link.risk(eta)
        if dispersion > 0:
            means = means * rng.gamma(1 / dispersion, dispersion, means.shape)
        return draw_counts(means, rng)


def _bend(x: Array) -> Array:
    """Return (log(1 + x) - x / (1 + x)) / x^2, which is 1 / 2 at zero."""
    small = np.minimum(x, _SMALL)
    large = np.maximum(x, _SMALL)
    series = 1 / 2 - small * (2 / 3 - small * (3 / 4 - small * (4 / 5 - small * 5 / 6)))
    direct = (np.log1p(large) - large / (1 + large)) / large / large
    return np.asarray(np.where(x < _SMALL, series, direct))


FAMILY = NegativeBinomial()
