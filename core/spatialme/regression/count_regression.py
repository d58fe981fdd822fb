"""Poisson and logistic regression, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import not_identified
from spatialme.numerics import Array, standardise
from spatialme.regression.families import LEAST_RANGE_WEIGHT, Counts

_MOST_STEPS = 60


@dataclass(frozen=True)
class CountFit:
    coefficients: Array
    covariance: Array
    eta: Array
    iterations: int


def solve(counts: Counts, columns: Array) -> CountFit:
    """Raises on separation."""
    design, restore = standardise(columns)
    weight = counts.variance(counts.start())
    coefficients = np.linalg.solve(design.T * weight @ design, design.T @ (weight * counts.start()))
    for iteration in range(1, _MOST_STEPS + 1):
        eta = design @ coefficients
        at = counts.derivatives(eta)
        information = design.T * at.weight @ design
        if np.linalg.cond(information) > 1e14:
            break
        step = np.linalg.solve(information, design.T @ at.score)
        longest = np.abs(design @ step).max()
        if longest < 1e-9:
            # Under separation the steps also stop, once the rows that set a coefficient have no weight left.
            if (
                np.linalg.matrix_rank(design[at.weight > (1e-9 if counts.suppressed is None else LEAST_RANGE_WEIGHT)])
                < design.shape[1]
            ):
                break
            covariance = restore @ np.linalg.inv(information) @ restore.T
            return CountFit(restore @ (coefficients + step), covariance, eta, iteration)
        coefficients = coefficients + step * min(1.0, 3 / longest * max(1, iteration / 5))
    raise not_identified(
        "A coefficient runs off to infinity: some covariate or category picks out rows with no events, with "
        "nothing but events, or with only suppressed counts. Merge that category, or remove the covariate."
    )
