"""The prior mean of each cell's vector."""

import numpy as np

from spatialme.joint.observations import Observations
from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array, Indices


def _over_places(place: Indices, values: Array) -> Array:
    """Return, for each cell, the mean over the cells of its place."""
    return np.asarray((np.bincount(place, values) / np.bincount(place))[place])


def prior_means(data: Observations, quantities: Quantities) -> Array:
    """Return the covariates' trends, and any multiple of their means over a place that the outcome takes."""
    means = data.cell_means(quantities.means)
    means[0] = _over_places(data.cells.place, quantities.between @ means)
    return means


def by_prior_means(data: Observations, quantities: Quantities, u: Array) -> tuple[Array, Array]:
    """Return the derivatives in the trends' coefficients and in `between`, given the derivative u in the means."""
    of_outcome = _over_places(data.cells.place, u[0])
    by_trends = [(u[j] + quantities.between[j] * of_outcome) @ data.trends[j].design for j in data.classical]
    return np.concatenate([np.zeros(0), *by_trends]), data.cell_means(quantities.means) @ of_outcome
