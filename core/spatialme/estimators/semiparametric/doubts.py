"""When the semiparametric slope is not to be trusted."""

import numpy as np
from scipy.spatial import KDTree

from spatialme.estimators.semiparametric.stages import TwoStages
from spatialme.numerics import fixed_sample
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import towards_joint_ml
from spatialme.requests.methods import Semiparametric
from spatialme.results.base import Notice

# What the signal must exceed pure noise's by: as an instrument's F must, and in noise's standard deviations, of which
# it takes many because the penalties were chosen to flatter it.
_LEAST_SIGNAL, _LEAST_DEVIATIONS = 10, 6
# With fewer degrees of freedom left, the error variance is a guess.
_LEAST_FREEDOM = 5
_ROUGHNESS_ROWS = 20_000
# The share of nearest pairs that count as close, and the slack that keeps a grid's equal distances together.
_CLOSE_SHARE, _SAME_DISTANCE = 0.6, 1.0001
# Close pairs must differ by less than this share of the variance, and by this many standard errors less.
_CLEARLY_ALIKE, _BEYOND_CHANCE = 0.9, 2


def warnings(problem: Problem, options: Semiparametric, stages: TwoStages) -> list[Notice]:
    term, notices = problem.noisy_terms[0], []
    if _is_weak(stages):
        notices.append(Notice.of("weak_identification", "weak_smooth", towards_joint_ml(problem), term=term))
    if options.smoothing == "gcv" and _is_rough(problem, stages):
        notices.append(Notice.of("rough_covariate", term=term))
    if problem.errors[0] is not None:
        notices.append(Notice.of("error_variance_ignored", term=term))
    return notices


def _is_weak(stages: TwoStages) -> bool:
    """The signal is x'M x over the error variance. Were W pure noise, that would be a quadratic form in L2 M L2."""
    first, second = stages.first, stages.second
    overlap = second.smoother.directions.T @ first.smoother.directions * first.shrinkage
    form = np.diag(first.shrinkage**2) - overlap.T @ (second.shrinkage[:, None] * overlap)
    beyond_noise = stages.xmx / max(stages.error_variance, 1e-300) - np.trace(form)
    needed = max(_LEAST_SIGNAL, _LEAST_DEVIATIONS * np.sqrt(2 * np.sum(form**2)))
    return bool(beyond_noise < needed or first.smoother.residual_freedom(first.shrinkage) < _LEAST_FREEDOM)


def _is_rough(problem: Problem, stages: TwoStages) -> bool:
    """If the errors are independent, even the closest pairs differ by their full variance."""
    sample = fixed_sample(problem.n, _ROUGHNESS_ROWS)
    points, errors = stages.data.points[sample], (problem.noisy[:, 0] - stages.smooth_covariate)[sample]
    distance, other = KDTree(points).query(points, [2])
    own, other = np.arange(len(sample)), other[:, 0]
    close = (distance[:, 0] <= _SAME_DISTANCE * np.quantile(distance, _CLOSE_SHARE)) & (own != other)
    close &= (own < other) | (other[other] != own)  # A pair that are each other's nearest counts once.
    if not close.any():
        return False
    halves = (errors[close] - errors[other[close]]) ** 2 / 2
    share = min(_CLEARLY_ALIKE, 1 - _BEYOND_CHANCE * np.sqrt(2 / len(halves)))
    return bool(halves.mean() < share * stages.error_variance)
