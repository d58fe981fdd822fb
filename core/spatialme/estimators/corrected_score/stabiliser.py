"""Weights that make a place's count residual nearly linear in its random effect.

A place with Y events weights them by h(Y - 1), and its non-events by h(Y). Given the place's effect, any h leaves the
residual with the mean k(eta) 2 sinh((eta - fitted) / 2). With h(Y) = 1 / sqrt((Y + 1)(trials - Y)), k is 1 wherever
events are many, and the residual is then a function of the log ratio alone.

Over an effect of variance s, the slope shrinks by the share s x `curvature`, which is -(log k)''. With h = 1 that is
zero for a Poisson count of any size, but large effects then have heavy tails. Common binary events have no such h.

That mean needs counts that are Poisson or binomial given the effect. An overdispersed family promises only its own
mean, so it takes h = 1, which leaves the residual linear in the counts.
"""

import numpy as np

from spatialme.numerics import Array
from spatialme.regression.families import Counts

# The curvature that the shorter tails are worth. A Poisson mean of about 8 has this much.
_TOLERATED_CURVATURE = 0.03


class Stabiliser:
    """`totals` are the places' counts, and `expected` their means under the exact covariates.

    `for_events` and `for_others` are h(Y - 1) and h(Y), over h at the expected count.
    """

    def __init__(self, totals: Counts, expected: Array) -> None:
        self._totals = totals
        self._expected = expected
        plain, stabilised = self._curvature(stabilised=False), self._curvature(stabilised=True)
        is_used = not totals.is_overdispersed and stabilised < plain + _TOLERATED_CURVATURE
        self.curvature = stabilised if is_used else plain
        self.for_events, self.for_others = self._weights() if is_used else np.ones((2, len(expected)))

    def _weights(self) -> Array:
        events, trials = self._totals.observed, self._totals.exposure
        squares = (self._expected + 1) / np.array([np.maximum(events, 1), events + 1])
        if self._totals.has_trials:
            typical_others = (trials - self._expected + 1) * trials / (trials + 1)
            squares *= typical_others / np.array([trials - events + 1, np.maximum(trials - events, 1)])
        return np.asarray(np.sqrt(squares))

    def _curvature(self, stabilised: bool) -> float:
        """Return -(log k)'' across one unit of eta each way, averaged over the places that carry information."""
        below, middle, above = (self._log_gain(shift, stabilised) for shift in (-1.0, 0.0, 1.0))
        return float(np.average(2 * middle - below - above, weights=self._expected / (1 + self._expected)))

    def _log_gain(self, shift: float, stabilised: bool) -> Array:
        """Return log k, up to a constant, with eta so far above its expected value."""
        events = self._expected * np.exp(shift)
        if not self._totals.has_trials:
            return np.asarray(np.log(events) / 2 + stabilised * _log_mean_inverse_root(events))
        trials = self._totals.exposure
        risks = np.array([events, trials - self._expected]) / (events + trials - self._expected)
        return np.asarray(np.sum(np.log(risks) / 2 + stabilised * _log_mean_inverse_root((trials - 1) * risks), axis=0))


def _log_mean_inverse_root(mean: Array) -> Array:
    """Return log E[1 / sqrt(Y + 1)] for a Poisson count Y. The formula is exact at both ends, and within 1% between."""
    return np.asarray(-np.log(mean + 0.25 + 0.75 * np.exp(-0.57 * mean)) / 2)
