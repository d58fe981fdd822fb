"""The parts from which each method draws new data from its fitted model."""

from dataclasses import replace

import numpy as np

from spatialme.families import FAMILIES
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression.profile import Components
from spatialme.spatial.structure import Structure


def spatial_field(structure: Structure, theta: float, variance: float, rng: np.random.Generator) -> Array:
    noise = rng.standard_normal((structure.n, 1))
    return np.asarray(np.sqrt(variance) * (structure.draw(theta, noise) if variance > 0 else noise)[:, 0])


def place_effects(structure: Structure, components: Components, rng: np.random.Generator) -> Array:
    """The spatial field plus the nugget."""
    field = spatial_field(structure, components.theta, components.spatial_variance, rng)
    return np.asarray(field + np.sqrt(components.nugget) * rng.standard_normal(structure.n))


def with_new_outcome(problem: Problem, linear: Array, rng: np.random.Generator, dispersion: float = 0.0) -> Problem:
    """Draw outcomes about the rows' `linear` predictor, missing or suppressed as the real ones would be."""
    seen, outcome = ~np.isnan(problem.outcome + linear), np.full(problem.n, np.nan)
    sizes = next(each for each in (problem.exposure, problem.precisions, np.ones(problem.n)) if each is not None)
    if problem.outcome_variances is not None:
        dispersion = 1.0
    outcome[seen] = FAMILIES[problem.family].draw(sizes[seen], linear[seen], dispersion, rng)
    if (limits := problem.suppressed) is None:
        return problem.changed(outcome=outcome)
    suppressed = replace(limits, rows=(limits.low <= outcome) & (outcome <= limits.high))
    outcome = suppressed.stand_ins(outcome, problem.trials)
    return problem.changed(outcome=outcome, suppressed=suppressed.subset(slice(None)))


def about_trend(
    problem: Problem, structure: Structure, components: Components, trend: Array, rng: np.random.Generator
) -> Problem:
    """New outcomes with the rows' `trend`, and the covariance `components`."""
    effects = problem.places.by_row(place_effects(structure, components, rng))
    return with_new_outcome(problem, trend + effects, rng, components.row_variance)
