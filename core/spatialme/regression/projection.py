"""The restricted likelihood's projector, which removes a design H and weights what is left.

For a covariance S between places, proj(S) = S^-1 - S^-1 H (H'S^-1 H)^-1 H'S^-1.
"""

from functools import cached_property

import numpy as np

from spatialme.numerics import Array, row_dots
from spatialme.regression.profile import ProfileFit
from spatialme.spatial.structure import Factor

# A diagonal entry of P below this share of S^-1's is what rounding leaves of zero.
_CANCELLED = 1e-9


class Projection:
    """proj(S) = S^-1 - A A', where `factor` factorises S and A is `low_rank`."""

    def __init__(self, factor: Factor, design: Array) -> None:
        self.factor = factor
        solved = self.factor.solve(design)
        self.low_rank: Array = solved @ np.linalg.inv(np.linalg.cholesky(design.T @ solved)).T

    @classmethod
    def of(cls, fit: ProfileFit) -> "Projection":
        """Return the projector of a fit's covariance, up to its scale."""
        return cls(fit.profile.factor(fit.shape), fit.profile.stack.basis[:, : fit.profile.q])

    def __call__(self, right: Array) -> Array:
        return self.factor.solve(right) - self.low_rank @ (self.low_rank.T @ right)

    @cached_property
    def diagonal(self) -> Array:
        """Zero for a place that the design fits exactly, whose row of P is zero."""
        inverse = self.factor.inverse_diagonal()
        diagonal = inverse - row_dots(self.low_rank, self.low_rank)
        return np.where(diagonal > _CANCELLED * inverse, diagonal, 0.0)

    def product_diagonal(self, scales: Array, other: "Projection") -> Array:
        """diag(P diag(scales) Q), where this is P."""
        a, b, middle = self.low_rank, other.low_rank, scales[:, None]
        product = self.factor.product_diagonal(scales, other.factor)
        return product - row_dots(self.factor.solve(middle * b), b) - row_dots(a, other(middle * a))

    def over(self, top: Array, bottom: Array) -> Array:
        """A ratio that does not matter where P's row is zero."""
        return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=(self.diagonal > 0) & (bottom > 0)))
