"""The events in `size` trials that share one risk, which is drawn from a beta distribution with the mean expit(eta).

With n trials, the mean risk p, and the dispersion d = 1 / (alpha + beta),

    log f = log binomial(y; n, p) + R(y, d / p) + R(n - y, d / (1 - p)) - R(n, d),

where R(k, r) is the sum over j < k of log(1 + j r). At d = 0 this is the binomial density. It is not concave in eta.
"""

import numpy as np

from spatialme.families.base import Distribution
from spatialme.families.binomial import FAMILY as BINOMIAL
from spatialme.families.links import Logit
from spatialme.families.special import log_rising
from spatialme.numerics import Array

# Beyond these log odds R would overflow, and the log density is continued as the straight line that it tends to.
_LARGEST_LOG_ODDS = 40.0


def _within_reach(eta: Array) -> Array:
    return np.clip(eta, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)


class BetaBinomial(Distribution):
    link = Logit()
    dispersion_name = "dispersion"

    def _risks(self, eta: Array) -> tuple[Array, Array]:
        """Return p and 1 - p, each with all its digits."""
        held = _within_reach(eta)
        return self.link.risk(held), self.link.risk(-held)

    def log_constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return BINOMIAL.log_constant(y, size, 0.0) - log_rising(size, dispersion)[0]

    def log_kernel(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return BINOMIAL.log_kernel(y, size, eta, 0.0)
        held = _within_reach(eta)
        risk, rest = self._risks(eta)
        of_events = log_rising(y, dispersion / risk)[0]
        of_others = log_rising(size - y, dispersion / rest)[0]
        tails: Array = (y > 0) * np.minimum(eta - held, 0) - (y < size) * np.maximum(eta - held, 0)
        return np.asarray(BINOMIAL.log_kernel(y, size, held, 0.0) + of_events + of_others + tails)

    def score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        risk, rest = self._risks(eta)
        events = y - dispersion / risk * log_rising(y, dispersion / risk)[1]
        others = size - y - dispersion / rest * log_rising(size - y, dispersion / rest)[1]
        return rest * events - risk * others

    def dispersion_score(self, y: Array, size: Array, eta: Array, dispersion: float) -> Array:
        risk, rest = self._risks(eta)
        of_events = log_rising(y, dispersion / risk)[1] / risk
        of_others = log_rising(size - y, dispersion / rest)[1] / rest
        return of_events + of_others - log_rising(size, dispersion)[1]

    def variance(self, size: Array, eta: Array, dispersion: float) -> Array:
        return BINOMIAL.variance(size, eta, 0.0) * (1 + dispersion * size) / (1 + dispersion)

    def draw(self, size: Array, eta: Array, dispersion: float, rng: np.random.Generator) -> Array:
        if dispersion == 0:
            return BINOMIAL.draw(size, eta, 0.0, rng)
        risk, rest = self._risks(eta)
        return rng.binomial(size.astype(np.int64), rng.beta(risk / dispersion, rest / dispersion)).astype(float)


FAMILY = BetaBinomial()
