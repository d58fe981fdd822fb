"""Poisson and logistic regression, without a spatial effect."""

import numpy as np

from spatialme.limits import Limits
from spatialme.problem.problem import ALL_FEATURES, Problem
from spatialme.regression import count_regression
from spatialme.regression.estimate import Estimate, RowValues, coefficient_table, not_applicable, trend_errors
from spatialme.regression.families import counts_of
from spatialme.regression.least_squares import clustered
from spatialme.regression.method import Method
from spatialme.regression.redrawing import with_new_outcome
from spatialme.requests.methods import Glm
from spatialme.results.base import Notice
from spatialme.results.estimates import Diagnostics

_HARMLESS_DISPERSION = 1.2
# On few rows the dispersion is noisy, so it must also exceed 1 by this many of its standard errors.
_BEYOND_CHANCE = 3


def _dispersion_warnings(dispersion: float, freedom: int) -> list[Notice]:
    overdispersed = dispersion > max(_HARMLESS_DISPERSION, 1 + _BEYOND_CHANCE * np.sqrt(2 / freedom))
    return [Notice.of("overdispersion", dispersion=dispersion)] if overdispersed else []


def resolve(problem: Problem, options: Glm, limits: Limits) -> Glm:
    if options.bootstrap and problem.places.grouped:
        raise not_applicable("`glm` has no area effects to draw for its `bootstrap`. Ask `glmm` for one instead.")
    return options


def estimate(problem: Problem, options: Glm) -> Estimate:
    rows = problem.complete
    counts, everywhere, design = counts_of(problem, rows), counts_of(problem), problem.design[rows]
    assert counts is not None and everywhere is not None
    fit = count_regression.solve(counts, design)
    derivatives, spare = counts.derivatives(fit.eta), len(rows) - len(fit.coefficients)
    # A suppressed count adds its variance within its range, which is the information that it lost.
    dispersion = float(np.sum(1 + (derivatives.score**2 - derivatives.weight) / counts.variance(fit.eta))) / spare
    spread, freedom, warnings = fit.covariance, None, _dispersion_warnings(dispersion, spare)
    if problem.places.grouped:
        roots = np.sqrt(derivatives.weight)
        robust = clustered(spread, design * roots[:, None], derivatives.score / roots, problem.places.of_row[rows])
        spread, freedom, warnings = robust.covariance, robust.freedom, robust.warnings(problem.terms)

    def row_values() -> RowValues:
        eta, errors = problem.design @ fit.coefficients, trend_errors(problem.design, spread)
        fitted, fitted_se = everywhere.mean(eta), everywhere.variance(eta) * errors
        return RowValues(problem.noisy, np.zeros(problem.n), fitted, fitted_se=fitted_se, linear=(eta, errors))

    return Estimate(
        coefficients=coefficient_table(problem, fit.coefficients, spread, freedom),
        log_likelihood=counts.log_density(fit.eta),
        diagnostics=Diagnostics(converged=True, iterations=fit.iterations, dispersion=dispersion),
        warnings=warnings,
        rows=row_values,
        redraw=lambda rng: with_new_outcome(problem, problem.design @ fit.coefficients, rng),
    )


METHOD = Method(
    options=Glm,
    title="Naive, ignoring space",
    description="a generalised linear model, which ignores space and measurement error",
    estimate=estimate,
    resolve=resolve,
    features=ALL_FEATURES,
    gaussian=False,
    counts=True,
)
