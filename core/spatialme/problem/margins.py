"""A survey's margins come from the same sample as its values. So they follow those, and must set no weights."""

import numpy as np
from scipy.special import ndtri

from spatialme.numerics import Array, Indices, Mask, ranks
from spatialme.problem.cells import Level
from spatialme.problem.known_errors import KnownError
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice
from spatialme.tables.table import name_rows

_LEVEL = 0.01
# On a large map, a rank correlation too faint to matter would be significant too.
_FAINT = 0.15
# Fewer places than this may share an extreme value by rounding alone.
_PILE = 3
# In trials, `joint_ml` corrected a count's slope with a fifth of the readings on a limit, but not with half.
_OFTEN = 0.3
# A variance this many times the places' ninth decile comes from a place with next to no sample, not from its estimate.
_GROSS_VARIANCE = 10


def place_sizes(problem: Problem, level: Level = "place") -> Array:
    """Return, for each cell, the total exposure or weight of its unit at a level, or else its number of rows."""
    # A cumulative hazard follows the outcome, and is no size.
    by_row = problem.weights if problem.exposure is None or problem.follow_up else problem.exposure
    units = problem.cells.units(level)
    totals = np.bincount(problem.cells.by_row(units), None if by_row is None else np.nan_to_num(by_row))
    return totals.astype(float)[units]


def unbiased_variances(error: KnownError, values: Array) -> Array:
    """Return the error variance of each of a covariate's `values`, with a survey's own estimate where it has one."""
    return np.where(error.has_estimated_margins & _at_a_limit(values), 0.0, error.variances)


def is_rare_share(problem: Problem, k: int) -> bool:
    """Return whether so many of a covariate's readings pile up on a limit that their errors must be very skewed."""
    return bool(_at_a_limit(problem.measured[problem.measured_cells(k), k]).mean() > _OFTEN)


def _at_a_limit(values: Array) -> Mask:
    """Return the places that pile up on the lowest or the highest value, as a share's do on 0% and 100%.

    Their samples show no variation, so their own estimate of the variance is 0. A publisher prints a margin in its
    place, which makes the variances too large on average.
    """
    piles = [values == limit for limit in (np.nanmin(values), np.nanmax(values))]
    return np.asarray(np.any([pile & (pile.sum() >= _PILE) for pile in piles], axis=0))


def without_gross_errors(problem: Problem) -> tuple[Problem, list[Notice]]:
    """Take a reading with a gross margin for missing. No weight may see that margin, so it would swamp the rest."""
    measured = problem.measured.copy()
    notices = []
    for k in problem.classical:
        error, seen = problem.errors[k], problem.measured_cells(k)
        if error is None or not error.has_unequal_margins:
            continue
        limit = _GROSS_VARIANCE * np.quantile(error.variances[seen], 0.9)
        if limit > 0 and len(gross := seen[error.variances[seen] > limit]):
            measured[error.variances > limit, k] = np.nan
            rows = np.sort(problem.places.rows[problem.cells.first_rows[gross]])
            notices.append(Notice.of("imprecise_readings", term=problem.noisy_terms[k], rows=name_rows(rows)))
    return (problem.changed(measured=measured) if notices else problem), notices


def working_variances(variances: Array, seen: Indices, sizes: Array | None) -> Array:
    """Return the margins' mean over the places `seen`, or their trend in 1 / size where those have `sizes`."""
    mean = variances[seen].mean()
    working = np.full(len(variances), mean)
    if sizes is not None and mean > 0 and not np.allclose(sizes, sizes[0]):
        smallness = 1 / sizes / np.mean(1 / sizes) - 1
        share = np.linalg.lstsq(smallness[:, None], variances[seen] / mean - 1)[0]
        working[seen] *= 1 + np.clip(share, 0, 1) * smallness
    return working


def following_terms(problem: Problem) -> list[int]:
    """Return the covariates whose margins follow their values."""
    found = []
    for k in problem.classical:
        error, seen = problem.errors[k], problem.measured_cells(k)
        if error is None or not error.has_unequal_margins or error.scale == 0:
            continue
        # A place's size may explain its margin and its value alike.
        sizes = place_sizes(problem, problem.cells.levels[k])
        if _follow(error.variances[seen], problem.measured[seen, k], sizes[seen]):
            found.append(k)
    return found


def outcome_margins_follow(problem: Problem) -> bool:
    """Return whether the outcome's standard errors follow the outcome."""
    if problem.outcome_variances is None:
        return False
    rows = problem.with_outcome
    return _follow(problem.outcome_variances[rows], problem.outcome[rows], np.ones(len(rows)))


def _follow(variances: Array, values: Array, sizes: Array) -> bool:
    """Test Spearman's correlation of variances and values, beyond what the sizes explain."""
    both = np.column_stack([ranks(values), ranks(variances)])
    design = np.column_stack([np.ones(len(both)), ranks(sizes)])
    first, second = (both - design @ np.linalg.lstsq(design, both)[0]).T
    # Less than one step in rank is left where the sizes explain all.
    correlation = first @ second / max(float(np.linalg.norm(first) * np.linalg.norm(second)), len(first))
    return bool(abs(correlation) > max(ndtri(1 - _LEVEL / 2) / np.sqrt(len(values)), _FAINT))
