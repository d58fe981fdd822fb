"""A baseline hazard has a jump for each time of an event, which are too many to search over.

So the search has only its smooth part, which trades off against the random effects. The rough part is all but
independent of them, and a few of EM's steps put it at its best in each evaluation. The gradient needs no term for that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from spatialme.joint.blocks import unsettled
from spatialme.joint.quantities import Quantities
from spatialme.joint.tolerances import MOST_ITERATIONS, NO_GAIN
from spatialme.numerics import Array
from spatialme.problem.follow_up import FollowUp, beyond


class WithRisks(Protocol):
    quantities: Quantities
    error: float

    def risks(self) -> Array: ...


S = TypeVar("S", bound=WithRisks)


def _rough_step(follow_up: FollowUp, baseline: Array, risks: Array) -> Array:
    """Return Newton's step for fixed `risks`, from each time's ratio of expected to observed events."""
    ratios = np.exp(baseline - follow_up.best_baseline(risks))
    step = beyond(follow_up.smooth, 1 - ratios, follow_up.ties / ratios) / ratios
    return np.asarray(step / max(np.abs(step).max(), 1.0))


def with_best_baseline(
    follow_up: FollowUp,
    evaluate: Callable[[Quantities, S | None], S],
    smooth: Quantities,
    near: S | None,
    tolerance: float,
) -> S:
    """Return the state whose baseline has the `smooth` one's spline, and the best rough part to within `tolerance`."""
    start = smooth.baseline if near is None else near.quantities.baseline
    rough = beyond(follow_up.smooth, start, follow_up.ties)
    last = np.inf
    for _ in range(MOST_ITERATIONS):
        near = evaluate(replace(smooth, baseline=smooth.baseline + rough), near)
        step = _rough_step(follow_up, near.quantities.baseline, near.risks())
        distance = float(follow_up.ties @ step**2)
        # Once the steps stop shrinking, they are only rounding.
        if distance < tolerance or last <= distance < NO_GAIN:
            near.error = max(near.error, distance)
            return near
        rough = rough + step
        last = distance
    raise unsettled()
