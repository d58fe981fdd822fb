"""The block jackknife: leave out one cluster of locations at a time, and refit everything."""

import numpy as np
from scipy.spatial import KDTree

from spatialme.problem.problem import Problem
from spatialme.results.base import Notice
from spatialme.results.estimates import Fit
from spatialme.spatial.knots import medoids


def without_block(problem: Problem, blocks: int, block: int) -> Problem | None:
    """The rest of the data, or None if it leaves no map."""
    places = problem.places
    clusters = problem.once(
        ("blocks", blocks), lambda: KDTree(medoids(places.distinct, [blocks])[0]).query(places.located)[1]
    )
    rest = problem.subset(np.flatnonzero(clusters != block))
    unlinked = rest.places.graph is not None and rest.places.graph.nnz == 0
    return None if unlinked or len(rest.places.distinct) < 2 else rest


def add_errors(fit: Fit, refits: list[list[float] | None]) -> None:
    """se^2 = (k - 1) / k x the sum of squares about the mean. It needs every refit."""
    if fit.status != "ok":
        return
    if lost := sum(refit is None for refit in refits):
        fit.warnings.append(Notice.of("jackknife_incomplete", lost=lost, count=len(refits)))
        return
    errors = np.sqrt((len(refits) - 1) * np.array(refits, dtype=float).var(axis=0))
    for coefficient, error in zip(fit.coefficients, errors, strict=True):
        coefficient.jackknife_se = float(error)
