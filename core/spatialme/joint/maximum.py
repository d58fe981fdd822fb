"""The joint model's maximum."""

from dataclasses import dataclass

from spatialme.joint.em import run_em
from spatialme.joint.model import LARGEST_LOG_ERROR, JointModel
from spatialme.joint.search import Curvature, climb, curvature
from spatialme.joint.starts import starts
from spatialme.numerics import Array

_ROUGH_GAIN = 1e-5


@dataclass(frozen=True)
class Maximum:
    model: JointModel
    found: Curvature
    iterations: int
    trace: list[float] | None = None


def from_starts(model: JointModel, vectors: list[Array]) -> Maximum:
    climbs = [climb(model.likelihood, start, model.box, _ROUGH_GAIN) for start in vectors]
    best = max(climbs, key=lambda each: each.log_likelihood)
    return Maximum(model, curvature(model.likelihood, best.vector, model.box, polish=True), best.iterations)


def by_em(model: JointModel) -> Maximum:
    vector, trace = max((run_em(model, start) for start in starts(model)), key=lambda run: run[1][-1])
    return Maximum(model, curvature(model.likelihood, vector, model.box, polish=False), len(trace) - 1, trace)


def direct(model: JointModel) -> Maximum:
    return _with_shared_prediction_errors(from_starts(model, starts(model)))


def _with_shared_prediction_errors(maximum: Maximum) -> Maximum:
    """Berkson error adds slope^2 x its variance to each place's independent noise, if it is all independent.

    Neighbours' prediction errors are often alike, and that part belongs to the spatial effect. Where the outcome has
    too little independent noise to hold the errors, its nugget falls to zero and the slope would shrink to fit. The
    errors' independent share is then estimated instead.
    """
    model, vector = maximum.model, maximum.found.vector
    layout, berkson = model.layout, model.observations.berkson
    if not (berkson and model.structure.solver and model.fixed[0].nugget is None and vector[layout.nuggets[0]] == 0):
        return maximum
    shares = layout.log_errors[[j - 1 for j in berkson]]
    relaxed = from_starts(model.within(model.box.freeing(shares, -LARGEST_LOG_ERROR, 0)), [vector])
    return relaxed if (relaxed.found.vector[shares] < 0).any() and relaxed.found.spread is not None else maximum
