"""One reading that is copied to a group's rows, or to later periods, has one error. The model gives each copy its own.

However alike their true values, two independent readings on a grid of the step h are equal with a chance of at most
erf(h / (2 sqrt(2) s)), for an error with the standard deviation s.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import erf

from spatialme.numerics import Array, Indices
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

# The share of pairs that may be tied beyond that chance, as where people favour round numbers.
_SPARE_TIES = 0.3
# An error of unknown size is taken to have at least this share of the readings' variance.
_LEAST_ERROR_SHARE = 0.1


def _are_copies(values: Array, variances: Array, unit: Indices) -> bool:
    """Compare successive readings in each `unit`. The commonest value is set aside, since it may be a floor."""
    distinct, counts = np.unique(values, return_counts=True)
    errors = np.maximum(variances[1:], variances[:-1])
    is_tied = values[1:] == values[:-1]
    pairs = (np.diff(unit) == 0) & (errors > 0) & ~(is_tied & (values[1:] == distinct[counts.argmax()]))
    by_chance = erf(np.diff(distinct).min(initial=np.inf) / np.sqrt(8 * errors[pairs])).sum()
    return bool(is_tied[pairs].sum() > by_chance + max(_SPARE_TIES * pairs.sum(), 2 * np.sqrt(pairs.sum())))


def _findings(problem: Problem, k: int) -> Iterator[Notice]:
    cells, seen, error = problem.cells, problem.measured_cells(k), problem.errors[k]
    term, values = problem.noisy_terms[k], problem.measured[seen, k]
    variances = np.zeros(len(seen)) + (error.subset(seen).variances if error else _LEAST_ERROR_SHARE * values.var())
    if _are_copies(values, variances, cells.place[seen]):
        if cells.levels[k] == "row":
            yield Notice.of("shared_covariate_values", "per_row", term=term)
        yield Notice.of("errors_overlap", "carried_forward", term=term)
    for grouping in cells.groupings:
        order = np.lexsort([cells.period[seen], grouping.codes[seen]])
        if _are_copies(values[order], variances[order], grouping.codes[seen][order]):
            yield Notice.of("shared_covariate_values", "groups", term=term, grouping=grouping.column)


def check(problem: Problem) -> list[Notice]:
    """Return the first finding for each covariate."""
    if problem.cells.are_places:
        return []
    return [notice for k in problem.classical if (notice := next(_findings(problem, k), None))]
