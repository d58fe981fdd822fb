"""Poisson and logistic regression, by Newton's method."""

import numpy as np

from spatialme.errors import not_identified
from spatialme.numerics import Array, standardise
from spatialme.problem.problem import Problem
from spatialme.regression.families import counts_of

_MOST_STEPS = 60


def solve(problem: Problem) -> tuple[Array, Array, Array, int]:
    """Coefficients, their covariance, the linear predictor and the steps taken. Raises on separation."""
    counts = counts_of(problem)
    assert counts is not None
    design, restore = standardise(problem.design)
    weight = counts.weight(counts.start())
    coefficients = np.linalg.solve(design.T * weight @ design, design.T @ (weight * counts.start()))
    for iteration in range(1, _MOST_STEPS + 1):
        eta = design @ coefficients
        information = design.T * counts.weight(eta) @ design
        if np.linalg.cond(information) > 1e14:
            break
        step = np.linalg.solve(information, design.T @ (counts.observed - counts.mean(eta)))
        longest = np.abs(design @ step).max()
        if longest < 1e-9:
            # Under separation the steps also stop, once the rows that set a coefficient have no weight left.
            if np.linalg.matrix_rank(design[counts.weight(eta) > 1e-9]) < design.shape[1]:
                break
            return (restore @ (coefficients + step), restore @ np.linalg.inv(information) @ restore.T, eta, iteration)
        coefficients = coefficients + step * min(1.0, 3 / longest * max(1, iteration / 5))
    raise not_identified(
        "A coefficient runs off to infinity: some covariate or category picks out rows with no events, or with "
        "nothing but events. Merge that category, or remove the covariate."
    )
