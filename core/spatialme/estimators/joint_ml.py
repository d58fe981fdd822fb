"""Joint maximum likelihood of the outcome and the error-prone covariates (Li, Tang & Lin 2009)."""

import numpy as np

from spatialme.joint import summary
from spatialme.joint.model import JointModel
from spatialme.limits import DENSE_ROWS, Limits
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, not_applicable
from spatialme.regression.method import Method
from spatialme.regression.references import LI_2009
from spatialme.requests.methods import JointMl


def resolve(problem: Problem, options: JointMl, limits: Limits) -> JointMl:
    for term, error in zip(problem.noisy_terms, problem.errors, strict=True):
        if error is None:
            alternative = " Without it, use `spatial_iv`." if problem.family == "gaussian" else ""
            raise not_applicable(
                f"`joint_ml` needs the error variance of '{term}': give its `variance`, `se`, `moe` or `repeats`, "
                f"or run a sensitivity analysis.{alternative}"
            )
    several = len(problem.errors) > 1
    if several and options.given_fields("covariate_spatial_variance", "covariate_residual_variance"):
        raise not_applicable("With several error-prone covariates their variances cannot be fixed. Remove them.")
    repeats = any(error and error.freedom is not None for error in problem.errors)
    if options.algorithm == "em" and (several or repeats or problem.family != "gaussian" or problem.n > DENSE_ROWS):
        raise not_applicable(
            f"`algorithm: em` is for a Gaussian outcome, one error-prone covariate without `repeats`, and at most "
            f"{DENSE_ROWS} rows. Use `algorithm: direct`."
        )
    options = covariance.resolve(problem, options, limits)
    if options.covariance != "car" and not options.covariate_residual_variance:
        _refuse_exact_twins(problem)
    return options


def _refuse_exact_twins(problem: Problem) -> None:
    """Equal, exact values at one location make the likelihood unbounded as X's nugget goes to zero."""
    location = np.cumsum(problem.places.starts_location)
    for term, values, error in zip(problem.noisy_terms, problem.noisy.T, problem.errors, strict=True):
        if error is not None and error.pattern is not None:
            exact = error.variances == 0
            same_place = np.diff(location[exact]) == 0
            if same_place.any() and not np.diff(values[exact])[same_place].any():
                raise not_applicable(
                    f"`joint_ml` has no maximum when rows at one location have the same exact value of '{term}'. "
                    "Aggregate them, or fix `covariate_residual_variance` above 0."
                )


def estimate(problem: Problem, options: JointMl) -> Estimate:
    structure = covariance.structure_of(problem, options)
    fixed = covariance.fixed_by(options, structure), covariance.fixed_by(options, structure, "covariate_")
    errors = [error for error in problem.errors if error is not None]
    model = JointModel(problem, structure, problem.exact, problem.noisy, errors, fixed, options.shared_correlation)
    return summary.estimate(problem, model, use_em=options.algorithm == "em")


METHOD = Method(
    options=JointMl,
    description="joint maximum likelihood of outcome and covariate given the error variance (Li et al. 2009), by "
    "Laplace approximation for counts",
    reference=LI_2009,
    estimate=estimate,
    resolve=resolve,
    corrected=True,
    uses_error=True,
    counts=True,
)
