"""The instrument's solution as an `Estimate`."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from spatialme.estimators.spatial_iv import areas, counts, reliability
from spatialme.estimators.spatial_iv.search import Interval, contrast_for, slope_covariance
from spatialme.estimators.spatial_iv.solution import Solution, solve
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import (
    WEAK_F,
    Estimate,
    Inference,
    RowValues,
    coefficient_table,
    per_term,
    unbounded,
)
from spatialme.regression.profile import Fixed, ProfileFit
from spatialme.regression.redrawing import about_trend
from spatialme.regression.sample import Sample
from spatialme.regression.spatial_regression import fit_columns, standardised
from spatialme.regression.structures import INSTRUMENTED
from spatialme.requests.methods import SpatialIv
from spatialme.results.base import Notice
from spatialme.results.estimates import Diagnostics, IntervalKind, Parameter
from spatialme.spatial.structure import Structure

_MISLEADING_SE = 2
# The bounds are the same at any level, so their `se` is that of a 95% interval as wide.
_WIDTH_IN_ERRORS = 3.92


def estimate(problem: Problem, options: SpatialIv) -> Estimate:
    structure = covariance.structure_of(problem, options, INSTRUMENTED)
    solution = solve(problem, structure)
    gaussian = not problem.kind.is_count
    linear = problem if gaussian else counts.linearised(problem, solution.slopes)[0]
    fit, estimates, spread = _all_coefficients(linear, structure, solution)
    fits, terms = solution.root.instrument.covariate_fits, problem.noisy_terms
    parameters, diagnostics = _parameters(problem, solution), _diagnostics(problem, solution)
    reliabilities = reliability.implied(problem, solution)
    diagnostics.implied_reliability = per_term(problem, [each.value for each in reliabilities])

    @cache
    def rows() -> RowValues:
        values = areas.row_values(linear, structure, fit, fits, estimates)
        return values if gaussian else counts.as_counts(problem, values)

    def redraw(rng: np.random.Generator) -> Problem:
        if gaussian:
            return _redraw(problem, structure, fit, estimates, rng)
        return _redraw_counts(problem, linear, structure, fit, estimates, rows().covariates, rng)

    return Estimate(
        coefficients=coefficient_table(problem, estimates, spread, infer=partial(_inference, terms, solution)),
        parameters=parameters,
        diagnostics=diagnostics,
        warnings=_warnings(problem, solution)
        + reliability.warnings(problem, reliabilities)
        + covariance.fit_warnings(structure, parameters, bool(diagnostics.converged)),
        rows=rows,
        standardised=(lambda: standardised(problem, structure, fit, estimates)) if gaussian else None,
        # The bounds' middle varies far less than it errs.
        redraw=None if solution.root.instrument.blind[0] else redraw,
        p_value_at=lambda term, value: solution.p_value(terms.index(term), value),
        residuals_use_observed=True,
        residual_curve=covariance.curve_of(solution.moments.fit) if gaussian else None,
        covariate_curves=[covariance.curve_of(each) for each in fits],
    )


def _inference(terms: list[str], solution: Solution, chosen: dict[str, float], *_: float) -> Inference | None:
    if (term := next(iter(chosen))) not in terms or solution.intervals is None:
        return None
    k = terms.index(term)
    only_bounds = solution.contradicted or solution.root.instrument.blind[k]
    kind: IntervalKind = "bounds" if only_bounds else "test_inversion"
    return Inference(solution.intervals[k].low, solution.intervals[k].high, solution.p_value(k, 0.0), kind=kind)


def _slope_covariance(solution: Solution) -> Array:
    if solution.root.instrument.blind[0] and solution.intervals:
        # There are only the bounds to go by.
        interval = solution.intervals[0]
        return np.full((1, 1), ((interval.high - interval.low) / _WIDTH_IN_ERRORS) ** 2)
    return slope_covariance(solution.moments, solution.slopes)


def _all_coefficients(problem: Problem, structure: Structure, solution: Solution) -> tuple[ProfileFit, Array, Array]:
    """The other coefficients are the GLS fit of Y - W c. P is orthogonal to it, so the variances add."""
    fit, slopes, p = solution.moments.fit, solution.slopes, len(solution.slopes)
    if problem.places.grouped:  # That fit is to the areas' means.
        responses = np.column_stack([problem.noisy, problem.outcome - problem.noisy @ slopes])
        fit = fit_columns(Sample.of(problem, structure), problem.exact, responses, np.eye(p + 1)[p], True, Fixed())
        others = fit.coefficients()
    else:
        others = fit.coefficients(contrast_for(slopes))
    by_slope = np.vstack([-fit.coefficients(np.eye(p + 1)[:, :p]), np.eye(p)])
    spread = by_slope @ _slope_covariance(solution) @ by_slope.T
    spread[:-p, :-p] += fit.covariance
    return fit, np.append(others, slopes), spread


def _redraw(
    problem: Problem, structure: Structure, fit: ProfileFit, estimates: Array, rng: np.random.Generator
) -> Problem:
    """New residuals e = Y - W c with their fitted covariance V, and W moved with them, since both hold the error.

    With cov(W, e) = k I, the part of W that is independent of e is W - k V^-1 e. That part stays.
    """
    sample = Sample.of(problem, structure)
    residuals = problem.outcome - problem.design @ estimates
    drawn = about_trend(problem, structure, fit.components, 0 * residuals, rng).outcome
    old, new = (fit.factor.solve(sample.means(each[sample.rows])[:, None]) for each in (residuals, drawn))
    measured = problem.measured.copy()
    measured[sample.seen] += (new - old) @ np.linalg.lstsq(old, measured[sample.seen])[0]
    remeasured = problem.changed(measured=measured)
    return remeasured.changed(outcome=remeasured.design @ estimates + drawn)


def _redraw_counts(
    problem: Problem,
    linear: Problem,
    structure: Structure,
    fit: ProfileFit,
    estimates: Array,
    smooth: Array,
    rng: np.random.Generator,
) -> Problem:
    """New counts for the same W. Y - W c keeps its fitted covariance, and its link to W's roughness."""
    sample, fine_detail = Sample.of(linear, structure), problem.noisy - smooth
    residuals = (linear.outcome - problem.design @ estimates)[sample.rows]
    link = np.linalg.lstsq(fine_detail[sample.rows], residuals)[0]
    components = replace(
        fit.components, nugget=max(fit.components.nugget - float(np.var(fine_detail[sample.rows] @ link)), 0.0)
    )
    return counts.about_trend(problem, structure, components, problem.design @ estimates + fine_detail @ link, rng)


