"""A design's true values, and handing some of them to a method."""

from typing import Any

from spatialme.estimators import METHODS
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import not_applicable
from spatialme.requests.methods import (
    CovarianceChoice,
    CovariateCovariance,
    JointMl,
    Options,
    OutcomeCovariance,
    Semiparametric,
    TwoStep,
)
from spatialme.requests.simulation import DrawnMap, Model
from spatialme.results.estimates import INTERCEPT
from spatialme.simulation.survey import Draw

# These cannot estimate the error's size, or are not meant to, so they are told it unless `given` says otherwise.
_TOLD_THE_ERROR = ("joint_ml", "corrected_score")


def _correlation_name(design: Model) -> str:
    return "dependence" if design.covariance == "car" else "range"


def true_coefficient(design: Model, term: str) -> float:
    others = {INTERCEPT: design.intercept, "z": design.exact_slope or 0.0, "w:z": design.interaction or 0.0}
    return others.get(term, design.slope)


def true_parameter(design: Model, method: str, name: str) -> float | None:
    if method == "corrected_score" and design.kind.is_count and name != "error_variance":
        return None  # Its covariance is that of working residuals, which are not on the scale of the link.
    if name.startswith("covariate_") and not design.has_drawn_covariate:
        return None
    if name == "dispersion":
        return design.true_dispersion
    if name == "confounding":
        ratio = design.spatial_variance / (design.covariate_spatial_variance or float("inf"))
        return design.confounding * ratio**0.5 if design.has_drawn_covariate and design.error_prone_count == 1 else None
    if name == "error_variance" and (design.kriged_from or design.is_sampled):
        return None
    if name == "row_variance" and design.has_populations:
        return None  # It is that of a row with the mean weight, which each replicate draws anew.
    if name == "error_variance" and isinstance(design, DrawnMap) and design.layout == "clustered":
        near = design.error_variance if design.cluster_error_variance is None else design.cluster_error_variance
        return design.error_variance + (near - design.error_variance) * (design.n // 2) / design.n
    if name.endswith("_covariance"):
        return design.covariate_correlation * float(getattr(design, name.replace("_covariance", "_variance")))
    if name.endswith(("range", "dependence")) and not name.endswith(_correlation_name(design)):
        return None
    value: float | None = getattr(design, name, None)
    return value


def adapt(design: Model, options: Options) -> Options:
    """Default a method's options from the design, and fix those that it is `given`."""
    given = options.given
    if given is None:
        given = ["error_variance"] if options.name in _TOLD_THE_ERROR else []
    update: dict[str, Any] = {"given": given}
    if isinstance(options, CovarianceChoice) and options.covariance is None:
        update |= {"covariance": design.covariance, "smoothness": design.smoothness}
    if isinstance(options, Semiparametric) and design.name == "jsm2014" and "smoothing" not in options.model_fields_set:
        update["smoothing"] = "quartic"
    if "error_variance" in given and not METHODS[options.name].uses_error:
        raise not_applicable(f"`{options.name}` has no use for the error variance. Remove it from `given`.")
    if {"correlation", "covariance"} & set(given):
        if not isinstance(options, OutcomeCovariance):
            raise not_applicable(f"`{options.name}` has no covariance parameters to fix. Remove them from `given`.")
        names = [_correlation_name(design)] + ["spatial_variance", "residual_variance"] * ("covariance" in given)
        # The two-step methods are told about the covariate only, as in the 2014 table's last column.
        fixed = [] if isinstance(options, TwoStep) else list(names)
        if isinstance(options, CovariateCovariance):
            if not design.has_drawn_covariate:
                raise not_applicable("This design's covariate has no true covariance. Remove it from `given`.")
            shared = isinstance(options, JointMl) and options.shared_correlation
            if shared and getattr(design, names[0]) != getattr(design, f"covariate_{names[0]}"):
                raise not_applicable("This design has two correlations. Set `shared_correlation: false`.")
            fixed += [f"covariate_{name}" for name in names[shared:]]
        update |= {name: getattr(design, name) for name in fixed}
    return options.model_copy(update=update)


def as_seen_by(problem: Problem, draw: Draw | None, options: Options) -> Problem:
    """The data with only those truths that the method is given."""
    given = options.given or []
    told = "error_variance" in given or "covariance" in given
    if draw is not None and "covariate" in given:
        return problem.changed(
            measured=draw.truth.covariates, errors=[KnownError(0.0) if told else None for _ in problem.errors]
        )
    return problem if told else problem.with_errors([None] * len(problem.errors))
