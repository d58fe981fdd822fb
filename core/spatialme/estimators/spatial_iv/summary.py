"""Solve for the slopes, test them, and report the fit."""

import numpy as np
from scipy.special import ndtri

from spatialme.estimators.spatial_iv import areas
from spatialme.estimators.spatial_iv.instrument import Moments
from spatialme.estimators.spatial_iv.search import Interval, SlopeTest, contrast_for, fixed_point, slope_covariance
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate, coefficient_table, per_term, weak
from spatialme.regression.least_squares import least_squares
from spatialme.regression.profile import Fixed, ProfileFit
from spatialme.regression.sample import Sample
from spatialme.regression.spatial_regression import fit_columns
from spatialme.requests.methods import SpatialIv
from spatialme.results.base import Notice
from spatialme.spatial.structure import Structure

_WEAK_F = 10
_MISLEADING_SE = 2


def estimate(problem: Problem, options: SpatialIv) -> Estimate:
    structure = covariance.structure_of(problem, options)
    instrument = areas.instrument_for(problem, structure)
    p, stack = instrument.p, instrument.profile.stack
    start = least_squares(np.hstack([stack.design, stack.responses[:, :p]]), stack.responses[:, p])[0][-p:]
    slopes, moments, solved = fixed_point(instrument, start)
    if not solved and p == 1:
        slopes = np.array([SlopeTest(instrument, 0, moments).root(start[0])])
        moments = instrument.at(contrast_for(slopes))
        solved = abs(moments.statistic(0, contrast_for(slopes))) < 0.05

    critical = ndtri((1 + problem.confidence_level) / 2)
    tests = [SlopeTest(instrument, k, moments) for k in range(p)]
    p_values = [test.p_value() for test in tests]
    intervals = [test.interval(slope, critical) for test, slope in zip(tests, slopes, strict=True)]
    strengths = [moments.strength(k) for k in range(p)]

    fit, estimates, spread = _all_coefficients(problem, structure, moments, slopes)
    widths = 2 * critical * np.sqrt(spread.diagonal()[-p:])
    fits = instrument.covariate_fits
    parameters = covariance.parameters_of(moments.fit)
    for term, covariate_fit in zip(problem.noisy_terms, fits, strict=True):
        parameters += [
            each.model_copy(update={"name": each.name.replace("residual_variance", "nugget")})
            for each in covariance.parameters_of(covariate_fit, "covariate_", term)
        ]
    diagnostics = covariance.diagnostics_of(moments.fit, *fits)
    diagnostics.converged = bool(diagnostics.converged and solved)
    diagnostics.instrument_strength = per_term(problem, strengths)
    diagnostics.spatial_share = per_term(problem, map(covariance.spatial_share_of, fits))

    return Estimate(
        coefficients=coefficient_table(
            problem,
            estimates,
            spread,
            ci_low=[interval.low for interval in intervals],
            ci_high=[interval.high for interval in intervals],
            p_value=p_values,
        ),
        parameters=parameters,
        diagnostics=diagnostics,
        warnings=[
            *(
                w
                for each in zip(problem.noisy_terms, strengths, intervals, widths, strict=True)
                for w in _warnings(*each)
            ),
            *covariance.fit_warnings(structure, parameters, diagnostics.converged),
        ],
        rows=lambda: areas.row_values(problem, structure, fit, fits, estimates),
        residuals_use_observed=True,
        residual_curve=covariance.curve_of(moments.fit),
        covariate_curves=[covariance.curve_of(each) for each in fits],
    )


def _all_coefficients(
    problem: Problem, structure: Structure, moments: Moments, slopes: Array
) -> tuple[ProfileFit, Array, Array]:
    """The other coefficients are the GLS fit of Y - W c. P is orthogonal to it, so the variances add."""
    fit, p = moments.fit, len(slopes)
    if problem.places.grouped:
        responses = np.column_stack([problem.noisy, problem.outcome - problem.noisy @ slopes])
        # Y - W c holds the covariates' errors too, but only between areas, so the rows' variances still apply.
        fit = fit_columns(Sample.of(problem, structure), problem.exact, responses, np.eye(p + 1)[p], True, Fixed())
        others = fit.coefficients()
    else:
        others = fit.coefficients(contrast_for(slopes))
    by_slope = np.vstack([-fit.coefficients(np.eye(p + 1)[:, :p]), np.eye(p)])
    spread = by_slope @ slope_covariance(moments, slopes) @ by_slope.T
    spread[:-p, :-p] += fit.covariance
    return fit, np.append(others, slopes), spread


def _warnings(term: str, strength: float, interval: Interval, wald_width: float) -> list[Notice]:
    notices = []
    unbounded = np.isinf(interval.low)
    if strength < _WEAK_F or unbounded:
        notices.append(
            weak(
                f"Neighbours say little about '{term}' (F = {strength:.3g}; {_WEAK_F} or more is wanted). "
                "Rely on the interval, not on the estimate or its `se`."
            )
        )
    elif interval.high - interval.low > _MISLEADING_SE * wald_width:
        message = f"The interval for '{term}' is far wider than its `se` suggests. Rely on the interval."
        notices.append(Notice(code="se_understates_interval", message=message))
    if unbounded:
        message = f"The interval for '{term}' is unbounded: the data cannot rule out arbitrarily large slopes."
        notices.append(Notice(code="unbounded_interval", message=message))
    if interval.in_pieces:
        message = f"The slopes that the test accepts for '{term}' are in pieces; the interval spans them all."
        notices.append(Notice(code="disjoint_interval", message=message))
    return notices
