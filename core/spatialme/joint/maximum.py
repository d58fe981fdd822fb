"""The joint model's maximum."""

from dataclasses import dataclass

from spatialme.joint.em import run_em
from spatialme.joint.model import JointModel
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
    return from_starts(model, starts(model))
