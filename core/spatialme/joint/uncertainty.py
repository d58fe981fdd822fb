"""Intervals for the slopes, by inverting the likelihood ratio test of the fit in which no variance is zero.

Two things keep the test honest on a small map. Its statistic is referred to Student's t by the transformation that is
exact in linear regression. And the penalty pulls the slope away from the estimate, so no distance counts against a
value until the estimate is passed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np
from scipy.special import stdtr, stdtrit

from spatialme.errors import NumericalError
from spatialme.joint.curvature import Curvature
from spatialme.joint.few_groups import informed_only_between
from spatialme.joint.maximum import Maximum, watch
from spatialme.joint.model import Evaluation, JointModel
from spatialme.joint.objective import Objective
from spatialme.joint.profile import Profile
from spatialme.joint.sandwich import Sandwich
from spatialme.joint.search import LONGEST_STEP, Ascent, best_step, maximise
from spatialme.joint.tolerances import PRECISION, SMALL_CHANGE, SMALL_GAIN
from spatialme.numerics import Array, Indices
from spatialme.problem.cells import Level
from spatialme.regression.estimate import Inference
from spatialme.spatial.latent import cheap_partner


@dataclass(frozen=True)
class Penalised:
    """The `guide` is the same fit with a cheaper solver."""

    objective: Objective[Evaluation]
    peak: Ascent[Evaluation]
    curvature: Curvature[Evaluation]
    guide: "Penalised | None" = None

    def profile(self, form: Array) -> Profile[Evaluation]:
        return Profile(self.objective, self.peak, form, None if self.guide is None else self.guide.profile(form))


class Uncertainty:
    """The penalised fit is made only if it is needed."""

    def __init__(self, maximum: Maximum, sandwich: Sandwich, known: Penalised | None = None) -> None:
        """Any `sandwich` scales the test's root. The penalised fit may be `known` already."""
        self._known = known
        self._maximum = maximum
        self._sandwich = sandwich
        # The slopes rest on the units of the coarsest covariate.
        data = maximum.model.data
        levels: Sequence[Level] = data.problem.cells.levels or ["place"]
        level = min(levels, key=get_args(Level).index)
        self._unit = data.units_among_outcomes(level)
        self._places = int(self._unit[-1]) + 1

    @cached_property
    def penalised(self) -> Penalised | None:
        """It is None if its computation breaks down."""
        try:
            return self._known or _penalised_fit(self._maximum)
        except (NumericalError, np.linalg.LinAlgError):
            return None

    @property
    def curvature(self) -> Curvature[Evaluation]:
        """This is the curvature from which predictions take their errors."""
        if self.penalised is None or self.penalised.curvature.spreads()[1].any():
            return self._maximum.curvature
        return self.penalised.curvature

    @cached_property
    def _freedom(self) -> int:
        return max(self._places - _fitted_to_places(self._maximum.model, self._unit), 2)

    def _profile(self, form: Array) -> Profile[Evaluation] | None:
        return None if self.penalised is None else self.penalised.profile(form)

    def _origin(self, profile: Profile[Evaluation], form: Array, side: int) -> float:
        return side * max(side * profile.centre, side * float(form @ self._maximum.point.vector))

    def inference(self, form: Array, level: float) -> Inference | None:
        """Return the interval of `form` @ vector. It is None, or has a limit of NaN, where it cannot be computed."""
        if (profile := self._profile(form)) is None:
            return None
        squared = stdtrit(self._freedom, (1 + level) / 2) ** 2
        inflation = self._sandwich.inflation_of(form)
        critical = inflation * float(np.sqrt(self._places * np.log1p(squared / self._freedom)))
        low, high = (self._origin(profile, form, side) + side * profile.distance_to(side, critical) for side in (-1, 1))
        return Inference(low, high, self._p_value(profile, form, 0.0, inflation))

    def p_value(self, form: Array, value: float) -> float | None:
        profile = self._profile(form)
        return None if profile is None else self._p_value(profile, form, value, self._sandwich.inflation_of(form))

    def _p_value(self, profile: Profile[Evaluation], form: Array, value: float, inflation: float) -> float:
        """A tiny one (1e-15, or 1e-8 on 15 places) is Wald's where that holds, and otherwise only an upper bound."""
        side = 1 if value > profile.centre else -1
        if (offset := side * (value - self._origin(profile, form, side))) <= 0:
            return 1.0
        if profile.wald_is_decisive(side, offset):
            return float(2 * stdtr(self._freedom, -offset / profile.se / inflation))
        root = profile.root_at(side, offset) / inflation
        with np.errstate(over="ignore"):
            squared = self._freedom * np.expm1(root**2 / self._places)
        return float(2 * stdtr(self._freedom, -np.sqrt(squared)))


