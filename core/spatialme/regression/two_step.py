"""The first step of both corrections in Huque, Bondell & Ryan (2014): a spatial model for W."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialme.errors import InputError, not_identified
from spatialme.limits import Limits
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, RowValues, coefficient_table, not_applicable, per_term, weak
from spatialme.regression.profile import CLEAR_EVIDENCE, SOME_EVIDENCE, ProfileFit
from spatialme.requests.methods import TwoStep
from spatialme.results.base import Notice
from spatialme.results.fit import Parameter

_LOWEST_RELIABILITY = 0.05
_LOW_RELIABILITY = 0.25


@dataclass(frozen=True)
class CovariateModel:
    """`errors` are U's variances: given, or else the whole nugget of W."""

    fit: ProfileFit
    errors: Array
    estimated: bool

    @property
    def prediction(self) -> Array:
        """E[X | W] = mu + Sx Sw^-1 (W - mu), which is W less its predicted error."""
        return self.fit.profile.stack.responses[:, 0] - self.fit.noise_part(self.fit.residuals, self.errors)

    def true_nugget(self) -> float:
        separate = self.fit.profile.fixed.errors is not None
        return self.fit.components.nugget - (0.0 if separate else float(self.errors[0]))


@dataclass(frozen=True)
class Correction:
    """A second step's answer. `reliability` is the share of W's usable variance that is X's."""

    estimates: Array
    covariance: Array
    outcome_fit: ProfileFit
    reliability: float
    parameters: list[Parameter]
    rows: Callable[[], RowValues]


def resolve(problem: Problem, options: TwoStep, limits: Limits) -> TwoStep:
    if problem.errors[0] is None and options.covariate_residual_variance:
        raise not_applicable("`covariate_residual_variance` needs the covariate's error variance. Give that too.")
    if options.blocks is not None:
        if problem.places.points is None:
            raise not_applicable("`blocks` are clusters of locations. Give a `location` too, or remove the option.")
        if options.blocks > len(problem.places.distinct):
            raise InputError("too_few_locations", "There are more `blocks` than locations. Ask for fewer.")
    return covariance.resolve_on_complete_rows(problem, options, limits)


def covariate_model(problem: Problem, options: TwoStep) -> CovariateModel:
    """Fit W on H. With the error known, its nugget is held at or above the error's variance."""
    structure = covariance.structure_of(problem, options)
    reml, fixed = options.likelihood == "reml", covariance.fixed_by(options, structure, "covariate_")
    known = problem.errors[0]
    w = problem.noisy[:, 0]
    if known is None or (known.pattern is None and fixed.nugget is None):
        fixed = replace(fixed, nugget=None)
        free = problem.once(
            ("covariate", structure, reml, fixed),
            lambda: covariance.fit_response(structure, problem.exact, w, reml, fixed),
        )
        if known is None:
            return CovariateModel(free, np.array([free.components.nugget]), estimated=True)
        if free.components.nugget >= known.scale:
            return CovariateModel(free, known.variances, estimated=False)
        # The free optimum breaks the constraint, so the constrained one lies on it.
        fixed = replace(fixed, nugget=0.0)
    held = problem.once(
        ("covariate", structure, reml, fixed, known.variances.tobytes()),
        lambda: covariance.fit_response(structure, problem.exact, w, reml, replace(fixed, errors=known.variances)),
    )
    return CovariateModel(held, known.variances, estimated=False)


def require_reliability(problem: Problem, reliability: float) -> None:
    if not reliability >= _LOWEST_RELIABILITY:
        raise not_identified(
            f"Nearly all the usable variance of '{problem.noisy_terms[0]}' is taken for error, so the corrected "
            "slope would be noise divided by almost zero. Give the error variance, or check the one given."
        )


def estimate(problem: Problem, options: TwoStep, correct: Callable[[Problem, CovariateModel], Correction]) -> Estimate:
    term, known = problem.noisy_terms[0], problem.errors[0]
    model = covariate_model(problem, options)
    if model.estimated and model.fit.spatial_evidence < SOME_EVIDENCE:
        raise not_identified(
            f"'{term}' shows no clear spatial correlation, so its true values cannot be told from its errors. "
            "Give its error variance, or run a sensitivity analysis."
        )
    result = correct(problem, model)
    spread, error_se = result.covariance, None
    if known is not None and known.freedom is not None:
        # The delta method carries the uncertainty of a variance pooled from repeats into the coefficients.
        error_se = known.scale * np.sqrt(2 / known.freedom.sum())
        nudged = problem.with_errors([replace(known, scale=known.scale - error_se / 4)])
        shift = 4 * (result.estimates - correct(nudged, covariate_model(nudged, options)).estimates)
        spread = spread + np.outer(shift, shift)

    parameters = result.parameters + _covariate_parameters(problem, options, model, error_se)
    diagnostics = covariance.diagnostics_of(result.outcome_fit, model.fit)
    diagnostics.spatial_share = per_term(problem, [covariance.spatial_share_of(model.fit)])
    warnings = covariance.fit_warnings(model.fit.profile.structure, parameters, bool(diagnostics.converged))
    return Estimate(
        coefficients=coefficient_table(problem, result.estimates, spread, problem.n - len(result.estimates)),
        parameters=parameters,
        diagnostics=diagnostics,
        warnings=warnings + _warnings(term, model, result.reliability),
        rows=result.rows,
        residual_curve=covariance.curve_of(result.outcome_fit),
        covariate_curves=[covariance.curve_of(model.fit)],
    )


def _covariate_parameters(
    problem: Problem, options: TwoStep, model: CovariateModel, error_se: float | None
) -> list[Parameter]:
    term, known = problem.noisy_terms[0], problem.errors[0]
    *parameters, nugget = covariance.parameters_of(model.fit, "covariate_", term)
    if known is None:
        parameters.append(nugget.model_copy(update={"name": "error_variance"}))
    else:
        value, given = model.true_nugget(), options.covariate_residual_variance is not None
        parameters += [
            nugget.model_copy(update={"estimate": value, "fixed": given, "at_boundary": value == 0 and not given}),
            Parameter(name="error_variance", term=term, estimate=known.reported, se=error_se, fixed=error_se is None),
        ]
    mean, mean_se = model.fit.coefficients()[0], np.sqrt(model.fit.covariance[0, 0])
    return [*parameters, Parameter(name="covariate_mean", term=term, estimate=mean, se=mean_se)]


def _warnings(term: str, model: CovariateModel, reliability: float) -> list[Notice]:
    notices = []
    if reliability < _LOW_RELIABILITY or (model.estimated and model.fit.spatial_evidence < CLEAR_EVIDENCE):
        notices.append(weak(f"The true part of '{term}' is hard to tell from its error, so the slope is unreliable."))
    if model.estimated:
        message = (
            f"The error variance was taken to be the whole nugget of '{term}', and `se` treats it as known, so the "
            "interval is too narrow. Use `blocks` for a jackknife error, or `spatial_iv`."
        )
        notices.append(Notice(code="error_variance_estimated", message=message))
    return notices
