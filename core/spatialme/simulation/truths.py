"""A design's true values, and handing some of them to a method."""

from typing import Any

from spatialme.estimators import METHODS
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import not_applicable
from spatialme.requests.design import Model
from spatialme.requests.methods import (
    CovarianceChoice,
    CovariateCovariance,
    JointMl,
    Options,
    OutcomeCovariance,
    Semiparametric,
    TwoStep,
)
from spatialme.requests.simulation import DrawnMap
from spatialme.results.estimates import INTERCEPT
from spatialme.simulation.draw import Draw

# These cannot estimate the error's size, or are not meant to, so they are told it unless `given` says otherwise.
_TOLD_THE_ERROR = ("joint_ml", "corrected_score")
# These parts of X are drawn even where its lasting part is a real column.
_ADDED_TO_COVARIATE = ("covariate_changing_", "covariate_group_", "covariate_row_")


def _correlation_name(design: Model) -> str:
    return "dependence" if design.covariance == "car" else "range"


def true_coefficient(design: Model, term: str) -> float | None:
    if term == INTERCEPT and design.has_follow_up:
        return None  # The fitted baseline hazard takes it up.
    others = {INTERCEPT: design.intercept, "z": design.exact_slope or 0.0, "w:z": design.interaction or 0.0}
    return others.get(term, design.slope)


def true_parameter(design: Model, method: str, name: str, other: str | None) -> float | None:
    if method == "corrected_score" and design.kind.is_count and name != "error_variance":
        return None  # Its covariance is that of working residuals, which are not on the scale of the link.
    if name.endswith("_autocorrelation"):
        return _true_autocorrelation(design, name)
    if name.startswith("covariate_") and not _is_drawn(design, name):
        return None
    if _is_blurred_by_two_periods(design, name):
        return None
    if name == "covariate_group_variance" and other not in design.covariate_groupings:
        return 0.0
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


def _is_drawn(design: Model, name: str) -> bool:
    """Return whether the design draws this part of X, on the scale of X itself."""
    return design.has_drawn_covariate or (name.startswith(_ADDED_TO_COVARIATE) and not design.is_sampled)


def _prefix(name: str) -> str:
    return "covariate_" if name.startswith("covariate_") else ""


def _true_autocorrelation(design: Model, name: str) -> float | None:
    prefix = _prefix(name)
    part = name.removeprefix(prefix).removesuffix("_autocorrelation")
    variance = f"{prefix}changing_{part}_variance"
    if not getattr(design, variance) or (prefix and not _is_drawn(design, variance)):
        return None
    return float(getattr(design, f"{prefix}autocorrelation"))


def _is_blurred_by_two_periods(design: Model, name: str) -> bool:
    """With two periods the fit has no autocorrelation, and takes what a changing part remembers for a lasting one."""
    part = next((part for part in ("spatial", "residual") if f"{part}_" in name), None)
    if design.periods != 2 or part is None:
        return False
    return bool(_true_autocorrelation(design, f"{_prefix(name)}{part}_autocorrelation"))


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
    if "covariance" in given and (design.is_panel or design.groupings or design.per == "row"):
        raise not_applicable(
            "The variances of periods, groups and a row's own covariate cannot be fixed. In `given`, put "
            "`correlation` in place of `covariance`."
        )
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
        true = draw.truth.covariates[draw.truth.rows.unit_of_cell]
        return problem.changed(measured=true, errors=[KnownError(0.0) if told else None for _ in problem.errors])
    return problem if told else problem.with_errors([None] * len(problem.errors))
