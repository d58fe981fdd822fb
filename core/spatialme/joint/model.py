"""A model is a list of terms, and the likelihood of the quantities that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialme.joint.gaussian import GaussianLikelihood
from spatialme.joint.layout import Layout
from spatialme.joint.likelihood import Likelihood, State
from spatialme.joint.margins import CorrectedPropagation
from spatialme.joint.objective import Objective
from spatialme.joint.observations import Observations
from spatialme.joint.propagation import Propagation
from spatialme.joint.quantities import Quantities
from spatialme.joint.terms.base import Term
from spatialme.joint.terms.observed import Dispersion, ErrorScales, Means, Skews, Slopes
from spatialme.joint.terms.places import Confounding, Nuggets, PredictionErrors, SpatialFields
from spatialme.joint.tolerances import SMALL_CHANGE
from spatialme.numerics import Array
from spatialme.regression.profile import Fixed
from spatialme.spatial.structure import JointStructure, Structure

# The share of areas that may have a second binary row, and still say next to nothing of a nugget.
_STRAY_PAIRS = 0.05


@dataclass(frozen=True)
class Choices:
    """`fixed` holds what is given of the outcome's field, and of the covariates'."""

    fixed: tuple[Fixed, Fixed]
    # Whether all fields have one range or dependence.
    shared: bool = True
    skewed: bool = False
    confounded: bool = False
    # Whether the independent share of prediction errors is estimated, where it can be.
    free_shares: bool = False


@dataclass(frozen=True)
class Evaluation:
    """The accuracy of any quadrature was last checked at the vector `checked_at`."""

    terms: Sequence[Term]
    vector: Array
    state: State
    checked_at: Array

    @property
    def log_likelihood(self) -> float:
        return self.state.log_likelihood

    @property
    def error(self) -> float:
        return self.state.error

    @cached_property
    def gradient(self) -> Array:
        by, gradient = self.state.derivatives(), np.zeros(len(self.vector))
        for term in self.terms:
            term.differentiate(self.vector, by, gradient)
        return gradient


class JointModel:
    def __init__(self, likelihood: Likelihood, choices: Choices) -> None:
        self.likelihood = likelihood
        self.choices = choices
        self.data = data = likelihood.data
        self.structure = structure = likelihood.structure
        self.layout = layout = Layout()
        outcome = choices.fixed[0]
        # The shared part of prediction errors goes to the spatial effect, and trades off against the nugget.
        can_share = structure.solver is not None and outcome.nugget is None

        self.slopes = Slopes(layout, data)
        self.spatial = SpatialFields(layout, data, structure, choices.fixed, choices.shared)
        self.nuggets = Nuggets(layout, data, choices.fixed)
        self.prediction_errors = PredictionErrors(layout, data, choices.free_shares and can_share)
        self.error_scales = ErrorScales(layout, data)
        self.dispersion = Dispersion(layout, data, outcome.row_variance)
        self.skews = Skews(layout, [j - 1 for j in data.classical if choices.skewed])
        self.means = Means(layout, data, profiled=isinstance(likelihood, GaussianLikelihood))
        self.confounding = Confounding(layout, data.classical if choices.confounded else [])
        self.terms: list[Term] = [
            self.slopes,
            self.spatial,
            self.nuggets,
            self.prediction_errors,
            self.error_scales,
            self.dispersion,
            self.skews,
            self.means,
            self.confounding,
        ]

    @classmethod
    def of(
        cls, data: Observations, structure: Structure, choices: Choices, excess: Array | None = None
    ) -> "JointModel":
        """With a survey's margins, `excess` (p, places) is each one's variance less the working one, in its units."""
        assert isinstance(structure, JointStructure), "its size is checked at submission"
        outcome, covariate = choices.fixed
        if outcome.nugget is None and _nugget_is_idle(data):
            outcome = replace(outcome, nugget=0.0)
        choices = replace(choices, fixed=(outcome, covariate), shared=choices.shared or not data.classical)
        if excess is not None:
            return cls(CorrectedPropagation(data, structure, excess / data.scales[1:, None] ** 2), choices)
        if data.are_counts or choices.skewed:
            return cls(Propagation(data, structure), choices)
        return cls(GaussianLikelihood(data, structure, outcome.theta if choices.shared else None), choices)

    def on(self, structure: JointStructure | None) -> "JointModel":
        """Return the model with another solver for the same map, if there is one."""
        return self if structure is None else JointModel(self.likelihood.on(structure), self.choices)

    def with_choices(self, **changes: bool) -> "JointModel":
        return JointModel(self.likelihood, replace(self.choices, **changes))  # type: ignore[arg-type]

    def quantities(self, vector: Array) -> Quantities:
        quantities = Quantities.neutral(self.data.m)
        for term in self.terms:
            term.add(vector, quantities)
        return quantities

    def evaluate(self, vector: Array, near: Evaluation | None, tolerance: float) -> Evaluation:
        if near is None:
            return Evaluation(self.terms, vector, self.likelihood.evaluate(self.quantities(vector), tolerance), vector)
        # A quadrature stays accurate over a short move. A point is evaluated twice only to take its information.
        allowed = 0.0 if np.array_equal(vector, near.vector) else 2 * SMALL_CHANGE
        check = bool(np.abs(vector - near.checked_at).max() > allowed)
        state = self.likelihood.evaluate(self.quantities(vector), tolerance, near.state, check)
        return Evaluation(self.terms, vector, state, vector if check else near.checked_at)

    def objective(self, keeps_variances_positive: bool = False) -> Objective[Evaluation]:
        layout = self.layout
        kept_positive = layout.variances[layout.box.free[layout.variances] & keeps_variances_positive]
        size = len(self.data.outcome_places) * SMALL_CHANGE
        noise, additive = self.likelihood.noise, self.nuggets.variances
        return Objective(self.evaluate, layout.box, noise, size, layout.shrinkage, kept_positive, additive)


def _nugget_is_idle(data: Observations) -> bool:
    """Return whether a nugget would only repeat a count's own dispersion, or only rescale a binary outcome's slopes."""
    if not data.are_counts:
        return False
    place, strays = data.place_among_outcomes, _STRAY_PAIRS * data.problem.places.grouped
    if data.estimates_dispersion and np.mean(np.bincount(place) > 1) <= strays:
        return True
    return data.outcomes.has_trials and bool(np.mean(data.outcomes.pooled(place).exposure > 1) <= strays)
