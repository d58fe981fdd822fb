"""One outcome copied onto several rows at a location, as by a join, looks like an outcome without noise."""

import numpy as np

from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

# How unlikely the ties must be, were the rows' outcomes drawn independently from all that there are.
_BEYOND_CHANCE = 1e-4


def check(problem: Problem) -> list[Notice]:
    """A single pair that differs keeps the nugget from zero, but most being copies biases it all the same."""
    places = problem.places
    if problem.kind.is_count or places.points is None or places.grouped or places.starts_location.all():
        return []
    seen = problem.with_outcome
    outcome, location = problem.outcome[seen], np.cumsum(places.starts_location)[places.of_row[seen]]
    order = np.lexsort((outcome, location))
    together = np.diff(location[order]) == 0
    copies = int(np.count_nonzero(together & (np.diff(outcome[order]) == 0)))
    # Where an outcome has few levels, rows at one location tie often, and more so the more rows there are.
    chance = np.bincount(location).max() * np.sum((np.unique(outcome, return_counts=True)[1] / len(seen)) ** 2)
    if 2 * copies <= together.sum() or min(4 * chance, 1) ** copies > _BEYOND_CHANCE:
        return []
    return [Notice.of("repeated_outcomes", count=copies)]
