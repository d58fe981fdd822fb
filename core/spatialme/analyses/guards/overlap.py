"""Successive estimates from one rolling sample share their errors, which the model takes as independent.

Independent errors make a covariate change. However steady the true value, the difference of two periods' readings has
at least the sum of their variances.
"""

import numpy as np
from scipy.special import chdtr

from spatialme.numerics import Array
from spatialme.problem.areas import group_means
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

_LEVEL = 0.005
# On a large map, standard errors that are only a little too high would be significant too.
_CLEARLY_STEADIER = 0.8


def _squared_changes(problem: Problem, k: int, variances: Array) -> Array:
    """Return each change between a place's readings, beyond that period's mean change, over its least variance."""
    cells, seen = problem.cells, problem.measured_cells(k)
    variances = np.broadcast_to(variances, cells.count)[seen]
    least = variances[1:] + variances[:-1]
    pairs = (np.diff(cells.place[seen]) == 0) & (np.diff(cells.period[seen]) == 1) & (least > 0)
    changes, period = np.diff(problem.measured[seen, k])[pairs], cells.period[seen][1:][pairs]
    common = group_means(period, cells.period_count, changes, 1 / least[pairs])[period]
    return np.asarray((changes - common) ** 2 / least[pairs])


def check(problem: Problem) -> list[Notice]:
    notices = []
    for k in problem.classical:
        term, error = problem.noisy_terms[k], problem.errors[k]
        if error is None or error.freedom is not None or problem.cells.levels[k] != "period":
            continue
        squares = _squared_changes(problem, k, error.variances)
        count = len(squares) - (problem.cells.period_count - 1)
        if count <= 0:
            continue
        # Successive changes share a reading, which takes a third of their degrees of freedom.
        share, freedom = squares.sum() / count, 2 * count / 3
        if share < _CLEARLY_STEADIER and chdtr(freedom, freedom * share) < _LEVEL:
            notices.append(Notice.of("errors_overlap", term=term, share=share))
        else:
            notices.append(Notice.of("errors_taken_as_independent", term=term))
    return notices