def _parameters(problem: Problem, solution: Solution) -> list[Parameter]:
    parameters = covariance.parameters_of(solution.moments.fit)
    for term, fit in zip(problem.noisy_terms, solution.root.instrument.covariate_fits, strict=True):
        parameters += [
            each.model_copy(update={"name": each.name.replace("residual_variance", "nugget")})
            for each in covariance.parameters_of(fit, "covariate_", term)
        ]
    return parameters


def _diagnostics(problem: Problem, solution: Solution) -> Diagnostics:
    fits, moved = solution.root.instrument.covariate_fits, solution.moments is not solution.root.moments
    diagnostics = covariance.diagnostics_of(solution.moments.fit, *fits)
    diagnostics.converged = bool(diagnostics.converged and (solution.root.solved or moved))
    diagnostics.instrument_strength = per_term(problem, map(solution.moments.strength, range(len(fits))))
    diagnostics.spatial_share = per_term(problem, map(covariance.spatial_share_of, fits))
    return diagnostics


def _warnings(problem: Problem, solution: Solution) -> list[Notice]:
    notices, widths = [], 2 * solution.root.critical * np.sqrt(_slope_covariance(solution).diagonal())
    for k, interval in enumerate([] if solution.contradicted else solution.intervals or []):
        notices += _interval_warnings(problem.noisy_terms[k], solution.moments.strength(k), interval, widths[k])
    if solution.contradicted:
        notices.append(Notice.of("assumptions_contradicted"))
    elif solution.misfit:
        notices.append(Notice.of("boundary_estimate", "nearest_slope", term=problem.noisy_terms[0]))
    return notices


def _interval_warnings(term: str, strength: float, interval: Interval, wald_width: float) -> list[Notice]:
    notices, width = [], interval.high - interval.low
    if strength < WEAK_F or np.isinf(width):
        notices.append(Notice.of("weak_identification", "weak_instrument", term=term, strength=strength, wanted=WEAK_F))
    elif width > _MISLEADING_SE * wald_width:
        notices.append(Notice.of("se_understates_interval", term=term))
    if np.isinf(width):
        notices.append(unbounded(term))
    if interval.in_pieces:
        notices.append(Notice.of("disjoint_interval", term=term))
    return notices
