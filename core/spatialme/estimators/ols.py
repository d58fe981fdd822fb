"""Ordinary least squares."""

import numpy as np

from spatialme.problem.problem import Problem
from spatialme.regression.estimate import Estimate, RowValues, coefficient_table
from spatialme.regression.least_squares import least_squares
from spatialme.regression.method import Method
from spatialme.requests.methods import Ols
from spatialme.results.fit import Parameter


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


METHOD = Method(
    options=Ols,
    description="ordinary least squares, which ignores space and measurement error",
    estimate=estimate,
)
