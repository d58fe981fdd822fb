"""The reliability that a correction implies, and whether the covariate could have it.

With r = Y - W c and independent errors, W_k'P r has the mean -c_k Var(U_k) trace(P) at the true slopes. So the slopes
imply an error variance, and the reliability is 1 - Var(U_k) / Var(W_k).
"""

from dataclasses import dataclass

import numpy as np

from spatialme.estimators.spatial_iv.bounds import BEYOND_CHANCE
from spatialme.estimators.spatial_iv.search import CLOSE, contrast_for
from spatialme.estimators.spatial_iv.solution import Solution
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import towards_joint_ml
from spatialme.regression.profile import Fixed, Profile, ProfileFit
from spatialme.results.base import Notice

# Below this reliability a covariate holds more error than signal.
_HALF = 0.5
# The 5% point of a likelihood ratio statistic for one parameter.
_REJECTED = 3.84


@dataclass(frozen=True)
class Reliability:
    """`value` is cut to the range from 0 to 1. If it is implausible, `objection` is that notice's case."""

    value: float
    objection: str | None = None


def implied(problem: Problem, solution: Solution) -> list[Reliability]:
    """Return the reliability of each error-prone covariate, if the solution's slopes are right."""
    places = np.unique(problem.places.of_row[problem.complete])
    variances = problem.measured[places].var(axis=0, ddof=1)
    return [_of_covariate(solution, k, float(variance)) for k, variance in enumerate(variances)]


def _of_covariate(solution: Solution, k: int, variance: float) -> Reliability:
    moments = solution.moments
    contrast = contrast_for(solution.slopes)
    error_variance = -(moments.data[k] @ contrast) / (solution.slopes[k] * moments.trace)
    value = float(np.clip(1 - error_variance / variance, 0, 1))
    # Near a slope of zero even a negligible correction implies any reliability at all.
    if value >= _HALF or abs(moments.score(k, contrast)) < BEYOND_CHANCE:
        return Reliability(value)
    if value == 0:
        return Reliability(value, "all_error")
    if _evidence_against(solution.root.instrument.covariate_fits[k], _HALF * variance) > _REJECTED:
        return Reliability(value, "too_alike")
    return Reliability(value)


def _evidence_against(fit: ProfileFit, error_variance: float) -> float:
    """Return the likelihood ratio statistic against a covariate's nugget being at least `error_variance`."""
    profile = fit.profile
    fixed = Fixed(errors=np.full(profile.stack.places, error_variance))
    restricted = Profile(profile.structure, profile.stack, profile.reml, fixed, ceiling=profile.bounds[1])
    return 2 * (fit.log_likelihood - restricted.fit(fit.contrast, CLOSE).log_likelihood)


def warnings(problem: Problem, reliabilities: list[Reliability]) -> list[Notice]:
    """Return a warning for each covariate whose correction is implausible."""
    return [
        Notice.of(
            "implausible_correction", each.objection, towards_joint_ml(problem), term=term, reliability=each.value
        )
        for term, each in zip(problem.noisy_terms, reliabilities, strict=True)
        if each.objection
    ]
