"""Rows that inherit one area's value share its error, which every correction assumes they do not."""

import numpy as np
from scipy import sparse

from spatialme.numerics import Array, Indices
from spatialme.problem.neighbours import nearest_graph
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice
from spatialme.results.fit import SharedValues

_NEIGHBOURS = 3
# Places are kept in order from the map's centre, so the first ones make a patch with its density intact.
_PATCH = 20_000
_FEWEST_TIES = 8
# Rounding ties about half as many neighbours as it leaves one value apart, and fewer with each measurement's error.
_TIES_PER_STEP = 1.5
_TIES_PER_CHANCE = 2.0
# A surface rounded to a few levels has broad bands of ties, but crosses nearly every edge by one step.
_CONTOUR_STEPS = 0.75
_BEYOND_CHANCE_AT_ONE_LOCATION = 20
# However coarse the values, ties in most pairs are enough.
_MOST_PAIRS = 0.5


def _rows_tied_at_one_location(problem: Problem, seen: Indices, level: Indices, chance: float) -> int:
    places = problem.places
    if places.points is None or places.starts_location.all():
        return 0
    location = np.cumsum(places.starts_location)[seen]
    sizes = np.unique(location * len(level) + level, return_counts=True)[1]
    tied, pairs = int(sizes @ (sizes - 1)) // 2, int(np.bincount(location) @ (np.bincount(location) - 1)) // 2
    return (
        int(sizes[sizes > 1].sum()) if tied > pairs * min(_MOST_PAIRS, _BEYOND_CHANCE_AT_ONE_LOCATION * chance) else 0
    )


def _neighbouring_pairs(problem: Problem, seen: Indices) -> tuple[Indices, Indices]:
    """As positions in `seen`."""
    places = problem.places
    graph = (
        nearest_graph(places.located[seen[:_PATCH]], _NEIGHBOURS)
        if places.graph is None
        else places.graph[seen][:, seen]
    )
    links = sparse.triu(graph).tocoo()
    return links.row, links.col


def _neighbours_are_tied(problem: Problem, seen: Indices, level: Indices, errors: Array, chance: float) -> bool:
    """`level` ranks the distinct values. The commonest is set aside, since it may be a floor, such as 0."""
    first, second = _neighbouring_pairs(problem, seen)
    gaps, counts = np.abs(level[first] - level[second]), np.bincount(level)
    ties = np.sum((gaps == 0) & (errors[first] == errors[second]) & (level[first] != counts.argmax()))
    steps, by_chance = np.sum(gaps == 1), len(gaps) * (chance - (counts.max() / len(level)) ** 2)
    expected = max(_TIES_PER_STEP * steps, _TIES_PER_CHANCE * by_chance)
    return bool(ties >= _FEWEST_TIES + expected and steps <= _CONTOUR_STEPS * np.count_nonzero(gaps))


def check(problem: Problem) -> tuple[list[SharedValues], list[Notice]]:
    found, notices = [], []
    for k, (term, error) in enumerate(zip(problem.noisy_terms, problem.errors, strict=True)):
        seen = problem.measured_cells(k)
        _, level, counts = np.unique(problem.measured[seen, k], return_inverse=True, return_counts=True)
        if counts.max() == 1 or not problem.places.mapped:
            continue
        errors = np.broadcast_to(error.subset(seen).variances if error else 0.0, len(seen))
        chance = float(np.sum((counts / len(seen)) ** 2))
        rows, how = _rows_tied_at_one_location(problem, seen, level, chance), "at the same location"
        if not rows and _neighbours_are_tied(problem, seen, level, errors, chance):
            rows, how = int(counts[counts > 1].sum()), "and these lie side by side"
        if rows:
            found.append(SharedValues(term=term, rows=rows))
            if problem.places.grouped:
                notices.append(Notice.of("shared_covariate_values", "areas", count=rows, term=term, where=how))
            else:
                notices.append(Notice.of("shared_covariate_values", "rows", count=rows, term=term, where=how))
    return found, notices
