"""Generalised least squares with a spatial effect and a nugget, by ML or REML."""

import numpy as np

from spatialme.estimators import covariance
from spatialme.estimators.base import Estimate, RowValues, coefficient_table
from spatialme.likelihood.profile import Fixed, ProfileFit
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Gls
from spatialme.spatial.structure import Structure


def naive_fit(problem: Problem, structure: Structure, reml: bool, fixed: Fixed) -> ProfileFit:
    return problem.once(
        ("gls", structure, reml, fixed),
        lambda: covariance.fit_response(structure, problem.design, problem.outcome, reml, fixed),
    )


def row_values(problem: Problem, fit: ProfileFit, covariates: Array, coefficients: Array) -> RowValues:
    """Split what the coefficients leave of the outcome into its spatial and independent parts."""
    trend = np.hstack([problem.exact, covariates]) @ coefficients
    residuals = problem.outcome - trend
    effect = residuals - fit.noise_part(residuals, fit.components.nugget)
    return RowValues(covariates, effect, trend + effect)


def estimate(problem: Problem, options: Gls) -> Estimate:
    structure = covariance.structure_of(problem, options)
    fit = naive_fit(problem, structure, options.likelihood == "reml", covariance.fixed_by(options, structure))
    coefficients, parameters = fit.coefficients(), covariance.parameters_of(fit)
    return Estimate(
        coefficients=coefficient_table(problem, coefficients, fit.covariance, problem.n - len(coefficients)),
        parameters=parameters,
        log_likelihood=fit.log_likelihood,
        diagnostics=covariance.diagnostics_of(fit),
        warnings=covariance.fit_warnings(structure, parameters, fit.optimum.converged),
        rows=lambda: row_values(problem, fit, problem.noisy, coefficients),
        residual_curve=covariance.curve_of(fit),
    )
