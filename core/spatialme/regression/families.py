"""Poisson and binomial outcomes, as functions of the linear predictor eta."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln

from spatialme.numerics import Array, Indices
from spatialme.problem.problem import Problem

_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Derivatives:
    """Of each row's log density in eta: the first, minus the second, and d log(weight) / d eta."""

    score: Array
    weight: Array
    weight_slope: Array | float


@dataclass(frozen=True)
class Counts:
    """`exposure` is the expected count (log link) or the number of trials (logit link)."""

    binomial: bool
    observed: Array
    exposure: Array

    def start(self) -> Array:
        rest = self.exposure - self.observed + 0.5 if self.binomial else self.exposure
        return np.log((self.observed + 0.5) / rest)

    def risk(self, eta: Array) -> Array:
        return np.asarray(expit(eta) if self.binomial else np.exp(eta))

    def mean(self, eta: Array) -> Array:
        return self.exposure * self.risk(eta)

    def variance(self, eta: Array) -> Array:
        """Also the mean's derivative."""
        return np.asarray(np.maximum(self.mean(eta) * (expit(-eta) if self.binomial else 1), _LEAST_WEIGHT))

    def derivatives(self, eta: Array) -> Derivatives:
        risk = self.risk(eta)
        mean = self.exposure * risk
        weight = np.maximum(mean * (1 - risk) if self.binomial else mean, _LEAST_WEIGHT)
        return Derivatives(self.observed - mean, weight, 1 - 2 * risk if self.binomial else 1.0)

    def log_density(self, eta: Array) -> float:
        size = self.exposure
        normaliser = size @ np.logaddexp(0, eta) if self.binomial else size @ np.exp(eta)
        return float(self.observed @ eta - normaliser) + self._constant

    @cached_property
    def _constant(self) -> float:
        y, size = self.observed, self.exposure
        terms = gammaln(size + 1) - gammaln(size - y + 1) if self.binomial else y * np.log(size)
        return float(np.sum(terms - gammaln(y + 1)))

    def pooled(self, group: Indices) -> "Counts":
        """The totals of each group."""
        observed, exposure = (np.bincount(group, values).astype(float) for values in (self.observed, self.exposure))
        return Counts(self.binomial, observed, exposure)


def counts_of(problem: Problem, rows: Indices | slice = slice(None)) -> Counts | None:
    if problem.exposure is None:
        return None
    return Counts(problem.family == "binomial", problem.outcome[rows], problem.exposure[rows])
