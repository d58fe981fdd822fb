"""A survey's margin comes from the same sample as its estimate, so the two rise and fall together.

A fit that takes such margins as exact trusts a place most where its sample happened to fall low.
"""

import numpy as np
from scipy.special import ndtri

from spatialme.numerics import Array, ranks
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

CODE = "margins_follow_estimate"
_LEVEL = 0.01
# On a large map, a rank correlation too faint to matter would be significant too.
_FAINT = 0.15


def following_terms(problem: Problem) -> list[int]:
    """Return the covariates whose margins follow their values."""
    found = []
    for k in problem.classical:
        error, seen = problem.errors[k], problem.measured_places(k)
        if error is not None and error.has_unequal_margins and error.scale > 0:
            correlation = _rank_correlation(problem.measured[seen, k], error.variances[seen], _sizes(problem)[seen])
            if abs(correlation) > max(ndtri(1 - _LEVEL / 2) / np.sqrt(len(seen)), _FAINT):
                found.append(k)
    return found


def check(problem: Problem) -> list[Notice]:
    notices = []
    for k in following_terms(problem):
        message = (
            f"The margins of '{problem.noisy_terms[k]}' follow its values, as a survey's own estimates do. This fit "
            "takes them as exact, which can make its slope far too large where the error is large. "
            "Use `corrected_score`."
        )
        notices.append(Notice(code=CODE, message=message))
    return notices


def _sizes(problem: Problem) -> Array:
    """Return each place's total exposure or weight, which may explain its margin and its value alike."""
    by_row = problem.precisions if problem.exposure is None else problem.exposure
    return np.bincount(problem.places.of_row, None if by_row is None else np.nan_to_num(by_row)).astype(float)


def _rank_correlation(values: Array, variances: Array, sizes: Array) -> float:
    """Return Spearman's correlation of values and variances, beyond what the sizes explain."""
    both = np.column_stack([ranks(values), ranks(variances)])
    design = np.column_stack([np.ones(len(both)), ranks(sizes)])
    first, second = (both - design @ np.linalg.lstsq(design, both)[0]).T
    # Less than one step in rank is left where the sizes explain all.
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), len(first)))
