"""Poisson and binomial outcomes, as functions of the linear predictor eta."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln, logit

from spatialme.numerics import Array, Indices, compiled
from spatialme.problem.problem import Problem, Suppressed

_LEAST_WEIGHT = 1e-12
# A range that is all but certain has a weight that is a difference of nearly equal numbers, and soon mere rounding.
LEAST_RANGE_WEIGHT = 1e-6


@compiled
def _range_moments(eta: Array, size: Array, binomial: bool, low: int, high: int, log_ways: Array) -> Array:
    """For counts from `low` to `high`, with weights ways(count) exp(count eta): the log of their sum, then the
    count's mean, variance and third central moment. `log_ways` is that of `low`."""
    out, logs = np.empty((4, len(eta))), np.empty(high - low + 1)
    for i in range(len(eta)):
        count = int(min(high, size[i]) if binomial else high) - low + 1
        logs[0] = log_ways[i] + low * eta[i]
        for j in range(1, count):
            logs[j] = logs[j - 1] + eta[i] + np.log((size[i] - (low + j - 1) * binomial) / (low + j))
        largest = logs[:count].max()
        shares = np.exp(logs[:count] - largest)
        total = shares.sum()
        offsets = np.arange(count) - (shares * np.arange(count)).sum() / total
        out[0, i], out[1, i] = largest + np.log(total), low - offsets[0]
        out[2, i], out[3, i] = (shares * offsets**2).sum() / total, (shares * offsets**3).sum() / total
    return out


@dataclass(frozen=True)
class Derivatives:
    """Of each row's log density in eta: the first, minus the second, and d log(weight) / d eta.

    `variance` is the count's, which is also its weight unless it is suppressed.
    """

    score: Array
    weight: Array
    weight_slope: Array
    variance: Array


@dataclass(frozen=True)
class Counts:
    """`exposure` is the expected count (log link) or the number of trials (logit link).

    A suppressed count has the probability of its whole range. Its score is then its mean within that range less its
    mean, and its weight is its variance less its variance within the range.
    """

    binomial: bool
    observed: Array
    exposure: Array
    suppressed: Suppressed | None = None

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
        weight, slope = (mean * (1 - risk), 1 - 2 * risk) if self.binomial else (mean, np.ones(len(eta)))
        score, whole = self.observed - mean, np.maximum(weight, _LEAST_WEIGHT)
        if self.suppressed is not None:
            rows, (_, centre, variance, skew) = self.suppressed.rows, self._within_range(eta)
            score[rows], by_eta = centre - mean[rows], weight[rows] * slope[rows] - skew
            weight[rows] = np.maximum(weight[rows] - variance, LEAST_RANGE_WEIGHT)
            slope[rows] = by_eta / weight[rows] * (weight[rows] > LEAST_RANGE_WEIGHT)
            return Derivatives(score, np.maximum(weight, _LEAST_WEIGHT), slope, whole)
        return Derivatives(score, whole, slope, whole)

    def log_density(self, eta: Array) -> float:
        size = self.exposure
        value = self._shown @ eta - (size @ np.logaddexp(0, eta) if self.binomial else size @ np.exp(eta))
        return float(value + self._constant + (0 if self.suppressed is None else self._within_range(eta)[0].sum()))

    def filled_in(self, fitted: Array) -> Array:
        """The counts, with each suppressed one at its mean within its range."""
        if self.suppressed is None:
            return self.observed
        risk, counts = np.clip(fitted / self.exposure, 1e-300, None), self.observed.copy()
        counts[self.suppressed.rows] = self._within_range(logit(risk) if self.binomial else np.log(risk))[1]
        return counts

    @cached_property
    def _shown(self) -> Array:
        """Zero for a suppressed count, where it adds nothing to the log density."""
        return self.observed if self.suppressed is None else np.where(self.suppressed.rows, 0.0, self.observed)

    @cached_property
    def _constant(self) -> float:
        return float(self._log_ways(self._shown, self.exposure).sum())

    def _log_ways(self, count: Array, size: Array) -> Array:
        """The log density's part that is free of eta."""
        terms = gammaln(size + 1) - gammaln(size - count + 1) if self.binomial else count * np.log(size)
        return np.asarray(terms - gammaln(count + 1))

    def _within_range(self, eta: Array) -> Array:
        assert self.suppressed is not None
        rows, low, high = self.suppressed.rows, self.suppressed.low, self.suppressed.high
        size = self.exposure[rows]
        return _range_moments(eta[rows], size, self.binomial, low, high, self._log_ways(np.full(len(size), low), size))

    def pooled(self, group: Indices) -> "Counts":
        """The totals of each group."""
        observed, exposure = (np.bincount(group, values).astype(float) for values in (self.observed, self.exposure))
        return Counts(self.binomial, observed, exposure)


def counts_of(problem: Problem, rows: Indices | slice = slice(None)) -> Counts | None:
    if problem.exposure is None:
        return None
    return Counts(
        problem.family == "binomial",
        problem.outcome[rows],
        problem.exposure[rows],
        problem.suppressed and problem.suppressed.subset(rows),
    )
