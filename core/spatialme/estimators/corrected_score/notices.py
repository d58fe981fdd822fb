"""What the corrected score sets aside, and what it warns of."""

import numpy as np

from spatialme.estimators.corrected_score.model import ScoreModel
from spatialme.estimators.corrected_score.residuals import CountResiduals, outcome_is_surveyed
from spatialme.numerics import Array, Mask
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import WEAK_F
from spatialme.regression.profile import Components
from spatialme.results.base import Notice
from spatialme.results.estimates import Coefficient

# In standard errors: a bias that takes an interval's coverage from 95% to 92%.
_MATERIAL_BIAS = 0.5
_FIELD_DRAWS = 8
# Kolmogorov's statistic at one in a thousand.
_UNLIKE = 1.95


def of_weights(problem: Problem) -> list[Notice]:
    return [Notice.of("outcome_se_not_weights")] if outcome_is_surveyed(problem) else []


def of_strengths(problem: Problem, strengths: list[float]) -> list[Notice]:
    return [
        Notice.of(
            "weak_identification", "little_left", term=problem.noisy_terms[k], strength=strengths[k], wanted=WEAK_F
        )
        for k in problem.classical
        if strengths[k] < WEAK_F
    ]


def of_validation(problem: Problem) -> list[Notice]:
    """Choosing places by their reading chooses their errors too, which bends the calibration line."""
    notices = []
    for k, error in enumerate(problem.errors):
        if error is None or error.calibration is None:
            continue
        seen = problem.measured_cells(k)
        if _are_unlike(problem.measured[seen, k], ~np.isnan(error.calibration.true[seen])):
            notices.append(Notice.of("validation_not_random", term=problem.noisy_terms[k]))
    return notices


def _are_unlike(values: Array, chosen: Mask) -> bool:
    """Apply the two-sample Kolmogorov-Smirnov test."""
    first, second = np.sort(values[chosen]), np.sort(values[~chosen])
    if not (len(first) and len(second)):
        return False
    gaps = np.searchsorted(first, values, "right") / len(first) - np.searchsorted(second, values, "right") / len(second)
    return bool(np.abs(gaps).max() * np.sqrt(len(first) * len(second) / len(values)) > _UNLIKE)


def of_averaging(model: ScoreModel, components: Components, rows: list[Coefficient]) -> list[Notice]:
    """With few trials in a place, an odds ratio is averaged over the places' effects, and so is nearer to 1."""
    if not isinstance(model.residuals, CountResiduals) or not model.problem.kind.has_trials:
        return []
    # A family's own dispersion shrinks no slope.
    variance = 0.0 if model.problem.dispersion_looks_like_a_nugget else components.nugget
    if components.spatial_variance > 0:
        whole = model.sample.whole
        noise = np.random.default_rng(0).standard_normal((whole.n, _FIELD_DRAWS))
        variance += components.spatial_variance * whole.draw(components.theta, noise).var(axis=0).mean()
    shrinkage = variance * model.residuals.stabiliser.curvature
    slopes = [row for row in rows if row.term in model.problem.noisy_terms]
    if all(shrinkage * abs(row.estimate) < _MATERIAL_BIAS * (row.se or 0) for row in slopes):
        return []
    return [Notice.of("population_averaged", shrinkage=shrinkage)]
