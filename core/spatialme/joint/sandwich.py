"""What a survey's margins add to the slopes' variance, beyond the inverse information.

Move the parameters along the ridge of one slope, by a distance in its standard errors. Let each place's log density,
given all the others, have the derivatives d' and d'' along it. Under the model, d'^2 + d'' is zero on average (White
1982). Its observed sum is the share by which that slope's score varies more than the information says.
"""

import numpy as np

from spatialme.joint.margins import CorrectedState
from spatialme.joint.maximum import Maximum
from spatialme.joint.tolerances import NO_GAIN, PRECISION, SMALL_CHANGE
from spatialme.numerics import Array


def excess_spread(maximum: Maximum) -> Array:
    """Return further columns for the root of the vector's covariance: one for each slope, or none without margins."""
    point, objective = maximum.point, maximum.model.objective()
    if not isinstance(point.evaluation.state, CorrectedState):
        return np.zeros((len(point.vector), 0))

    def contributions(move: Array) -> Array:
        state = objective.at(objective.box.clip(point.vector + move), point, NO_GAIN * PRECISION**2).evaluation.state
        assert isinstance(state, CorrectedState)
        return state.contributions

    spread, centre, columns = maximum.curvature.spreads()[0], contributions(np.zeros(len(point.vector))), []
    for row in spread[maximum.model.slopes.indices]:
        ridge = spread @ row / np.linalg.norm(row)
        # A variance near zero must stay above it on both sides.
        room = np.divide(point.vector - objective.box.low, np.abs(ridge), out=np.ones(len(ridge)), where=ridge != 0)
        step = min(SMALL_CHANGE, room.min())
        above, below = contributions(step * ridge), contributions(-step * ridge)
        excess = np.sum(((above - below) / 2) ** 2 + above + below - 2 * centre) / step**2
        columns.append(np.sqrt(max(excess, 0)) * ridge)
    return np.array(columns).T
