"""Poisson and logistic regression, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.numerics import Array, standardise
from spatialme.regression.families import LEAST_RANGE_WEIGHT, Counts

_MOST_STEPS = 60
# Beyond this condition number the information has no correct digit left.
_SINGULAR = 1e14
# Moves of a row's linear predictor: at which the search has converged, and the most that an early step may make. Later
# steps may be longer, so that a coefficient which runs off is soon seen to.
_CONVERGED, _LONGEST_MOVE, _CAUTIOUS_STEPS = 1e-9, 3, 5
# A row with less weight than this says nothing of any coefficient.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class CountFit:
    """`covariance` is that of the coefficients, followed by the dispersion if that is estimated within its bounds."""

    coefficients: Array
    covariance: Array
    eta: Array
    iterations: int
    dispersion: float = 0.0

    @property
    def has_free_dispersion(self) -> bool:
        return len(self.covariance) > len(self.coefficients)


def solve(counts: Counts, columns: Array) -> CountFit:
    """Raises on separation."""
    design, restore = standardise(columns)
    weight = counts.mean_slope(counts.start())
    coefficients = np.linalg.solve(design.T * weight @ design, design.T @ (weight * counts.start()))
    for iteration in range(1, _MOST_STEPS + 1):
        eta = design @ coefficients
        derivatives = counts.derivatives(eta)
        information = design.T * derivatives.weight @ design
        if np.linalg.cond(information) > _SINGULAR:
            break
        step = np.linalg.solve(information, design.T @ derivatives.score)
        longest = np.abs(design @ step).max()
        if longest < _CONVERGED:
            # Under separation the steps also stop, once the rows that set a coefficient have no weight left.
            least = _LEAST_WEIGHT if counts.suppressed is None else LEAST_RANGE_WEIGHT
            if np.linalg.matrix_rank(design[derivatives.weight > least]) < design.shape[1]:
                break
            covariance = restore @ np.linalg.inv(information) @ restore.T
            return CountFit(restore @ (coefficients + step), covariance, eta, iteration)
        coefficients = coefficients + step * min(1.0, _LONGEST_MOVE / longest * max(1, iteration / _CAUTIOUS_STEPS))
    raise NotIdentifiedError.of("separation")
