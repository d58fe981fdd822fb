"""Joint maximum likelihood of the outcome and the error-prone covariates (Li, Tang & Lin 2009)."""

import numpy as np

from spatialme.joint import summary
from spatialme.joint.model import JointModel
from spatialme.joint.observations import Observations
from spatialme.limits import DENSE_ROWS, Limits
from spatialme.problem.problem import ALL_FEATURES, Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, not_applicable
from spatialme.regression.method import Method
from spatialme.regression.references import LI_2009
from spatialme.requests.methods import JointMl

# A mean, two variances and a correlation, with some to spare.
_FEWEST_MEASURED = 7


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
    plain = problem.family == "gaussian" and problem.places.mapped and not (several or repeats or problem.features)
    if options.algorithm == "em" and not (plain and problem.n <= DENSE_ROWS):
        raise not_applicable(
            "`algorithm: em` is for a Gaussian outcome on a map, one error-prone covariate without `repeats`, and "
            f"at most {DENSE_ROWS} complete, equally precise rows, one per place. Use `algorithm: direct`."
        )
    covariance.check_size(problem, options.name, problem.with_outcome)
    _check_measured(problem)
    options = covariance.resolve(problem, options, limits, needs_map=False)
    if options.covariance not in (None, "car") and not options.covariate_residual_variance:
        _refuse_exact_twins(problem)
    chosen = "shared_correlation" in options.model_fields_set or options.given_fields("range", "dependence")
    if not chosen and len(problem.complete) < len(problem.with_outcome) / 2:
        # The slope then rests on the covariate's own correlation, which the outcome's must not bend.
        return options.model_copy(update={"shared_correlation": False})
    return options


def _check_measured(problem: Problem) -> None:
    """Without a map, a measurement says nothing of any other place."""
    with_outcome = problem.places.of_row[problem.with_outcome]
    for k, term in enumerate(problem.noisy_terms):
        seen, remedy = problem.measured_places(k), "Add measurements."
        if not problem.places.mapped:
            seen, remedy = np.intersect1d(seen, with_outcome), "Give a `location` or `neighbours` to link the others."
        if len(seen) < _FEWEST_MEASURED:
            raise not_applicable(
                f"`joint_ml` needs '{term}' measured in at least {_FEWEST_MEASURED} places that it can relate to "
                f"the outcome, and there are {len(seen)}. {remedy}"
            )


def _refuse_exact_twins(problem: Problem) -> None:
    """Equal, exact values at one location make the likelihood unbounded as X's nugget goes to zero."""
    location = np.cumsum(problem.places.starts_location)
    for term, values, error in zip(problem.noisy_terms, problem.measured.T, problem.errors, strict=True):
        if error is not None and error.pattern is not None:
            exact = (error.variances == 0) & ~np.isnan(values)
            same_place = np.diff(location[exact]) == 0
            if same_place.any() and not np.diff(values[exact])[same_place].any():
                raise not_applicable(
                    f"`joint_ml` has no maximum when rows at one location have the same exact value of '{term}'. "
                    "Name their `area`, or fix `covariate_residual_variance` above 0."
                )


def estimate(problem: Problem, options: JointMl) -> Estimate:
    structure = covariance.structure_of(problem, options)
    fixed = covariance.fixed_by(options, structure), covariance.fixed_by(options, structure, "covariate_")
    errors = [error for error in problem.errors if error is not None]
    observations = Observations(problem, problem.exact, problem.measured, errors)
    model = JointModel(observations, structure, fixed, options.shared_correlation)
    return summary.estimate(model, use_em=options.algorithm == "em")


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
    features=ALL_FEATURES,
    infers_missing=True,
)
