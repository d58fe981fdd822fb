"""Residuals whose mean stays zero when a symmetric error is added to the linear predictor eta.

For a Gaussian outcome that is Y - eta. A count's usual residual fails, since exp(U) has a mean above 1. So take

    y exp(-eta / 2) - m exp(eta / 2),

where m is the expected count or the number of non-events. Its mean is proportional to sinh((truth - eta) / 2), which
is odd, so an error's skew cancels to first order too.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from spatialme.estimators.corrected_score.stabiliser import Stabiliser
from spatialme.numerics import Array, Indices
from spatialme.problem.margins import outcome_margins_follow
from spatialme.problem.problem import Problem
from spatialme.regression import count_regression
from spatialme.regression.dispersion import within_places
from spatialme.regression.estimate import on_all_rows
from spatialme.regression.families import Counts, counts_of
from spatialme.regression.least_squares import least_squares
from spatialme.regression.profile import Components


class Residuals(ABC):
    """The residuals of a problem's complete rows, on the scale of the linear predictor."""

    are_linear: bool

    @abstractmethod
    def at(self, eta: Array) -> Array:
        """Return the residuals."""

    @abstractmethod
    def fall(self, eta: Array, columns: Array) -> Array:
        """Return how fast the residuals fall as eta moves along each column."""

    @abstractmethod
    def naive_coefficients(self, design: Array) -> Array:
        """Return the coefficients that ignore both space and error."""

    @abstractmethod
    def row_noise(self, fitted: Array) -> Array:
        """Return the variance that the rows' own noise gives each place's mean, or else the `fitted` one."""

    @abstractmethod
    def dispersion(self, fitted: Components) -> float:
        """Return the family's own parameter, which predictions and new outcomes need."""


class GaussianResiduals(Residuals):
    are_linear = True

    def __init__(self, outcome: Array) -> None:
        self._outcome = outcome

    def at(self, eta: Array) -> Array:
        return self._outcome - eta

    def fall(self, eta: Array, columns: Array) -> Array:
        return columns

    def naive_coefficients(self, design: Array) -> Array:
        return least_squares(design, self._outcome)[0]

    def row_noise(self, fitted: Array) -> Array:
        return fitted

    def dispersion(self, fitted: Components) -> float:
        return fitted.row_variance


class CountResiduals(Residuals):
    """A place's rows are added up, and also compared in pairs, which removes the place's effect exactly.

    `weights` are the rows' precisions under the exact covariates alone, so they see no place's own error.
    """

    are_linear = False

    def __init__(self, counts: Counts, exact: Array, place: Indices) -> None:
        self._counts = counts
        starts = np.diff(place, prepend=-1) > 0
        self._first_rows = np.flatnonzero(starts)
        self._place = np.cumsum(starts) - 1
        self._sizes = np.bincount(self._place)
        self._origin = count_regression.solve(counts, exact).eta
        self.weights = counts.mean_slope(self._origin)
        risk = counts.risk(self._origin)
        self._events = counts.observed * (1 - risk if counts.has_trials else 1)
        self._others = counts.others * risk
        expected = np.add.reduceat(counts.mean(self._origin), self._first_rows)
        self.stabiliser = Stabiliser(counts.pooled(self._place), expected)
        precisions = self._totals(self.weights)
        self._for_events = (self.stabiliser.for_events[self._place] / precisions)[:, None]
        self._for_others = (self.stabiliser.for_others[self._place] / precisions)[:, None]
        self._for_pairs = np.sqrt(self._for_events * self._for_others) / self.weights[:, None]

    def _totals(self, values: Array) -> Array:
        """Return, for each row, the sum over its place."""
        return np.repeat(np.add.reduceat(values, self._first_rows), self._sizes, axis=0)

    def _halves(self, eta: Array) -> tuple[Array, Array]:
        tilt = np.exp((eta - self._origin) / 2)
        return (self._events / tilt)[:, None], (self._others * tilt)[:, None]

    def at(self, eta: Array) -> Array:
        events, others = self._halves(eta)
        all_events = self._totals(events)
        all_others = self._totals(others)
        between = self._for_events * all_events - self._for_others * all_others
        within = self._for_pairs * (events * all_others - others * all_events)
        return np.asarray((between + within)[:, 0])

    def fall(self, eta: Array, columns: Array) -> Array:
        events, others = self._halves(eta)
        falls = columns * (self._for_pairs * (events * self._totals(others) + others * self._totals(events)))
        falls += self._totals(events * columns) * (self._for_events - self._for_pairs * others)
        falls += self._totals(others * columns) * (self._for_others - self._for_pairs * events)
        return np.asarray(falls / 2)

    def naive_coefficients(self, design: Array) -> Array:
        return count_regression.solve(self._counts, design).coefficients

    def row_noise(self, fitted: Array) -> Array:
        variances = self._counts.with_dispersion(self._dispersion).variance(self._origin)
        precisions = np.add.reduceat(self.weights, self._first_rows)
        return np.asarray(np.add.reduceat(variances, self._first_rows) / precisions**2)

    def dispersion(self, fitted: Components) -> float:
        return self._dispersion

    @cached_property
    def _dispersion(self) -> float:
        """With one row in each place this is 0, and the nugget holds any overdispersion."""
        return within_places(self._counts, self._origin, self._place)


def residuals_of(problem: Problem) -> tuple[Residuals, Problem]:
    """Return the residuals, and the Gaussian problem whose rows have the precisions to weight them by."""
    rows = problem.complete
    if (counts := counts_of(problem, rows)) is not None:
        residuals = CountResiduals(counts, problem.exact[rows], problem.places.of_row[rows])
        weights = on_all_rows(problem, rows, residuals.weights / residuals.weights.mean())
        return residuals, problem.as_measurements(problem.outcome, weights)
    weighted = problem.changed(outcome_variances=None) if outcome_is_surveyed(problem) else problem
    return GaussianResiduals(problem.outcome[rows]), weighted


def outcome_is_surveyed(problem: Problem) -> bool:
    """Return whether the outcome's standard errors are a survey's own estimates, which may not set weights either."""
    correlated = [each for each in problem.error_correlations if each.values[problem.complete].any()]
    same_survey = any(each.second is None and each.first in problem.with_estimated_margins for each in correlated)
    return same_survey or outcome_margins_follow(problem)
