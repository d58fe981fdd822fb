"""The joint model's maximum."""

from dataclasses import dataclass

import numpy as np

from spatialme.joint.em import run_em
from spatialme.joint.model import JointModel
from spatialme.joint.search import Curvature, climb, curvature
from spatialme.joint.starts import starts
from spatialme.numerics import Array

_ROUGH_GAIN = 1e-5
# In log-likelihood, by Akaike's criterion.
_WORTH_A_PARAMETER = 1.0
_SMALL_SHARE = 0.2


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

    Neighbours' prediction errors are often alike, and that part belongs to the spatial effect. If the outcome has too
    little independent noise to hold them, the slope would shrink to fit. So their independent share is estimated too,
    and is kept if the data ask for it or the outcome's own nugget was squeezed to zero.
    """
    model, found = maximum.model, maximum.found
    layout, shares = model.layout, model.shares
    if not len(shares):
        return maximum
    mostly_shared = starts(model)[0]
    mostly_shared[shares] = np.log(_SMALL_SHARE)
    relaxed = from_starts(model.within(model.with_free_shares(model.box)), [found.vector, mostly_shared])
    gain = relaxed.found.state.log_likelihood - found.state.log_likelihood
    needed = _ROUGH_GAIN if found.vector[layout.nuggets[0]] == 0 else _WORTH_A_PARAMETER * len(shares)
    return relaxed if gain > needed and relaxed.found.spread is not None else maximum
