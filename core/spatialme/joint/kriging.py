"""Each covariate alone, without the outcome: where a search starts, and what the measurements can reach."""

from dataclasses import dataclass

import numpy as np

from spatialme.joint.observations import Observations
from spatialme.numerics import Array, Indices
from spatialme.regression.profile import Fixed, Profile
from spatialme.regression.stack import Stack
from spatialme.spatial.structure import Structure

LOOSE_TOLERANCE = 0.1


def single_fields(data: Observations, structure: Structure, seen: Indices, values: Array, fixed: Fixed) -> Profile:
    """Return the likelihood of single fields at the places `seen`, from their `values` in every place."""
    part = structure if len(seen) == structure.n else structure.restricted(seen)
    return Profile(part, Stack(data.covariate_design_at(seen), values[seen]), False, fixed)


@dataclass(frozen=True)
class Kriged:
    """`values` (places, p) holds W as measured, or else as predicted from the measurements alone.

    Each covariate's `evidence` is the likelihood ratio statistic for its spatial correlation, where that was fitted.
    """

    values: Array
    evidence: Array

    @classmethod
    def of(cls, data: Observations, structure: Structure) -> "Kriged":
        values = np.nan_to_num(data.measured)
        evidence = np.full(data.m - 1, np.inf)
        for j in data.classical:
            if len(data.places_of[j]) < structure.n:
                values[:, j - 1], evidence[j - 1] = _krige(data, structure, j)
        return cls(values, evidence)


def _krige(data: Observations, structure: Structure, field: int) -> tuple[Array, float]:
    seen = data.places_of[field]
    measured = data.measured[seen, field - 1]
    values = data.covariate_design @ np.linalg.lstsq(data.covariate_design[seen], measured)[0]
    residuals = measured - values[seen]
    values[seen] = measured
    if structure.solver is None:
        return values, np.inf
    fit = single_fields(data, structure, seen, values[:, None], Fixed()).fit(np.ones(1), LOOSE_TOLERANCE)
    if (found := fit.components).spatial_variance > 0:
        noise = np.full(len(seen), found.nugget)
        values += structure.krige(found.theta, found.spatial_variance, seen, noise, residuals[:, None])[0][:, 0]
        values[seen] = measured
    return values, fit.spatial_evidence
