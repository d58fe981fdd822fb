"""A regression of counts, without a spatial effect."""

from dataclasses import replace
from typing import Any

import numpy as np

from spatialme.limits import Limits
from spatialme.numerics import Array, Indices
from spatialme.problem.follow_up import FollowUp
from spatialme.problem.problem import UNGROUPED_FEATURES, Problem
from spatialme.regression import count_regression, hazard_regression, overdispersed_regression
from spatialme.regression.count_regression import CountFit
from spatialme.regression.covariance import check_bootstrap
from spatialme.regression.dispersion import is_overdispersed
from spatialme.regression.estimate import (
    Estimate,
    RowValues,
    coefficient_table,
    not_applicable,
    on_all_rows,
    trend_errors,
)
from spatialme.regression.families import Counts, counts_of
from spatialme.regression.least_squares import Clustered, clustered, sandwich
from spatialme.regression.method import Method
from spatialme.regression.redrawing import with_new_outcome
from spatialme.requests.families import TIMES, kind_of
from spatialme.requests.methods import Glm
from spatialme.results.base import Notice
from spatialme.results.estimates import Diagnostics, Parameter


def resolve(problem: Problem, options: Glm, limits: Limits) -> Glm:
    check_bootstrap(problem, options)
    if options.bootstrap and problem.places.grouped:
        raise not_applicable("`glm` has no area effects to draw for its `bootstrap`. Ask `glmm` for one instead.")
    return options


def estimate(problem: Problem, options: Glm) -> Estimate:
    if problem.follow_up is not None:
        return _of_times(problem, problem.follow_up)
    rows = problem.complete
    design = problem.design[rows]
    counts = counts_of(problem, rows)
    everywhere = counts_of(problem)
    assert counts is not None and everywhere is not None
    solve = overdispersed_regression.solve if counts.is_overdispersed else count_regression.solve
    fit = solve(counts, design)
    counts = counts.with_dispersion(fit.dispersion)
    k = len(fit.coefficients)
    pearson = float(counts.pearson_squares(fit.eta).sum()) / (len(rows) - k)
    if problem.places.grouped:
        robust = _clustered(fit, counts, design, problem.places.of_row[rows])
        covariance = robust.covariance
        freedom = robust.freedom
        warnings = robust.warnings(problem.terms)
    else:
        covariance = fit.covariance
        freedom = None
        warnings = _dispersion_warnings(problem, pearson, len(rows) - k)
    parameters = _parameters(fit, counts, covariance)
    warnings += [Notice.of("boundary_estimate", parameters=each.name) for each in parameters if each.at_boundary]

    return Estimate(
        coefficients=coefficient_table(problem, fit.coefficients, covariance[:k, :k], freedom),
        parameters=parameters,
        log_likelihood=counts.log_density(fit.eta),
        diagnostics=Diagnostics(converged=True, iterations=fit.iterations, dispersion=pearson),
        warnings=warnings,
        rows=lambda: _row_values(problem, everywhere, fit.coefficients, covariance[:k, :k]),
        redraw=lambda rng: with_new_outcome(problem, problem.design @ fit.coefficients, rng, fit.dispersion),
    )


def _row_values(problem: Problem, counts: Counts, coefficients: Array, covariance: Array) -> RowValues:
    eta = problem.design @ coefficients
    errors = trend_errors(problem.design, covariance)
    fitted_se = counts.mean_slope(eta) * errors
    return RowValues(problem.noisy, np.zeros(problem.n), counts.mean(eta), fitted_se=fitted_se, linear=(eta, errors))


def _of_times(problem: Problem, everywhere: FollowUp) -> Estimate:
    rows = problem.complete
    follow_up = everywhere.subset(rows)
    fit = hazard_regression.solve(follow_up, problem.design[rows])
    covariance, freedom = fit.covariance, None
    if problem.places.grouped:
        area = problem.places.of_row[rows]
        covariance, freedom = sandwich(fit.influences, area), len(np.unique(area)) - 1
    hazards = on_all_rows(problem, rows, follow_up.cumulative_hazards(fit.baseline))
    counts = Counts.of_rates(problem.outcome, hazards)
    return Estimate(
        coefficients=coefficient_table(problem, fit.coefficients, covariance, freedom),
        log_likelihood=fit.log_likelihood,
        diagnostics=Diagnostics(converged=True, iterations=fit.iterations),
        survival_curves=hazard_regression.survival_curves(problem, follow_up, fit.coefficients, fit.baseline),
        rows=lambda: _row_values(problem, counts, fit.coefficients, covariance),
    )


def _clustered(fit: CountFit, counts: Counts, design: Array, area: Indices) -> Clustered:
    """Return the covariance that allows for the rows of an area being alike, in the order of the fit's own."""
    k = len(fit.coefficients)
    derivatives = counts.derivatives(fit.eta)
    roots = np.sqrt(derivatives.weight)
    robust = clustered(fit.covariance[:k, :k], design * roots[:, None], derivatives.score / roots, area)
    if not fit.has_free_dispersion:
        return robust
    # A row also moves the coefficients through the dispersion.
    scores = np.vstack([design.T * derivatives.score, counts.dispersion_scores(fit.eta)])
    return replace(robust, covariance=sandwich(fit.covariance @ scores, area))


def _parameters(fit: CountFit, counts: Counts, covariance: Array) -> list[Parameter]:
    if (name := counts.distribution.dispersion_name) is None:
        return []
    se = float(np.sqrt(covariance[-1, -1])) if fit.has_free_dispersion else None
    return [Parameter(name=name, estimate=fit.dispersion, se=se, at_boundary=se is None)]


def _dispersion_warnings(problem: Problem, pearson: float, freedom: int) -> list[Notice]:
    if not is_overdispersed(pearson, np.sqrt(2 / freedom)):
        return []
    if problem.wider_family is None:
        return [Notice.of("overdispersion", dispersion=pearson)]
    return [Notice.of("overdispersion", "wider_family", dispersion=pearson, family=problem.wider_family)]


def _as_run(request: dict[str, Any], options: dict[str, Any]) -> str:
    model = "proportional hazards regression" if kind_of(request["family"]) == TIMES else "generalised linear model"
    return f"a {model}, which ignores space and measurement error"


METHOD = Method(
    options=Glm,
    title="Naive, ignoring space",
    as_run=_as_run,
    description="a generalised linear model, which ignores space and measurement error",
    estimate=estimate,
    resolve=resolve,
    features=UNGROUPED_FEATURES,
    gaussian=False,
    counts=True,
)
