"""The bias that a skewed covariate gives a slope on counts, to first order.

The model takes X for Gaussian, so that its reliability is the same at every level. If X has the third cumulant k, it is
not: by Tweedie's formula and Edgeworth's series, the slope of E[X | W] at a distance d from the mean is

    reliability x (1 + var(U) k d / (var(W)^2 var(X))).

That averages out over equally informative places. But larger counts say more, and suppressed ones less, so the slope
is in effect measured at their weighted mean d, and is off by the second term. Under the log link,
E[exp(b X) | W] adds b var(U) / 2 to d. Spatial correlation is left out.

Intervals allow for the whole of this bias. The estimate is the likelihood's, less the part that suppression adds.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialme.joint.likelihood import State
from spatialme.joint.model import JointModel
from spatialme.numerics import Array
from spatialme.regression.estimate import Inference

# Of var(W). Where X has less, its cumulant cannot be told.
_LEAST_TRUE_SHARE = 0.3
# Beyond this share of the slope, a first-order term says little.
_MOST_BIAS = 0.25


@dataclass(frozen=True)
class Skew:
    """For each of the vector's slopes, its bias as a share of it: the `whole`, and the part `of_suppression`."""

    whole: Array
    of_suppression: Array

    @classmethod
    def at(cls, model: JointModel, state: State) -> "Skew":
        data = model.observations
        owners = [*range(model.layout.p), *(each.noisy for each in data.interactions)]
        if data.counts is None or state.mode is None:
            return cls(np.zeros(len(owners)), np.zeros(len(owners)))
        whole = shown = _relative_biases(model, state, state.mode.weight)[owners]
        if data.counts.suppressed is not None:
            shown = _relative_biases(model, state, state.mode.variance)[owners]
        return cls(whole, whole - shown)

    def corrected(self, model: JointModel, point: Array, spread: Array) -> Array:
        """The other parameters follow the slopes as they do in the likelihood. `spread` is as in `Curvature`."""
        if not self.of_suppression.any():
            return point
        slopes = model.layout.slopes
        change = point[slopes] / (1 + self.of_suppression) - point[slopes]
        return point + spread @ np.linalg.lstsq(spread[slopes], change)[0]


def widened(found: Inference, bias: float) -> Inference:
    """To hold the interval without that bias too. Zero stays on its side, so the p-value stands."""
    low, high = found.ci_low, found.ci_high
    return replace(found, ci_low=min(low, low / (1 + bias)), ci_high=max(high, high / (1 + bias)))


def _relative_biases(model: JointModel, state: State, row_weights: Array) -> Array:
    """For each error-prone covariate, if the outcome rows had these precisions on the link scale."""
    data, at = model.observations, state.covariance.at
    biases, means = np.zeros(model.layout.p), data.place_means(state.means)
    for j in data.classical:
        seen, error = data.places_of[j], float(np.mean(at.error_scales[j - 1] * data.errors[j - 1].variances))
        measured = data.measured[seen, j - 1] - means[j, seen]
        measured -= measured.mean()
        whole = float(measured.var())
        true = max(whole - error, _LEAST_TRUE_SHARE * whole)
        noise = at.nuggets[0] + at.slopes[j - 1] ** 2 * error * true / whole
        information = 1 / (1 / np.bincount(data.place_among_outcomes, row_weights) + noise)
        predicted = state.solved.effects[j, data.outcome_places]
        distance = np.average(predicted, weights=information) - predicted.mean()
        distance += at.slopes[j - 1] * error / 2 * (data.problem.family == "poisson")
        biases[j - 1] = (whole - true) * np.mean(measured**3) * distance / (whole**2 * true)
    return np.clip(biases, -_MOST_BIAS, _MOST_BIAS)
