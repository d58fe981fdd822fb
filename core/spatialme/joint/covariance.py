"""The covariance K of the places' vectors, and M = (K + Lambda^-1)^-1 for the precision Lambda with which each is seen.

For the residuals x of what is seen and u = M x, the vectors' predicted effects are K u, and

    d log-likelihood = (u' dK u - tr(M dK)) / 2 + u' d mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array
from spatialme.spatial.structure import Coupling, JointStructure, Traces


class Covariance:
    """The `coupling` ties together the independent fields, each seen through its mixing and its place's nugget."""

    def __init__(self, structure: JointStructure, quantities: Quantities, coupling: Coupling) -> None:
        self.structure = structure
        self.quantities = quantities
        self.coupling = coupling
        self._unmixing: Array = np.linalg.inv(quantities.mixing).astype(float)

    def solve(self, residuals: Array) -> Array:
        """Return M x, for x (m, places, columns)."""
        solved = self.coupling.solve(_mix(self._unmixing, residuals))
        return _mix(self._unmixing.T, solved)

    @cached_property
    def traces(self) -> Traces:
        """These are in terms of the independent fields."""
        return self.coupling.traces()

    @cached_property
    def blocks(self) -> Array:
        """This is M within each place: (places, m, m)."""
        return _between(self._unmixing.T, self.traces.blocks, self._unmixing)

    @cached_property
    def gains(self) -> Array:
        """This is K M within each place."""
        quantities = self.quantities
        spatial = _between(quantities.mixing * quantities.variances, self.traces.gains, self._unmixing)
        return np.asarray(spatial + quantities.nugget @ self.blocks)

    @cached_property
    def spatial_posterior(self) -> Array:
        """Given the data, this is the covariance of the vector's spatial part within each place."""
        mixing = self.quantities.mixing
        return _between(mixing, self.coupling.posterior_blocks(), mixing.T)

    def posterior(self, seen: Array, nugget: Array) -> Array:
        """Return the covariance within each place, given the data, of its spatial part plus a part of its nugget.

        That part has the covariance `nugget`, and is independent of the rest. The spatial part is `seen` with the
        precision (T + Lambda^-1)^-1, for the whole nugget T.
        """
        kept = np.eye(nugget.shape[-1]) - nugget @ seen
        return np.asarray(kept @ self.spatial_posterior @ kept.mT + kept @ nugget)

    def derivatives(self, solved: "Solved") -> Quantities:
        """Return the log-likelihood's derivatives in the quantities that make K. The others are left to the caller."""
        quantities, u = self.quantities, solved.by_place
        gains = self.traces.gains.sum(axis=0)
        own = _mix(quantities.mixing.T, u)
        forms = [
            self.structure.slope_form(theta, each, each) for theta, each in zip(quantities.thetas, own, strict=True)
        ]
        flat, shaped = u.reshape(len(u), -1), solved.shaped.reshape(len(u), -1)
        crossed = flat @ shaped.T
        by = Quantities.neutral(len(u))
        by.thetas = quantities.variances * (np.array(forms) - self.traces.theta) / 2
        by.variances = (np.sum(quantities.mixing * crossed, axis=0) - gains.diagonal()) / 2
        by.mixing = (crossed - (gains @ self._unmixing).T) * quantities.variances
        if len(quantities.nugget) == 1:
            by.nugget = (flat @ flat.T - self.blocks.sum(axis=0))[None] / 2
        else:
            by.nugget = (np.einsum("ask,bsk->sab", u, u) - self.blocks) / 2
        return by


@dataclass(frozen=True)
class Solved:
    """`by_place` holds columns of u, as (m, places, columns). Each adds its u' dK u to a derivative."""

    covariance: Covariance
    by_place: Array

    @cached_property
    def shaped(self) -> Array:
        """For each independent field, this is R times its part of u."""
        quantities, structure = self.covariance.quantities, self.covariance.structure
        pairs = zip(quantities.thetas, _mix(quantities.mixing.T, self.by_place), strict=True)
        return np.array([structure.multiply(theta, part) for theta, part in pairs])

    @cached_property
    def effects(self) -> Array:
        """This is K u."""
        quantities = self.covariance.quantities
        if len(quantities.nugget) == 1:
            nugget = _mix(quantities.nugget[0], self.by_place)
        else:
            nugget = np.einsum("sab,bsk->ask", quantities.nugget, self.by_place)
        return np.asarray(_mix(quantities.mixing * quantities.variances, self.shaped) + nugget)


def _mix(matrix: Array, fields: Array) -> Array:
    return (matrix @ fields.reshape(len(fields), -1)).reshape(fields.shape)


def _between(left: Array, blocks: Array, right: Array) -> Array:
    """Return left @ block @ right for each block, by two products of whole matrices."""
    m = len(left)
    half = (blocks.reshape(-1, m) @ right).reshape(blocks.shape)
    return np.asarray((half.mT.reshape(-1, m) @ left.T).reshape(blocks.shape).mT)
