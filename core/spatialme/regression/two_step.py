"""The first step of both corrections in Huque, Bondell & Ryan (2014): a spatial model for W."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialme.errors import InputError, NotIdentifiedError
from spatialme.limits import Limits
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import (
    CoefficientTable,
    Estimate,
    Inference,
    RowValues,
    coefficient_table,
    not_applicable,
    per_term,
)
from spatialme.regression.profile import CLEAR_EVIDENCE, SOME_EVIDENCE, Components, ProfileFit
from spatialme.regression.redrawing import about_trend, place_effects
from spatialme.regression.sample import Sample
from spatialme.regression.structures import TWO_STEP
from spatialme.requests.methods import TwoStep
from spatialme.results.base import Notice
from spatialme.results.estimates import Parameter
from spatialme.spatial.structure import Factor

_STEP = 1e-4
# In standard errors. Each nudge is a refit, so it must stand clear of the search's tolerance.
_ERROR_NUDGE = 0.25
# Below this, the approximation says only that the likelihood is flat.
_LEAST_FREEDOM = 4
_LOWEST_RELIABILITY = 0.05
_LOW_RELIABILITY = 0.25


@dataclass(frozen=True)
class CovariateModel:
    """W's `fit`, with the components `components`. U has the `known` variances, or else is the whole nugget."""

    fit: ProfileFit
    components: Components
    known: Array | None

    @property
    def estimated(self) -> bool:
        return self.known is None

    @property
    def errors(self) -> Array:
        return np.array([self.components.nugget]) if self.known is None else self.known

    @cached_property
    def _factor(self) -> Factor:
        return self.fit.profile.factor(self.components)

    def predict(self, w: Array) -> Array:
        """E[X | W] = mu + Sx Sw^-1 (W - mu), which is W less its predicted error."""
        residuals = w - self.fit.profile.stack.design @ self.fit.coefficients()
        return w - self.errors * self._factor.solve(residuals[:, None])[:, 0]

    @property
    def prediction(self) -> Array:
        return self.predict(self.fit.profile.stack.responses[:, 0])

    def true_nugget(self) -> float:
        separate = self.fit.profile.fixed.errors is not None
        return self.components.nugget - (0.0 if separate else float(self.errors[0]))

    def variance_through(self, slope_under: Callable[["CovariateModel"], float]) -> float:
        """What the uncertainty of W's covariance adds to a slope's variance, by the delta method."""
        centre = slope_under(self)
        return sum(
            ((slope_under(replace(self, components=moved)) - centre) / step) ** 2
            for moved, step in _nudges(self.fit, self.components)
        )


def _nudges(fit: ProfileFit, components: Components) -> Iterator[tuple[Components, float]]:
    """`components`, nudged in each independent direction of the fit's uncertainty, and how far in standard errors."""
    for direction in fit.spread.T:
        step = _STEP / np.abs(direction).max()
        spatial, nugget = np.exp(step * direction[1:3]) * (components.spatial_variance, components.nugget)
        yield Components(components.theta + step * direction[0], spatial, nugget), step


def _small_sample_terms(result: "Correction", most_freedom: float) -> tuple[float, float]:
    """The outcome's covariance was estimated: the factor by which that raises the slope's variance
    (Kenward & Roger 1997, without the second derivatives), and Satterthwaite's degrees of freedom."""

    def slope_and_variance(components: Components) -> tuple[float, float]:
        (coefficients, spread), factor = (
            result.outcome_fit.coefficients_given(components),
            result.factor_under(components),
        )
        return coefficients[-1] / factor, spread[-1, -1] / factor**2

    slope, variance = slope_and_variance(result.outcome_fit.components)
    slope_variance = relative_variance = 0.0
    for moved, step in _nudges(result.outcome_fit, result.outcome_fit.components):
        other, other_variance = slope_and_variance(moved)
        slope_variance += ((other - slope) / step) ** 2
        relative_variance += ((other_variance / variance - 1) / step) ** 2
    freedom = 2 / max(relative_variance, 2 / most_freedom)
    return 1 + 2 * slope_variance / variance, max(freedom, min(_LEAST_FREEDOM, most_freedom))


@dataclass(frozen=True)
class Correction:
    """A second step's answer. `reliability` is the share of W's usable variance that is X's.

    `slope_under` gives the slope for another model of W, with the outcome's covariance held. `factor_under`
    gives what the outcome fit's slope is divided by, were that fit's covariance another.
    """

    estimates: Array
    covariance: Array
    outcome_fit: ProfileFit
    reliability: float
    parameters: list[Parameter]
    rows: Callable[[], RowValues]
    slope_under: Callable[[CovariateModel], float]
    factor_under: Callable[[Components], float] = lambda components: 1.0


Correct = Callable[[Problem, CovariateModel], Correction]


def resolve(problem: Problem, options: TwoStep, limits: Limits) -> TwoStep:
    if problem.errors[0] is None and options.covariate_residual_variance:
        raise not_applicable("`covariate_residual_variance` needs the covariate's error variance. Give that too.")
    if options.blocks is not None:
        if problem.places.points is None:
            raise not_applicable("`blocks` are clusters of locations. Give a `location` too, or remove the option.")
        if options.blocks > len(problem.places.distinct):
            raise InputError("too_few_locations", "There are more `blocks` than locations. Ask for fewer.")
    return covariance.resolve_on_complete_rows(problem, options, TWO_STEP)


