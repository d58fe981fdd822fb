"""Binomial rows that are too small to estimate their own odds, added up by area.

Row i of an area has y_i events and f_i non-events, and the area has N trials. The row's odds are the area's odds
times exp(o_i), where the offset o_i = (h_i - mean h)' g is the effect of the exact covariates within the area.

1. g minimises the sum over areas of N S F, with S = sum(y exp(-o / 2)) / N and F = sum(f exp(o / 2)) / N. The gradient
   compares each event with each non-event of its area, and has mean 0 whatever the area's odds and size. For one
   binary covariate, g is the Mantel-Haenszel log odds ratio.
2. sum(y exp(-o)) / (sum(f) + 1) estimates the area's odds. It falls short only by the chance that every trial is an
   event. Without offsets it is the estimate y / (trials - y + 1) of one row that holds the area's totals.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.numerics import Array, Indices, independent_columns
from spatialme.problem.areas import group_means
from spatialme.problem.problem import Problem
from spatialme.regression.families import Counts, counts_of

_MOST_STEPS = 20
# Moves of an offset: at which the search has converged, and the most that one step may make.
_CONVERGED, _LONGEST_MOVE = 1e-9, 2.0
# A column that varies by less than this share of its spread within areas is constant there, but for rounding.
_CONSTANT = 1e-9


@dataclass(frozen=True)
class Pooled:
    """The complete rows' totals by area.

    Per area: its `trials`, its estimated `odds`, and its `design`, the means of the exact covariates. Per row: its
    `area`, its `offsets`, and its `scores`, which are about its events less their mean and add up to 0 in each area.
    `information` is about the sum of the scores' variances.
    """

    trials: Array
    odds: Array
    design: Array
    area: Indices
    offsets: Array
    scores: Array
    information: float


def areas_of(problem: Problem) -> Indices:
    """Return each complete row's area, numbered from 0 without gaps."""
    return np.unique(problem.places.of_row[problem.complete], return_inverse=True)[1]


def pooled(problem: Problem) -> Pooled:
    """Add up the complete rows of a binomial problem."""
    return problem.once("pooled odds", lambda: _pool(problem))


def _pool(problem: Problem) -> Pooled:
    counts = counts_of(problem, problem.complete)
    assert counts is not None
    area = areas_of(problem)
    totals = counts.pooled(area)
    exact = problem.exact[problem.complete]
    means = group_means(area, len(totals.exposure), exact, counts.exposure)
    offsets = _offsets(counts, area, (exact - means[area])[:, 1:] / exact[:, 1:].std(axis=0))
    odds = np.bincount(area, counts.observed * np.exp(-offsets)) / (totals.exposure - totals.observed + 1)
    events, non_events = _comparisons(counts, area, offsets)
    design = means[:, np.r_[True, independent_columns(means[:, 1:])]]
    return Pooled(totals.exposure, odds, design, area, offsets, events - non_events, float(events.sum()))


def _comparisons(counts: Counts, area: Indices, offsets: Array) -> tuple[Array, Array]:
    """Return y exp(-o / 2) F and f exp(o / 2) S for each row. Each adds up to N S F in an area."""
    events = counts.observed * np.exp(-offsets / 2)
    non_events = (counts.exposure - counts.observed) * np.exp(offsets / 2)
    trials = np.bincount(area, counts.exposure)
    return events * (np.bincount(area, non_events) / trials)[area], non_events * (np.bincount(area, events) / trials)[
        area
    ]


def _offsets(counts: Counts, area: Indices, within: Array) -> Array:
    """Minimise the sum of N S F by Newton's method. `within` (rows, k) holds the covariates less their areas' means."""
    offsets = np.zeros(len(area))
    # An area of only events, or of none, has nothing to compare.
    compared = np.add(*_comparisons(counts, area, offsets)) > 0
    _, spreads, axes = np.linalg.svd(within[compared], full_matrices=False)
    varying = spreads > _CONSTANT * np.sqrt(len(area))
    if not varying.any():
        return offsets
    basis = within @ axes[varying].T / spreads[varying]
    for _ in range(_MOST_STEPS):
        events, non_events = _comparisons(counts, area, offsets)
        of_events = np.nan_to_num(group_means(area, area.max() + 1, basis, events))
        of_non_events = np.nan_to_num(group_means(area, area.max() + 1, basis, non_events))
        cross = of_events.T * np.bincount(area, events) @ of_non_events
        curvature = (basis.T * (events + non_events) @ basis - cross - cross.T) / 2
        move = basis @ np.linalg.lstsq(curvature, basis.T @ (events - non_events), rcond=0)[0]
        longest = np.abs(move).max()
        if longest < _CONVERGED:
            return offsets
        offsets = offsets + move * min(1.0, _LONGEST_MOVE / longest)
    raise NotIdentifiedError.of("separation_within_areas")
