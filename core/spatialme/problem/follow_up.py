"""Times to an event, and who is at risk at each.

The baseline hazard jumps at each time t_j of an event. A `baseline` holds the log of each jump, over Nelson and Aalen's
for all rows together. Tied events are spread over their jump as by Efron.

A row with the event d, the predictor eta and the cumulative hazard H has the log density

    d (eta + log jump) - H exp(eta),

which is Poisson's for the count d and the exposure H, plus d log(jump / H). With every jump at its best, and no random
effects, this is Cox's partial likelihood (Johansen 1983).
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
    """Each row is at risk after its `entry` and until its `stop`. Its `event` is 1, 0, or NaN for no outcome.

    Some sums of the exact covariates are the same for all rows at risk at any one time, as the intercept is. Those
    other than the intercept have the weights `aliases` (covariates, sums), and the values `carried` (rows, sums).
    """

    entry: Array
    stop: Array
    event: Array
    aliases: Array | None = None
    carried: Array | None = None

    def subset(self, rows: Indices) -> "FollowUp":
        carried = None if self.carried is None else self.carried[rows]
        return FollowUp(self.entry[rows], self.stop[rows], self.event[rows], self.aliases, carried)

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
    def events(self) -> tuple[Indices, Indices]:
        """These are the rows with an event, and the position of each one's time."""
        rows = np.flatnonzero(self.event == 1)
        return rows, self._window[1][rows] - 1

    @cached_property
    def ties(self) -> Indices:
        return np.bincount(self.events[1])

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

    def at_risk(self, values: Array) -> Array:
        """Return, for each time, the sum of `values` over the rows at risk. Tied events count in part."""
        rows, position = self.events
        return np.asarray(self._totals(values) - self._null[1] * np.bincount(position, values[rows]))

    def risk_means(self, risks: Array, columns: Array) -> Array:
        """Return the means (times, columns) over the rows at risk, weighted by their `risks` exp(eta)."""
        return np.column_stack([self.at_risk(risks * each) for each in columns.T]) / self.at_risk(risks)[:, None]

    @cached_property
    def levels(self) -> Array:
        """These columns are the parts of a baseline that the design's own coefficients carry."""
        if self.carried is None:
            return np.ones((len(self.times), 1))
        rows, position = self.events
        steps = np.zeros((len(self.times), self.carried.shape[1]))
        steps[position] = self.carried[rows]
        return np.column_stack([np.ones(len(steps)), steps])

    @cached_property
    def spline(self) -> Array:
        """This is a cubic spline in the share of the events that have happened, less what the `levels` hold.

        Over the events, its columns have the covariance I.
        """
        shares = self.ties / self.ties.sum()
        basis = import_module("scipy.interpolate").BSpline.design_matrix(np.cumsum(shares) - shares / 2, _KNOTS, 3)
        columns = basis.toarray()[:, 1:]
        is_new = independent_columns(np.hstack([self.levels, columns]))[-columns.shape[1] :]
        columns = beyond(self.levels, columns[:, is_new], shares)
        return np.asarray(columns @ np.linalg.inv(np.linalg.cholesky(columns.T * shares @ columns)).T)

    @cached_property
    def smooth(self) -> Array:
        """These columns span a baseline's smooth part."""
        return np.hstack([self.levels, self.spline])

    def jumps(self, baseline: Array) -> Array:
        return np.asarray(self._null[0] * np.exp(baseline))

    def best_baseline(self, risks: Array) -> Array:
        """Return Breslow's baseline, given each row's exp(eta)."""
        return np.asarray(np.log(self.ties / (self._null[0] * self.at_risk(risks))))

    def accumulated(self, jumps: Array) -> Array:
        """Return the sum of the jumps, along their last axis, over each row's time at risk."""
        totals = np.insert(np.cumsum(jumps, axis=-1), 0, 0.0, axis=-1)
        sums = totals[..., self._window[1]] - totals[..., self._window[0]]
        rows, position = self.events
        sums[..., rows] -= (self._null[1] * jumps)[..., position]
        return np.asarray(sums)

    def cumulative_hazards(self, baseline: Array) -> Array:
        return np.maximum(self.accumulated(self.jumps(baseline)), _NEVER_AT_RISK)

    @cached_property
    def exposure(self) -> Array:
        """This is each row's cumulative hazard where all rows are alike. It is NaN for a row without its times."""
        hazards = self.cumulative_hazards(np.zeros(len(self.times)))
        return np.where(np.isnan(self.entry + self.stop), np.nan, hazards)

    def offsets(self, baseline: Array) -> Array:
        """Return what a baseline adds to the log of each row's `exposure`."""
        return np.asarray(np.log(self.cumulative_hazards(baseline) / self.exposure))

    def log_densities(self, baseline: Array) -> Array:
        """Return what each row's log density has beyond Poisson's."""
        rows, position = self.events
        values = np.zeros(len(self.event))
        values[rows] = np.log(self.jumps(baseline)[position] / self.cumulative_hazards(baseline)[rows])
        return values

    def score(self, baseline: Array, risks: Array) -> Array:
        """Return the whole log density's derivative in the baseline, given each row's exp(eta)."""
        return np.asarray(self.ties - self.jumps(baseline) * self.at_risk(risks))


def beyond(columns: Array, values: Array, weights: Array | Indices) -> Array:
    """Return what weighted least squares on some columns leaves of the `values`."""
    weighted = columns.T * weights
    return np.asarray(values - columns @ np.linalg.lstsq(weighted @ columns, weighted @ values)[0])