def _penalised_fit(maximum: Maximum) -> Penalised:
    # Whichever way the estimate settled it, the independent share of prediction errors is uncertain.
    model = maximum.model.with_choices(free_shares=True)
    objective = model.objective(keeps_variances_positive=True)
    cheap = cheap_partner(model.structure)
    rough = model.on(cheap).objective(keeps_variances_positive=True)
    start, information = _lifted(objective, maximum.curvature), maximum.curvature.information
    at_maximum = objective.penalise(maximum.point.vector, maximum.point.evaluation)
    move = best_step(objective, at_maximum, information, LONGEST_STEP).move
    if np.array_equal(start, at_maximum.vector) and _is_close(objective, start + move, maximum):
        peak = maximise(objective, at_maximum, information, SMALL_GAIN)
        return Penalised(objective, peak, replace(maximum.curvature, point=peak.point))

    peak = maximise(rough, rough.at(start, maximum.point, SMALL_GAIN), information, SMALL_GAIN * PRECISION)
    curvature = Curvature.at(rough, peak.point, watch=watch)
    peak = maximise(rough, curvature.point, curvature.information, SMALL_GAIN)
    if cheap is None:
        return Penalised(objective, peak, curvature)
    guide = Penalised(rough, peak, curvature)
    start = _without_solvers_gap(guide, maximum)
    peak = maximise(objective, objective.at(start, maximum.point, SMALL_GAIN), peak.information, SMALL_GAIN)
    return Penalised(objective, peak, replace(curvature, point=peak.point), guide)


def _without_solvers_gap(guide: Penalised, maximum: Maximum) -> Array:
    """Return where the dearer solver would put the guide's peak, if their gradients differ as at the maximum."""
    rough, peak = guide.objective, guide.peak.point
    gap = maximum.point.evaluation.gradient - rough.at(maximum.point.vector, peak, SMALL_GAIN).evaluation.gradient
    pushed = replace(peak, penalty_gradient=peak.penalty_gradient + gap)
    return rough.moved(peak.vector, best_step(rough, pushed, guide.peak.information, LONGEST_STEP / 2).move)


def _is_close(objective: Objective[Evaluation], vector: Array, maximum: Maximum) -> bool:
    """Return whether the penalty moves the variances so little that the maximum's own curvature still holds."""
    before, after = maximum.point.vector[objective.kept_positive], vector[objective.kept_positive]
    same_parameters = np.array_equal(objective.box.free, maximum.curvature.box.free)
    return same_parameters and bool((np.abs(after - before) < SMALL_CHANGE * after).all())


def _lifted(objective: Objective[Evaluation], curvature: Curvature[Evaluation]) -> Array:
    """Return the maximum, with each variance that is near zero at about where the penalty will put it.

    For a variance u with the gradient g and the information I, that solves g - I (u' - u) + 1 / (2 u') = 0.
    """
    vector, indices = curvature.point.vector.copy(), objective.kept_positive
    information = curvature.information.diagonal()[indices]
    half = (vector[indices] + curvature.point.gradient[indices] / information) / 2
    lifted = 1 / (2 * information) / (np.sqrt(half**2 + 1 / (2 * information)) + np.abs(half))
    lifted = np.minimum(lifted + np.maximum(2 * half, 0), 1.0)
    vector[indices] = np.where(lifted > 2 * vector[indices], lifted, vector[indices])
    return vector


def _fitted_to_places(model: JointModel, place: Indices) -> int:
    """Return how many of the outcome's parameters only differences between places can inform."""
    own = np.r_[model.slopes.indices, model.confounding.multiples, model.spatial.thetas[0], model.spatial.variances[0]]
    return informed_only_between(model.data.outcome_design, place) + int(model.layout.box.free[own].sum())
