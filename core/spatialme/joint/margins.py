"""The joint model with a survey's margins, which are noisy and follow their values.

No weight may see a cell's own margin v, so the likelihood has the working variances w. Then v enters linearly, by the
first-order corrected score (Stefanski 1989; Nakamura 1990):

    corrected log-likelihood = log-likelihood + sum (v_i - w_i) M_ii / 2,

where M_ii = 1 / w_i - Var(X_i | data) / w_i^2 is minus the log-likelihood's second derivative in the reading W_i. For a
Gaussian outcome, the corrected score's mean is exactly zero. Its variance is not the information, so it has a sandwich.
"""

from dataclasses import replace

import numpy as np

from spatialme.joint.likelihood import State
from spatialme.joint.local import Local
from spatialme.joint.observations import Observations
from spatialme.joint.propagation import PropagatedState, Propagation
from spatialme.joint.quantities import Quantities
from spatialme.joint.tolerances import SMALL_CHANGE
from spatialme.numerics import Array
from spatialme.spatial.structure import JointStructure


class CorrectedPropagation(Propagation):
    """The errors of `data` have the working variances. `excess` (p, cells) is each margin's variance less that."""

    def __init__(self, data: Observations, structure: JointStructure, excess: Array) -> None:
        super().__init__(data, structure)
        self.excess = excess

    def evaluate(
        self, quantities: Quantities, tolerance: float, near: State | None = None, check: bool = True
    ) -> PropagatedState:
        # The gradient comes from differences over a small tilt, which need closer evaluations.
        tolerance *= SMALL_CHANGE**2
        return CorrectedState(self, super().evaluate(quantities, tolerance, near, check), tolerance)


class CorrectedState(PropagatedState):
    """Its log-likelihood and its cells' `contributions` are corrected."""

    def __init__(self, likelihood: CorrectedPropagation, plain: PropagatedState, tolerance: float) -> None:
        vars(self).update(vars(plain))
        self._likelihood = likelihood
        self._tolerance = tolerance
        self._precisions = np.hstack([local.precisions for local in self.sweep.locals])
        variances = self.true_spread().diagonal(axis1=1, axis2=2).T[1:]
        corrections = np.sum(likelihood.excess * self._precisions * (1 - self._precisions * variances), axis=0) / 2
        self.contributions = self.contributions + corrections
        self.log_likelihood += float(corrections.sum())

    def derivatives(self) -> Quantities:
        """Tilt each cell by exp(-t c (X - its mean)^2 / 2). The slope in t is then -sum c Var(X | data) / 2."""
        relative = self._likelihood.excess * self._precisions
        step = SMALL_CHANGE / max(np.abs(relative).max(), 1.0)
        up, down = (self._tilted_by(sign * step * relative * self._precisions) for sign in (1, -1))
        plain = vars(super().derivatives())
        return Quantities(**{name: plain[name] + (up[name] - down[name]) / (2 * step) for name in plain})

    def _tilted_by(self, tilt: Array) -> dict[str, Array]:
        means = self.true_means()[1:]

        def tilted(local: Local) -> Local:
            extra, centres = tilt[:, local.batch.cells], means[:, local.batch.cells]
            precisions = local.precisions + extra
            share = np.divide(extra, precisions, out=np.zeros(extra.shape), where=precisions > 0)
            return replace(local, measured=local.measured + share * (centres - local.measured), precisions=precisions)

        locals_ = [tilted(local) for local in self.sweep.locals]
        return vars(
            self._likelihood.propagate(self.quantities, locals_, self._tolerance, self, check=False).derivatives()
        )
