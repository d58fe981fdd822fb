"""Poisson and binomial outcomes, as functions of the linear predictor eta."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln

from spatialme.numerics import Array
from spatialme.problem.problem import Problem


@dataclass(frozen=True)
class Counts:
    """`exposure` is the expected count (log link) or the number of trials (logit link)."""

    binomial: bool
    observed: Array
    exposure: Array

    def start(self) -> Array:
        rest = self.exposure - self.observed + 0.5 if self.binomial else self.exposure
        return np.log((self.observed + 0.5) / rest)

    def mean(self, eta: Array) -> Array:
        return np.asarray(self.exposure * (expit(eta) if self.binomial else np.exp(eta)))

    def weight(self, eta: Array) -> Array:
        """Minus the second derivative of the log density."""
        return np.asarray(np.maximum(self.mean(eta) * (expit(-eta) if self.binomial else 1), 1e-12))

    def weight_slope(self, eta: Array) -> Array:
        """d log(weight) / d eta."""
        return np.asarray(1 - 2 * expit(eta) if self.binomial else np.ones(len(eta)))

    def log_density(self, eta: Array) -> float:
        y, size = self.observed, self.exposure
        if self.binomial:
            terms = y * eta - size * np.logaddexp(0, eta) + gammaln(size + 1) - gammaln(size - y + 1)
        else:
            terms = y * (eta + np.log(size)) - self.mean(eta)
        return float(np.sum(terms - gammaln(y + 1)))


def counts_of(problem: Problem) -> Counts | None:
    if problem.exposure is None:
        return None
    return Counts(problem.family == "binomial", problem.outcome, problem.exposure)
