"""Each covariate alone, without the outcome: where a search starts, and what the measurements can reach."""

from dataclasses import dataclass

import numpy as np

from spatialme.joint.observations import Observations
from spatialme.joint.tolerances import SMALL_CHANGE
from spatialme.numerics import Array, Indices
from spatialme.problem.areas import group_means
from spatialme.regression.profile import Fixed, Profile
from spatialme.regression.stack import Stack
from spatialme.spatial.structure import Structure


def single_fields(
    data: Observations, structure: Structure, field: int, seen: Indices, values: Array, fixed: Fixed
) -> Profile:
    """Return the likelihood of single fields about one field's trend, from their `values` at the cells `seen`."""
    trend = data.trends[field]
    if data.cells.are_places:
        places, stack = seen, Stack(trend.design_at(seen), values[seen])
    else:
        places, means = _place_means(data, seen, trend.residuals(seen, values[seen]))
        stack = Stack(np.ones((len(places), 1)), means)
    return Profile(structure if len(places) == structure.n else structure.restricted(places), stack, False, fixed)


def _place_means(data: Observations, cells: Indices, values: Array) -> tuple[Indices, Array]:
    """Return the places that some cells lie in, and the mean of those cells' values in each."""
    places, position = np.unique(data.cells.place[cells], return_inverse=True)
    return places, group_means(position, len(places), values)


@dataclass(frozen=True)
class Kriged:
    """`values` (cells, p) holds W as measured, or else as predicted from the measurements alone.

    Each covariate's `evidence` is the likelihood ratio statistic for its spatial correlation, where that was fitted.
    """

    values: Array
    evidence: Array

    @classmethod
    def of(cls, data: Observations, structure: Structure) -> "Kriged":
        values = np.nan_to_num(data.measured)
        evidence = np.full(data.m - 1, np.inf)
        for j in data.classical:
            if np.isnan(data.measured[:, j - 1]).any():
                values[:, j - 1], evidence[j - 1] = _krige(data, structure, j)
        return cls(values, evidence)


def _krige(data: Observations, structure: Structure, field: int) -> tuple[Array, float]:
    seen, design, measured = data.cells_of[field], data.trends[field].design, data.measured[:, field - 1]
    trend = design @ np.linalg.lstsq(design[seen], measured[seen])[0]
    places, residuals = _place_means(data, seen, (measured - trend)[seen])
    effects, evidence = np.zeros(structure.n), np.inf
    if structure.solver is not None:
        fit = single_fields(data, structure, field, seen, measured[:, None], Fixed()).fit(np.ones(1), SMALL_CHANGE)
        found, evidence = fit.components, fit.spatial_evidence
        if found.spatial_variance > 0:
            noise = np.full(len(places), found.nugget)
            effects = structure.krige(found.theta, found.spatial_variance, places, noise, residuals[:, None])[0][:, 0]
    effects[places] = residuals
    return np.where(np.isnan(measured), trend + effects[data.cells.place], measured), evidence
