"""A covariate that a group's rows all share is judged from the groups alone, however many rows they have.

Its interval has Student's t on the groups less the coefficients that only they inform (Pinheiro & Bates 2000, section
2.4.2). Its variance is scaled as restricted maximum likelihood would scale it in a balanced design.
"""

from collections.abc import Collection

import numpy as np

from spatialme.joint.layout import FLOOR
from spatialme.joint.observations import Observations
from spatialme.numerics import Array, Indices
from spatialme.regression.estimate import Inference


def informed_only_between(design: Array, unit: Indices) -> int:
    """Return how many of a standardised design's coefficients no difference within a unit informs."""
    _, one_row, number = np.unique(unit, return_index=True, return_inverse=True)
    within = design - design[one_row][number]
    return int(design.shape[1] - np.linalg.matrix_rank(within.T @ within, tol=FLOOR * len(design), hermitian=True))


def between_groups(data: Observations, terms: Collection[str], estimate: float, se: float) -> Inference | None:
    """Return the inference for a sum of exact terms, if the rows of some grouping's groups share them all."""
    problem = data.problem
    for grouping in sorted(data.cells.groupings, key=lambda each: each.count):
        _, one_row, group = np.unique(grouping.codes[data.cells_of[0]], return_index=True, return_inverse=True)
        columns = problem.design[:, np.isin(problem.terms, list(terms))][data.rows]
        if np.array_equal(columns, columns[one_row][group]):
            freedom = max(len(one_row) - informed_only_between(data.outcome_design, group), 1)
            return Inference.from_total(problem, estimate, se * np.sqrt(len(one_row) / freedom), freedom)
    return None
