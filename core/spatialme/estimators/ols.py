"""Ordinary least squares."""

import numpy as np

from spatialme.estimators.base import Estimate, RowValues, coefficient_table
from spatialme.numerics import Array, standardise
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Ols
from spatialme.results.fit import Parameter


def least_squares(design: Array, response: Array) -> tuple[Array, Array, Array]:
    """Coefficients, (X'X)^-1 and residuals."""
    scaled, restore = standardise(design)
    basis, triangle = np.linalg.qr(scaled)
    unmix = restore @ np.linalg.inv(triangle)
    along = basis.T @ response
    return unmix @ along, unmix @ unmix.T, response - basis @ along


def estimate(problem: Problem, options: Ols) -> Estimate:
    coefficients, unscaled, residuals = least_squares(problem.design, problem.outcome)
    n, freedom = problem.n, problem.n - len(coefficients)
    squares = float(residuals @ residuals)
    variance = squares / freedom
    return Estimate(
        coefficients=coefficient_table(problem, coefficients, variance * unscaled, freedom),
        parameters=[Parameter(name="residual_variance", estimate=variance, se=variance * np.sqrt(2 / freedom))],
        log_likelihood=-n / 2 * (np.log(2 * np.pi * squares / n) + 1),
        rows=lambda: RowValues(problem.noisy, np.zeros(n), problem.outcome - residuals),
        residual_curve=lambda distance: np.full_like(distance, variance),
    )
