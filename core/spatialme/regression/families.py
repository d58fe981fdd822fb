"""Some rows' outcomes under their family, as functions of the linear predictor eta.

Each function takes an eta whose last axis runs over the rows. Any axes before it hold other values to try.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialme.families import FAMILIES
from spatialme.families.base import Distribution, ExponentialFamily
from spatialme.numerics import Array, Indices
from spatialme.problem.problem import Problem, Suppressed
from spatialme.regression.ranges import LinearRanges, OfCounts, Ranges
from spatialme.requests.families import LISTINGS, RATES, Family, kind_of, plain_family

_LEAST_WEIGHT = 1e-12
# A range that is all but certain has a weight that is a difference of nearly equal numbers, and soon mere rounding.
LEAST_RANGE_WEIGHT = 1e-6


@dataclass(frozen=True)
class Derivatives:
    """Each row's log density has the derivative `score` in eta, and minus its second derivative is `weight`."""

    score: Array
    weight: Array


@dataclass(frozen=True)
class Counts:
    """`exposure` is each row's size, in the sense of its family. A suppressed count has its range's probability."""

    family: Family
    observed: Array
    exposure: Array
    suppressed: Suppressed | None = None
    dispersion: float = 0.0

    @classmethod
    def of_rates(cls, observed: Array, expected: Array) -> "Counts":
        """Return Poisson counts, whose equations fit a log-linear mean to any outcome that is never negative."""
        return cls(plain_family(RATES), observed, expected)

    @property
    def distribution(self) -> Distribution:
        return FAMILIES[self.family]

    @property
    def has_trials(self) -> bool:
        return kind_of(self.family).has_trials

    @property
    def is_overdispersed(self) -> bool:
        return LISTINGS[self.family].is_overdispersed

    @property
    def others(self) -> Array:
        """What each row's events are set against: its non-events, or else its expected count."""
        return self.exposure - self.observed if self.has_trials else self.exposure

    def subset(self, rows: Indices | slice) -> "Counts":
        suppressed = self.suppressed and self.suppressed.subset(rows)
        return replace(self, observed=self.observed[rows], exposure=self.exposure[rows], suppressed=suppressed)

    def with_dispersion(self, dispersion: float) -> "Counts":
        return self if dispersion == self.dispersion else replace(self, dispersion=dispersion)

    def pooled(self, group: Indices) -> "Counts":
        """Return the totals of each group."""
        observed = np.bincount(group, self.observed).astype(float)
        return Counts(self.family, observed, np.bincount(group, self.exposure).astype(float))

    def start(self) -> Array:
        return self.distribution.link.start(self.observed, self.exposure)

    def risk(self, eta: Array) -> Array:
        return self.distribution.link.risk(eta)

    def mean(self, eta: Array) -> Array:
        return self.exposure * self.risk(eta)

    def predictor(self, mean: Array) -> Array:
        """Return the eta at which each row has this mean."""
        # A mean that was rounded to its limit would give an infinite eta.
        most = 1 - np.finfo(float).epsneg if self.has_trials else np.inf
        return self.distribution.link.predictor(np.clip(mean / self.exposure, 1e-300, most))

    def mean_slope(self, eta: Array) -> Array:
        return np.maximum(self.exposure * self.distribution.link.risk_slope(eta), _LEAST_WEIGHT)

    def variance(self, eta: Array) -> Array:
        return np.maximum(self.distribution.variance(self.exposure, eta, self.dispersion), _LEAST_WEIGHT)

    def log_kernels(self, eta: Array) -> Array:
        """Return each row's log density, less its share of `log_constant`."""
        kernels = self._at(self.distribution.log_kernel, eta)
        for each in self._ranges:
            kernels[..., each.rows] = each.log_probability(eta[..., each.rows])
        return kernels

    @cached_property
    def log_constants(self) -> Array:
        constants = self.distribution.log_constant(self.observed, self.exposure, self.dispersion)
        return constants if self.suppressed is None else np.where(self.suppressed.rows, 0.0, constants)

    def log_density(self, eta: Array) -> float:
        return float(np.sum(self.log_kernels(eta) + self.log_constants))

    def scores(self, eta: Array) -> Array:
        scores = self._at(self.distribution.score, eta)
        for each in self._ranges:
            scores[..., each.rows] = each.score(eta[..., each.rows])
        return scores

    def dispersion_scores(self, eta: Array) -> Array:
        return self._expected(self.distribution.dispersion_score, eta)

    def exact_derivatives(self, eta: Array) -> Derivatives:
        """Return the derivatives, whose weights are negative where the log density is not concave."""
        score = self._at(self.distribution.score, eta)
        weight = self._at(self.distribution.weight, eta)
        for each in self._ranges:
            score[..., each.rows], weight[..., each.rows] = each.derivatives(eta[..., each.rows])
        return Derivatives(score, weight)

    def derivatives(self, eta: Array) -> Derivatives:
        """Return the derivatives, with every weight kept above zero."""
        exact = self.exact_derivatives(eta)
        return Derivatives(exact.score, np.maximum(exact.weight, self._least_weights))

    @cached_property
    def _least_weights(self) -> Array | float:
        if self.suppressed is None:
            return _LEAST_WEIGHT
        return np.where(self.suppressed.rows, LEAST_RANGE_WEIGHT, _LEAST_WEIGHT)

    def pearson_squares(self, eta: Array) -> Array:
        """Return each squared residual over its variance. A suppressed count gives its mean within its range."""
        risk = self.distribution.link.risk
        return self._expected(lambda y, size, at, _: (y - size * risk(at)) ** 2, eta) / self.variance(eta)

    def filled_in(self, fitted: Array) -> Array:
        """Return the counts, with each suppressed one at its mean within its range."""
        if self.suppressed is None:
            return self.observed
        return self._expected(lambda y, size, at, _: y + np.zeros_like(at), np.nan_to_num(self.predictor(fitted)))

    def _at(self, function: OfCounts, eta: Array) -> Array:
        return function(self.observed, self.exposure, eta, self.dispersion)

    def _expected(self, function: OfCounts, eta: Array) -> Array:
        """Return the function of each count, or its mean over the range of a suppressed one."""
        values = self._at(function, eta)
        for each in self._ranges:
            values[..., each.rows] = each.mean(function, eta[..., each.rows])
        return values

    @cached_property
    def _ranges(self) -> list[Ranges]:
        if self.suppressed is None:
            return []
        rows = np.flatnonzero(self.suppressed.rows)
        counts = np.arange(self.suppressed.low, self.suppressed.high + 1.0)
        kind = LinearRanges if isinstance(self.distribution, ExponentialFamily) else Ranges
        return [kind(self.distribution, self.dispersion, counts, rows, self.exposure[rows])]


def counts_of(problem: Problem, rows: Indices | slice = slice(None)) -> Counts | None:
    if problem.exposure is None:
        return None
    return Counts(problem.family, problem.outcome, problem.exposure, problem.suppressed).subset(rows)
