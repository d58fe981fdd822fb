"""Some rows' outcomes under their family, as functions of the linear predictor eta.

Each function takes an eta whose last axis runs over the rows. Any axes before it hold other values to try.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialme.families import FAMILIES
from spatialme.families.base import Distribution
from spatialme.numerics import Array, Indices
from spatialme.problem.problem import Problem, Suppressed
from spatialme.requests.families import LISTINGS, RATES, Family, kind_of, plain_family

_LEAST_WEIGHT = 1e-12
# A range that is all but certain has a weight that is a difference of nearly equal numbers, and soon mere rounding.
LEAST_RANGE_WEIGHT = 1e-6
# The most densities of suppressed counts that are held at once.
_MOST_ENTRIES = 2**18

_OfRows = Callable[[Array, Array, Array, float], Array]


@dataclass(frozen=True)
class Derivatives:
    """Each row's log density has the derivative `score` in eta, and minus its second derivative is `weight`."""

    score: Array
    weight: Array


@dataclass(frozen=True)
class _Range:
    """What the suppressed counts of some `rows` could be. `counts` and their `chances` run along the first axis."""

    rows: Indices
    counts: Array
    chances: Array
    log_probability: Array

    def mean(self, values: Array) -> Array:
        return np.asarray(np.sum(self.chances * values, axis=0))


@dataclass(frozen=True)
class Counts:
    """`exposure` is each row's size, in the sense of its family.

    A suppressed count has the probability of its whole range. Its score is then the mean score within that range, and
    its weight is the mean weight less the score's variance (Louis 1982).
    """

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
    def binomial(self) -> bool:
        """The joint model's name for `has_trials`."""
        return self.has_trials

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
        for each in self._ranges(eta):
            kernels[..., each.rows] = each.log_probability
        return kernels

    @cached_property
    def log_constants(self) -> Array:
        constants = self.distribution.log_constant(self.observed, self.exposure, self.dispersion)
        return constants if self.suppressed is None else np.where(self.suppressed.rows, 0.0, constants)

    def log_density(self, eta: Array) -> float:
        return float(np.sum(self.log_kernels(eta) + self.log_constants))

    def scores(self, eta: Array) -> Array:
        return self._expected(self.distribution.score, eta)

    def dispersion_scores(self, eta: Array) -> Array:
        return self._expected(self.distribution.dispersion_score, eta)

    def exact_derivatives(self, eta: Array) -> Derivatives:
        """Return the derivatives, whose weights are negative where the log density is not concave."""
        score = self._at(self.distribution.score, eta)
        weight = self._at(self.distribution.weight, eta)
        for each in self._ranges(eta):
            scores = self._within(self.distribution.score, each, eta)
            weights = self._within(self.distribution.weight, each, eta)
            score[..., each.rows] = centre = each.mean(scores)
            weight[..., each.rows] = each.mean(weights - (scores - centre) ** 2)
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
        counts = self.observed.copy()
        for each in self._ranges(self.predictor(fitted)):
            counts[each.rows] = each.mean(each.counts)
        return counts

    def _at(self, function: _OfRows, eta: Array) -> Array:
        return function(self.observed, self.exposure, eta, self.dispersion)

    def _within(self, function: _OfRows, each: _Range, eta: Array) -> Array:
        return function(each.counts, self.exposure[each.rows], eta[..., each.rows], self.dispersion)

    def _expected(self, function: _OfRows, eta: Array) -> Array:
        """Return the function of each count, or its mean over the range of a suppressed one."""
        values = self._at(function, eta)
        for each in self._ranges(eta):
            values[..., each.rows] = each.mean(self._within(function, each, eta))
        return values

    def _ranges(self, eta: Array) -> Iterator[_Range]:
        if self.suppressed is None:
            return
        counts = np.arange(self.suppressed.low, self.suppressed.high + 1.0).reshape(-1, *(1,) * eta.ndim)
        suppressed = np.flatnonzero(self.suppressed.rows)
        entries = counts.size * eta[..., 0].size * len(suppressed)
        for rows in np.array_split(suppressed, 1 + entries // _MOST_ENTRIES):
            size = self.exposure[rows]
            logs = self.distribution.log_kernel(counts, size, eta[..., rows], self.dispersion)
            logs += self.distribution.log_constant(counts, size, self.dispersion)
            largest = logs.max(axis=0)
            chances = np.exp(logs - largest)
            total = chances.sum(axis=0)
            yield _Range(rows, counts, chances / total, largest + np.log(total))


def counts_of(problem: Problem, rows: Indices | slice = slice(None)) -> Counts | None:
    if problem.exposure is None:
        return None
    return Counts(problem.family, problem.outcome, problem.exposure, problem.suppressed).subset(rows)