def covariate_model(problem: Problem, options: TwoStep) -> CovariateModel:
    """Fit W on H. With the error known, its nugget is held at or above the error's variance."""
    structure = covariance.structure_of(problem, options, TWO_STEP)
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
            return CovariateModel(free, free.components, None)
        if free.components.nugget >= known.scale:
            return CovariateModel(free, free.components, known.variances)
        # The free optimum breaks the constraint, so the constrained one lies on it.
        fixed = replace(fixed, nugget=0.0)
    held = problem.once(
        ("covariate", structure, reml, fixed, known.variances.tobytes()),
        lambda: covariance.fit_response(structure, problem.exact, w, reml, replace(fixed, errors=known.variances)),
    )
    return CovariateModel(held, held.components, known.variances)


def require_reliability(problem: Problem, reliability: float) -> None:
    if not reliability >= _LOWEST_RELIABILITY:
        raise NotIdentifiedError.of("all_error" if problem.errors[0] else "all_nugget", term=problem.noisy_terms[0])


def estimate(problem: Problem, options: TwoStep, correct: Correct) -> Estimate:
    model = covariate_model(problem, options)
    _require_pattern(problem, model)
    result = correct(problem, model)
    error_se, by_error = _uncertainty_of_repeats(problem, options, correct, result)
    fit, parameters = result.outcome_fit, result.parameters + _covariate_parameters(problem, options, model, error_se)
    diagnostics = covariance.diagnostics_of(fit, model.fit)
    diagnostics.spatial_share = per_term(problem, [covariance.spatial_share_of(model.fit)])
    warnings = covariance.fit_warnings(model.fit.profile.structure, parameters, bool(diagnostics.converged))
    return Estimate(
        coefficients=_coefficients(problem, model, result, result.covariance + by_error),
        parameters=parameters,
        diagnostics=diagnostics,
        warnings=warnings + _warnings(problem.noisy_terms[0], model, result.reliability),
        rows=result.rows,
        redraw=lambda rng: _redraw(problem, model, result, rng),
        standardised=lambda: Sample.of(problem, fit.profile.structure).standardised(fit, fit.residuals),
        residual_curve=covariance.curve_of(fit),
        covariate_curves=[covariance.curve_of(model.fit)],
    )


def _require_pattern(problem: Problem, model: CovariateModel) -> None:
    if model.estimated and model.fit.spatial_evidence < SOME_EVIDENCE:
        raise NotIdentifiedError.of("no_pattern", term=problem.noisy_terms[0])


def _uncertainty_of_repeats(
    problem: Problem, options: TwoStep, correct: Correct, result: Correction
) -> tuple[float | None, Array]:
    """The standard error of a variance pooled from repeats, and what it adds to the coefficients' covariance."""
    known = problem.errors[0]
    if known is None or known.freedom is None:
        return None, np.zeros_like(result.covariance)
    error_se = known.scale * np.sqrt(2 / known.freedom.sum())
    nudged = problem.with_errors([replace(known, scale=known.scale - _ERROR_NUDGE * error_se)])
    shift = (result.estimates - correct(nudged, covariate_model(nudged, options)).estimates) / _ERROR_NUDGE
    return error_se, np.outer(shift, shift)


def _coefficients(problem: Problem, model: CovariateModel, result: Correction, spread: Array) -> CoefficientTable:
    """The slope's interval also carries the uncertainty of both covariances."""
    freedom = problem.n - len(result.estimates)

    def infer(terms: dict[str, float], slope: float, _: float) -> Inference | None:
        if problem.noisy_terms[0] not in terms or not problem.wants_intervals:
            return None
        inflation, own_freedom = _small_sample_terms(result, freedom)
        total = inflation * spread[-1, -1] + model.variance_through(result.slope_under)
        return Inference.from_total(problem, slope, np.sqrt(total), own_freedom)

    return coefficient_table(problem, result.estimates, spread, freedom, infer)


def _redraw(problem: Problem, model: CovariateModel, result: Correction, rng: np.random.Generator) -> Problem:
    """W from its model, then Y about E[X | W]. The outcome's fitted covariance holds what that leaves of X."""
    structure, known = model.fit.profile.structure, problem.errors[0]
    w = problem.exact @ model.fit.coefficients() + place_effects(
        structure, replace(model.components, nugget=model.true_nugget()), rng
    )
    w += np.sqrt(model.errors) * rng.standard_normal(problem.n)
    trend = np.column_stack([problem.exact, model.predict(w)]) @ result.estimates
    measured = problem.changed(measured=w[:, None], errors=[known and known.redrawn(known.scale, rng)])
    return about_trend(measured, structure, result.outcome_fit.components, trend, rng)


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
        notices.append(Notice.of("weak_identification", "hard_to_tell", term=term))
    if model.estimated:
        notices.append(Notice.of("error_variance_estimated", term=term))
    return notices
