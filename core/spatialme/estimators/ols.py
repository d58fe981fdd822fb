"""Ordinary least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialme.numerics import Array
from spatialme.problem.problem import UNGROUPED_FEATURES, Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, RowValues, coefficient_table, on_all_rows, trend_errors
from spatialme.regression.least_squares import clustered, least_squares
from spatialme.regression.method import Method
from spatialme.regression.profile import Fixed
from spatialme.requests.methods import Ols
from spatialme.results.estimates import Parameter
from spatialme.spatial.unlinked import Unlinked


@dataclass(frozen=True)
class _Noise:
    """The rows' fitted `variances`, and how they are reported."""

    variances: Array
    parameter: Parameter
    log_likelihood: float


def _proportional_noise(design: Array, outcome: Array, weights: Array) -> _Noise:
    residuals = least_squares(design, outcome, weights)[2]
    (n, k), squares = design.shape, float(residuals @ residuals)
    variance = squares / (n - k)
    parameter = Parameter(name="residual_variance", estimate=variance, se=variance * np.sqrt(2 / (n - k)))
    log_likelihood = -n / 2 * (np.log(2 * np.pi * squares / n) + 1) + np.log(weights).sum() / 2
    return _Noise(variance / weights, parameter, log_likelihood)


def _known_noise(design: Array, outcome: Array, known: Array) -> _Noise:
    """Known variances, plus one more by REML for what the covariates leave: a random-effects meta-regression."""
    fixed = Fixed(spatial_variance=0.0, errors=known)
    fit = covariance.fit_response(Unlinked(len(outcome)), design, outcome, True, fixed)
    return _Noise(known + fit.components.nugget, covariance.parameters_of(fit)[0], fit.log_likelihood)


def _noise(problem: Problem) -> _Noise:
    rows = problem.complete
    design, outcome = problem.design[rows], problem.outcome[rows]
    if problem.outcome_variances is not None:
        return _known_noise(design, outcome, problem.outcome_variances[rows])
    return _proportional_noise(
        design, outcome, np.ones(len(rows)) if problem.weights is None else problem.weights[rows]
    )


def _redraw(problem: Problem, fitted: Array, noise: _Noise, standardised: Array, rng: np.random.Generator) -> Problem:
    rows = problem.complete
    noises = rng.standard_normal(len(rows))
    if problem.places.grouped:
        # The model says nothing of how an area's rows move together, so each area keeps its own residuals.
        noises = standardised * rng.choice([-1.0, 1.0], problem.places.count)[problem.places.of_row[rows]]
    return problem.changed(outcome=on_all_rows(problem, rows, fitted + np.sqrt(noise.variances) * noises))


def _row_values(problem: Problem, coefficients: Array, spread: Array) -> RowValues:
    design = problem.design
    return RowValues(problem.noisy, np.zeros(problem.n), design @ coefficients, fitted_se=trend_errors(design, spread))


def estimate(problem: Problem, options: Ols) -> Estimate:
    rows, noise = problem.complete, _noise(problem)
    design = problem.design[rows]
    coefficients, spread, standardised = least_squares(design, problem.outcome[rows], 1 / noise.variances)
    freedom, warnings = len(rows) - len(coefficients), []
    if problem.places.grouped:
        weighted = design / np.sqrt(noise.variances)[:, None]
        robust = clustered(spread, weighted, standardised, problem.places.of_row[rows])
        spread, freedom, warnings = robust.covariance, robust.freedom, robust.warnings(problem.terms)
    typical = float(noise.variances.mean())
    return Estimate(
        coefficients=coefficient_table(problem, coefficients, spread, freedom),
        parameters=[noise.parameter],
        log_likelihood=noise.log_likelihood,
        warnings=warnings,
        rows=lambda: _row_values(problem, coefficients, spread),
        redraw=lambda rng: _redraw(problem, design @ coefficients, noise, standardised, rng),
        standardised=lambda: on_all_rows(problem, rows, standardised),
        residual_curve=None if problem.places.grouped else lambda distance: np.full_like(distance, typical),
    )


def _as_run(request: dict[str, Any], options: dict[str, Any]) -> str:
    kind = "weighted least squares" if "weights" in request else "ordinary least squares"
    kind = "a random-effects meta-regression" if "outcome_se" in request else kind
    return f"{kind}, which ignores space and measurement error"


METHOD = Method(
    options=Ols,
    title="Naive, ignoring space",
    as_run=_as_run,
    description="ordinary least squares, which ignores space and measurement error",
    estimate=estimate,
    features=UNGROUPED_FEATURES,
)
