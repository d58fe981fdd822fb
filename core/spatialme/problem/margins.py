"""Whether margins follow their values, as a survey's do because both come from one sample."""

import numpy as np
from scipy.special import ndtri

from spatialme.numerics import Array, ranks
from spatialme.problem.problem import Problem

_LEVEL = 0.01
# On a large map, a rank correlation too faint to matter would be significant too.
_FAINT = 0.15


def following_terms(problem: Problem) -> list[int]:
    """Return the covariates whose margins follow their values."""
    by_row = problem.weights if problem.exposure is None else problem.exposure
    # A place's size may explain its margin and its value alike.
    sizes = np.bincount(problem.places.of_row, None if by_row is None else np.nan_to_num(by_row)).astype(float)
    found = []
    for k in problem.classical:
        error, seen = problem.errors[k], problem.measured_places(k)
        if error is None or not error.has_unequal_margins or error.scale == 0:
            continue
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
