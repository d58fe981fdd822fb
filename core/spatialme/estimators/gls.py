"""Generalised least squares with a spatial effect and a nugget, by ML or REML."""

from typing import Any

import numpy as np

from spatialme.joint import naive
from spatialme.limits import Limits
from spatialme.problem.problem import ALL_FEATURES, Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, coefficient_table, not_applicable
from spatialme.regression.method import Method
from spatialme.regression.redrawing import about_trend
from spatialme.regression.spatial_regression import naive_fit, row_values, standardised
from spatialme.regression.stack import Stack
from spatialme.regression.structures import ONE_FIELD
from spatialme.requests.methods import Gls


def _needs_mixed_model(problem: Problem) -> bool:
    return problem.cells.periods is not None or bool(problem.cells.groupings)


def resolve(problem: Problem, options: Gls, limits: Limits) -> Gls:
    if _needs_mixed_model(problem):
        if options.likelihood == "reml":
            raise not_applicable("With `time` or `groups`, `gls` has only `likelihood: ml`. Remove the option.")
        return naive.resolve(problem, options)
    covariance.check_size(problem, options.name, problem.complete)
    # Without a map, areas still have effects of their own.
    return covariance.resolve(problem, options, ONE_FIELD, needs_map=not problem.places.grouped)


def _freedom(stack: Stack) -> int:
    """The places, less the coefficients that only places can inform. Right for those, and cautious for the rest."""
    informed_within = np.linalg.matrix_rank(stack.within_gram[: stack.q, : stack.q], tol=1e-12, hermitian=True)
    return int(stack.places - stack.q + informed_within)


def estimate(problem: Problem, options: Gls) -> Estimate:
    if _needs_mixed_model(problem):
        return naive.estimate(problem, options)
    structure = covariance.structure_of(problem, options, ONE_FIELD)
    fit = naive_fit(problem, structure, options.likelihood == "reml", covariance.fixed_by(options, structure))
    coefficients = fit.coefficients()
    parameters = covariance.parameters_of(fit, known_rows=problem.outcome_variances is not None)
    return Estimate(
        coefficients=coefficient_table(problem, coefficients, fit.covariance, _freedom(fit.profile.stack)),
        parameters=parameters,
        log_likelihood=fit.log_likelihood,
        diagnostics=covariance.diagnostics_of(fit),
        warnings=covariance.fit_warnings(structure, parameters, fit.optimum.converged),
        rows=lambda: row_values(problem, structure, fit, problem.noisy, coefficients, fit.covariance),
        standardised=lambda: standardised(problem, structure, fit, coefficients),
        redraw=lambda rng: about_trend(problem, structure, fit.components, problem.design @ coefficients, rng),
        residual_curve=covariance.curve_of(fit),
    )


def _as_run(request: dict[str, Any], options: dict[str, Any]) -> str:
    effects = "a spatial effect and a nugget" if "covariance" in options else "independent effects"
    return f"generalised least squares with {effects}, which ignores measurement error"


METHOD = Method(
    options=Gls,
    title="Naive, with a spatial effect",
    as_run=_as_run,
    description="generalised least squares with a spatial effect and a nugget, which ignores measurement error",
    estimate=estimate,
    resolve=resolve,
    features=ALL_FEATURES,
)
