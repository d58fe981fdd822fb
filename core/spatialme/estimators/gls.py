"""Generalised least squares with a spatial effect and a nugget, by ML or REML."""

from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, coefficient_table
from spatialme.regression.method import Method
from spatialme.regression.spatial_regression import naive_fit, row_values
from spatialme.requests.methods import Gls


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


METHOD = Method(
    options=Gls,
    description="generalised least squares with a spatial effect and a nugget, which ignores measurement error",
    estimate=estimate,
    resolve=covariance.resolve,
)
