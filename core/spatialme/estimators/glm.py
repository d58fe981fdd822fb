"""Poisson and logistic regression, without a spatial effect."""

import numpy as np

from spatialme.problem.problem import Problem
from spatialme.regression import count_regression
from spatialme.regression.estimate import Estimate, RowValues, coefficient_table
from spatialme.regression.families import counts_of
from spatialme.regression.method import Method
from spatialme.requests.methods import Glm
from spatialme.results.base import Notice
from spatialme.results.fit import Diagnostics


def estimate(problem: Problem, options: Glm) -> Estimate:
    counts = counts_of(problem)
    assert counts is not None
    coefficients, spread, eta, iterations = count_regression.solve(problem)
    fitted, freedom = counts.mean(eta), problem.n - len(coefficients)
    dispersion = float(np.sum((counts.observed - fitted) ** 2 / counts.weight(eta))) / freedom
    message = (
        f"The counts vary {dispersion:.3g} times as much as this model allows, so its errors are too small. Use `glmm`."
    )
    overdispersed = dispersion > max(1.2, 1 + 3 * np.sqrt(2 / freedom))
    return Estimate(
        coefficients=coefficient_table(problem, coefficients, spread),
        log_likelihood=counts.log_density(eta),
        diagnostics=Diagnostics(converged=True, iterations=iterations, dispersion=dispersion),
        warnings=[Notice(code="overdispersion", message=message)] if overdispersed else [],
        rows=lambda: RowValues(problem.noisy, np.zeros(problem.n), fitted),
    )


METHOD = Method(
    options=Glm,
    description="a generalised linear model, which ignores space and measurement error",
    estimate=estimate,
    gaussian=False,
    counts=True,
)
