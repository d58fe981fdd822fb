"""Proportional hazards without random effects, by Newton's method, and the survival curves of any such fit."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.numerics import Array, standardise
from spatialme.problem.follow_up import FollowUp
from spatialme.problem.problem import Problem
from spatialme.regression import count_regression
from spatialme.regression.families import Counts
from spatialme.results.estimates import SurvivalCurve

_MOST_STEPS = 60
# Steps in the standardised coefficients: at which the search has converged, and the most that one may be.
_CONVERGED = 1e-9
_LONGEST_STEP = 1.0
_PERCENTILES = (10, 90)
_MOST_TIMES = 200


@dataclass(frozen=True)
class HazardFit:
    """`influences` (coefficients, rows) say how far each row moves the `coefficients`."""

    coefficients: Array
    covariance: Array
    influences: Array
    baseline: Array
    log_likelihood: float
    iterations: int


def solve(follow_up: FollowUp, columns: Array) -> HazardFit:
    """Start from Poisson's regression, which also refuses separated data."""
    design, restore = standardise(columns)
    events, k = follow_up.event, design.shape[1]
    start = count_regression.solve(Counts.of_rates(events, follow_up.exposure), design).coefficients
    vector = np.append(start, np.zeros(follow_up.basis.shape[1]))
    for iteration in range(1, _MOST_STEPS + 1):
        eta, baseline = design @ vector[:k], vector[k:]
        hazards = follow_up.cumulative_hazards(baseline)
        means = hazards * np.exp(eta)
        slopes = np.vstack([design.T, follow_up.offset_slopes(baseline)])
        scores = np.vstack([design.T * events, follow_up.at_events()]) - slopes * means
        information = slopes * means @ slopes.T
        information[k:, k:] = follow_up.basis.T * follow_up.expected_events(baseline, means) @ follow_up.basis
        step = np.linalg.solve(information, scores.sum(axis=1))
        if (longest := np.abs(step).max()) < _CONVERGED:
            inverse = restore @ np.linalg.inv(information)[:k]
            value = events @ (eta + np.log(hazards)) - means.sum() + follow_up.log_density(baseline)
            covariance = inverse[:, :k] @ restore.T
            return HazardFit(restore @ vector[:k], covariance, inverse @ scores, baseline, float(value), iteration)
        vector = vector + step * min(1.0, _LONGEST_STEP / longest)
    raise NotIdentifiedError.of("separation")


def survival_curves(problem: Problem, follow_up: FollowUp, coefficients: Array, baseline: Array) -> list[SurvivalCurve]:
    """Return a curve at a low and a high value of each error-prone covariate. All else is at its mean, or at zero."""
    shown = np.unique(np.linspace(0, len(follow_up.times) - 1, _MOST_TIMES).round().astype(int))
    hazards = np.cumsum(follow_up.jumps(baseline))[shown]
    exact = problem.exact[problem.with_outcome].mean(axis=0)
    curves = []
    for k, term in enumerate(problem.noisy_terms):
        for percentile in _PERCENTILES:
            noisy = np.nanmean(problem.noisy, axis=0)
            noisy[k] = np.nanpercentile(problem.noisy[:, k], percentile)
            products = [noisy[each.noisy] * exact[each.modifier] for each in problem.interactions]
            survival = np.exp(-hazards * np.exp(np.concatenate([exact, noisy, products]) @ coefficients))
            times = follow_up.times[shown].tolist()
            curves.append(
                SurvivalCurve(term=term, percentile=percentile, value=noisy[k], times=times, survival=survival.tolist())
            )
    return curves
