"""New data from the fitted joint model: the places' vectors, and then each observation."""

import numpy as np

from spatialme.joint.likelihood import State
from spatialme.joint.lognormal import true_values
from spatialme.problem.problem import Problem
from spatialme.regression.redrawing import spatial_field, with_new_outcome


def redraw(state: State, rng: np.random.Generator) -> Problem:
    data, quantities, structure = state.data, state.quantities, state.solved.covariance.structure
    problem = data.problem
    fields = [
        spatial_field(structure, *each, rng) for each in zip(quantities.thetas, quantities.variances, strict=True)
    ]
    vectors = data.place_means(state.means) + quantities.mixing @ np.array(fields)
    vectors += np.einsum("sab,bs->as", np.linalg.cholesky(quantities.nugget), rng.standard_normal(vectors.shape))
    vectors[1:] = true_values(quantities.skews, vectors[1:])

    measured, errors = problem.measured.copy(), list(problem.errors)
    for j in data.classical:
        seen, scale, error = data.places_of[j], quantities.error_scales[j - 1], errors[j - 1]
        readings = vectors[j, seen] + np.sqrt(scale * data.errors[j - 1].variances) * rng.standard_normal(len(seen))
        measured[seen, j - 1] = data.centres[j] + data.scales[j] * readings
        errors[j - 1] = error and error.redrawn(error.scale * scale, rng)

    linear = data.design @ data.split_means(state.means)[0]
    linear += np.sum(data.loadings(quantities.slopes) * problem.places.by_row(vectors.T).T, axis=0)
    dispersion = quantities.dispersion * data.scales[0] ** 2 if data.estimates_dispersion else 0.0
    remeasured = problem.changed(measured=measured, errors=errors)
    return with_new_outcome(remeasured, data.centres[0] + data.scales[0] * linear, rng, dispersion)
