"""What a survey's margins add to an estimate's variance, beyond the inverse information.

Move the parameters along the ridge of that estimate, by a distance in its standard errors. Let each cell's log
density, given all the others, have the derivatives d' and d'' along it. Under the model, d'^2 + d'' is zero on average
(White 1982). Its observed sum is the share by which the estimate's score varies more than the information says.
"""

from functools import cached_property

import numpy as np

from spatialme import progress
from spatialme.joint.margins import CorrectedState
from spatialme.joint.maximum import Maximum
from spatialme.joint.tolerances import NO_GAIN, SMALL_CHANGE
from spatialme.numerics import Array


class Sandwich:
    def __init__(self, maximum: Maximum) -> None:
        self._maximum = maximum
        self.is_needed = isinstance(maximum.point.evaluation.state, CorrectedState)

    @cached_property
    def _spread(self) -> Array:
        return self._maximum.curvature.spreads()[0]

    def inflation_of(self, form: Array) -> float:
        """Return the ratio of the sandwich's standard error of `form` @ vector to the information's."""
        return self.inflation(form @ self._spread) if self.is_needed else 1.0

    def inflation(self, moves: Array) -> float:
        """Return that ratio for an estimate that `moves` so much along each column of the parameters' spread."""
        if not self.is_needed:
            return 1.0
        ridge = self._spread @ moves / np.linalg.norm(moves)
        room = self._room(ridge)
        # A short step would magnify rounding. So a parameter that is all but on a bound goes only as far as that.
        distance = np.clip(room.min(), SMALL_CHANGE, 1 / 2)
        step = np.minimum(room, distance) * ridge
        above, below = self._contributions(step), self._contributions(-step)
        excess = np.sum(((above - below) / 2) ** 2 + above + below - 2 * self._centre)
        return float(np.sqrt(1 + max(excess / distance**2, 0)))

    def _room(self, ridge: Array) -> Array:
        """Return how far each parameter's bounds let it go either way along a ridge."""
        vector, box = self._maximum.point.vector, self._maximum.model.layout.box
        gaps = np.minimum(vector - box.low, box.high - vector)
        return np.asarray(np.divide(gaps, np.abs(ridge), out=np.ones(len(ridge)), where=ridge != 0))

    @cached_property
    def _centre(self) -> Array:
        return self._contributions(np.zeros(len(self._spread)))

    def _contributions(self, step: Array) -> Array:
        """Every point has the maximum's own quadrature, since a change of rule would pass for curvature."""
        progress.step()
        model, point = self._maximum.model, self._maximum.point
        quantities = model.quantities(model.layout.box.clip(point.vector + step))
        state = model.likelihood.evaluate(quantities, NO_GAIN * SMALL_CHANGE**2, point.evaluation.state, check=False)
        assert isinstance(state, CorrectedState)
        return state.contributions
