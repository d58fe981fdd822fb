"""Times to an event, and the baseline hazard that they need.

The baseline jumps at each time t_j of an event. Its jump is Nelson and Aalen's for all rows together, times exp(s_j),
where s is a cubic spline in the share of the events that have happened by then. So only the order of the times
matters, as in Cox's model, while the baseline has few parameters. Tied events are spread over their jump as by Efron.

A row with the event d, the predictor eta and the cumulative hazard H has the log density

    d (eta + log jump) - H exp(eta),

which is Poisson's for the count d and the exposure H, plus d log(jump / H).
"""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np
from scipy.special import digamma

from spatialme.numerics import Array, Indices, independent_columns

_KNOTS = np.array([0, 0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1, 1])
# The cumulative hazard of a row that is at risk during no event. It says nothing, but must have a logarithm.
_NEVER_AT_RISK = 1e-12


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk after its `entry` and until its `stop`. Its `event` is 1, 0, or NaN for no outcome."""

    entry: Array
    stop: Array
    event: Array

    def subset(self, rows: Indices) -> "FollowUp":
        return FollowUp(self.entry[rows], self.stop[rows], self.event[rows])

    @cached_property
    def times(self) -> Array:
        return np.unique(self.stop[self.event == 1])

    @cached_property
    def _window(self) -> tuple[Indices, Indices]:
        """Each row is at risk at the times from the first of these positions up to, but without, the second."""
        entry, stop = np.nan_to_num(self.entry, nan=0.0), np.nan_to_num(self.stop, nan=0.0)
        first = np.where(entry > 0, np.searchsorted(self.times, entry, "right"), 0)
        return first, np.maximum(np.searchsorted(self.times, stop, "right"), first)

    @cached_property
    def _events(self) -> tuple[Indices, Indices]:
        """These are the rows with an event, and the position of each one's time."""
        rows = np.flatnonzero(self.event == 1)
        return rows, self._window[1][rows] - 1

    @cached_property
    def ties(self) -> Indices:
        return np.bincount(self._events[1])

    def _totals(self, values: Array) -> Array:
        """Return, for each time, the sum of `values` over the rows at risk."""
        first, end = (np.bincount(each, values, len(self.times) + 1) for each in self._window)
        return np.cumsum((end - first)[::-1])[::-1][1:]

    @cached_property
    def _null(self) -> tuple[Array, Array]:
        """These are the jumps where all rows are alike, and the share of each jump that its events outlive."""
        at_risk, ties = self._totals(1.0 - np.isnan(self.event)), self.ties
        jumps = digamma(at_risk + 1) - digamma(at_risk - ties + 1)
        lived = (ties - (at_risk - ties) * jumps) / ties
        return jumps, 1 - lived / jumps

    @cached_property
    def basis(self) -> Array:
        """This is the spline at each time. Over the events, its columns have the mean 0 and the covariance I."""
        shares = self.ties / self.ties.sum()
        spline = import_module("scipy.interpolate").BSpline.design_matrix(np.cumsum(shares) - shares / 2, _KNOTS, 3)
        columns = spline.toarray()[:, 1:]
        columns = columns[:, independent_columns(columns)]
        columns -= shares @ columns
        return np.asarray(columns @ np.linalg.inv(np.linalg.cholesky(columns.T * shares @ columns)).T)

    def jumps(self, coefficients: Array) -> Array:
        return np.asarray(self._null[0] * np.exp(self.basis @ coefficients))

    def _accumulated(self, jumps: Array) -> Array:
        """Return the sum of the jumps, along their last axis, over each row's time at risk."""
        totals = np.insert(np.cumsum(jumps, axis=-1), 0, 0.0, axis=-1)
        sums = totals[..., self._window[1]] - totals[..., self._window[0]]
        rows, position = self._events
        sums[..., rows] -= (self._null[1] * jumps)[..., position]
        return np.asarray(sums)

    def cumulative_hazards(self, coefficients: Array) -> Array:
        return np.maximum(self._accumulated(self.jumps(coefficients)), _NEVER_AT_RISK)

    @cached_property
    def exposure(self) -> Array:
        """This is each row's cumulative hazard where all rows are alike. It is NaN for a row without its times."""
        hazards = self.cumulative_hazards(np.zeros(self.basis.shape[1]))
        return np.where(np.isnan(self.entry + self.stop), np.nan, hazards)

    def offsets(self, coefficients: Array) -> Array:
        """Return what the spline adds to the log of each row's `exposure`."""
        return np.asarray(np.log(self.cumulative_hazards(coefficients) / self.exposure))

    def log_density(self, coefficients: Array) -> float:
        """Return what the log density has beyond Poisson's."""
        hazards = self.cumulative_hazards(coefficients)[self._events[0]]
        return float(self.ties @ np.log(self.jumps(coefficients)) - np.log(hazards).sum())

    def expected_events(self, coefficients: Array, means: Array) -> Array:
        """Return the number of events expected at each time, given each row's mean H exp(eta)."""
        risks = means / self.cumulative_hazards(coefficients)
        rows, position = self._events
        outlived = self._null[1] * np.bincount(position, risks[rows])
        return np.asarray(self.jumps(coefficients) * (self._totals(risks) - outlived))

    def score(self, coefficients: Array, means: Array) -> Array:
        """Return the whole log density's derivative in the spline's coefficients."""
        return np.asarray((self.ties - self.expected_events(coefficients, means)) @ self.basis)

    def offset_slopes(self, coefficients: Array) -> Array:
        """Return the derivatives of `offsets`, as (coefficients, rows)."""
        return self._accumulated(self.basis.T * self.jumps(coefficients)) / self.cumulative_hazards(coefficients)

    def at_events(self) -> Array:
        """Return the basis at each row's event, or zero, as (coefficients, rows)."""
        values = np.zeros((self.basis.shape[1], len(self.event)))
        values[:, self._events[0]] = self.basis[self._events[1]].T
        return values
