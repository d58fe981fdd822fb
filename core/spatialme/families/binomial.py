"""The number of events in `size` independent trials, each with the log odds eta."""

import numpy as np

from spatialme.families.base import ExponentialFamily
from spatialme.families.exponentials import log_one_plus_exp
from spatialme.families.links import Logit
from spatialme.families.special import log_choose
from spatialme.numerics import Array


class Binomial(ExponentialFamily):
    link = Logit()

    def log_constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return log_choose(size, y)

    def log_kernel(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return y * eta - size * log_one_plus_exp(eta)

    def score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return y - size * self.link.risk(eta)

    def weight(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        return size * self.link.risk_slope(eta)

    def variance(self, size: Array, eta: Array, dispersion: float) -> Array:
        return size * self.link.risk_slope(eta)

    def draw(self, size: Array, eta: Array, dispersion: float, rng: np.random.Generator) -> Array:
        return rng.binomial(size.astype(np.int64), self.link.risk(eta)).astype(float)


FAMILY = Binomial()
