"""Whether counts vary more than their family and the places' effects allow.

If each row had an effect of its own, the score of that effect's variance at zero would be the row's mean of
score^2 - weight, given the data (Cox 1983). Its sum is zero on average under the model. With the variance of each
count times d, a row of weight w and leverage h adds about (d - 1) w (1 - h)^2.
"""

import numpy as np

from spatialme.joint.likelihood import State
from spatialme.joint.propagation import PropagatedState
from spatialme.numerics import Array
from spatialme.regression.dispersion import is_overdispersed
from spatialme.regression.families import Counts
from spatialme.requests.families import overdispersed_version
from spatialme.results.base import Notice


def _moments(counts: Counts, eta: Array) -> Array:
    rows = counts.derivatives(eta)
    return np.array([rows.score, rows.score**2, rows.weight])


def check_dispersion(state: State, has_nugget: bool) -> list[Notice]:
    """A place's only row has an effect of its own already, if the model `has_nugget`."""
    wider = overdispersed_version(state.data.problem.family)
    if wider is None or not isinstance(state, PropagatedState):
        return []
    outcomes, place = state.data.outcomes, state.data.units_among_outcomes("period")
    judged = (np.bincount(place)[place] > 1) | (not has_nugget)
    if outcomes.has_trials:
        # A single trial has no variance to exceed.
        judged &= outcomes.exposure > 1
    if not judged.any():
        return []
    score, squared, weight = np.hstack([each.row_means(_moments) for each in state.tilted()])[:, judged]
    # One less the leverage, since the score's variance given the data is the weight times the leverage.
    left = np.clip(1 - (squared - score**2) / weight, 0, 1)
    # A small count's square varies more than a normal's, so it counts for less.
    shares = left / (weight + left / 2)
    information = float(np.sum(shares * weight * left**2))
    excess = float(shares @ (squared - weight))
    if not information:
        return []
    spread = np.sqrt(np.sum(shares**2 * weight * left**2 * (2 * weight + left))) / information
    dispersion = 1 + excess / information
    if not is_overdispersed(dispersion, spread):
        return []
    return [Notice.of("family_in_doubt", dispersion=dispersion, family=wider)]
