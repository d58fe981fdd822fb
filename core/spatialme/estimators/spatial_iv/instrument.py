"""The instrument and its test statistic, for `spatial_iv`. `docs/spatial-iv.md` derives them.

For a covariance S and exact design H, proj(S) = S^-1 - S^-1 H (H'S^-1 H)^-1 H'S^-1.

1. Q_k is proj of the REML fit to covariate W_k, and V_k is W_k's least-squares residual on H.
2. At trial slopes c, r = Y - W c, and P is proj of the REML fit to r.
3. z_k = d * V_k - B Q_k V_k, with d_i = (P B Q_k)_ii / P_ii, so that z_k'P r has no term in V_ki r_i. B is diagonal,
   and is I unless the places have unequal weights.
4. z'P r then has mean 0 at the true slopes, and variance z'P z if the fitted nugget is right in every place. With
   a = P z and u = P r, any excess, the sum of a_i^2 (u_i^2 - P_ii) / (P^2)_ii, is added to that.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.numerics import Array
from spatialme.regression.profile import TIGHT, Fixed, Profile, ProfileFit
from spatialme.regression.projection import Projection
from spatialme.regression.stack import Stack
from spatialme.spatial.structure import Structure

# Away from the estimate, P need only be near its optimum: the statistic is insensitive to it.
LOOSE = 0.15
# In log diameters of the map. Beyond it P no longer changes, and the search would only chase rounding.
_LONGEST_RANGE = float(np.log(100))


@dataclass(frozen=True)
class Excess:
    """The sums behind the excess variance, for any mix of the instruments and any contrast of D.

    With a_j = P z_j and u_c = P D_c: `observed[j, k, c, d]` is the sum of a_j a_k u_c u_d / diag(P^2), and
    `assumed[j, k]` that of a_j a_k diag(P) / diag(P^2).
    """

    observed: Array
    assumed: Array

    @classmethod
    def of(cls, project: Projection, a: Array, u: Array) -> "Excess":
        ones = np.ones(len(a))
        pairs = np.einsum("ij,ik,i->ijk", a, a, project.over(ones, project.product_diagonal(ones, project)))
        return cls(np.tensordot(pairs, u[:, :, None] * u[:, None], (0, 0)), np.tensordot(project.diagonal, pairs, 1))

    def __call__(self, mix: Array, contrast: Array, variance: float) -> float:
        return max(float(mix @ (self.observed @ contrast @ contrast - variance * self.assumed) @ mix), 0.0)


@dataclass(frozen=True)
class Moments:
    """With P held at one fit, and D = [W, Y]: `cross` is z'P D, `gram` is z'P z, `data` is D'P D, `trace` is P's."""

    fit: ProfileFit
    cross: Array
    gram: Array
    data: Array
    excess: Excess
    trace: float

    def slopes(self) -> Array:
        return np.asarray(np.linalg.solve(self.cross[:, :-1], self.cross[:, -1]))

    def variance(self, contrast: Array) -> float:
        """The scale of P for the response D @ contrast."""
        return float(contrast @ self.data @ contrast) / self.fit.profile.freedom

    def contrast_basis(self, k: int) -> Array:
        """Columns (u, v): with slope k at c and the others re-estimated, r = D (u - c v)."""
        p = len(self.gram)
        others = np.delete(np.arange(p), k)
        out = np.eye(p + 1)[:, [p, k]]
        out[others] = -np.linalg.solve(self.cross[np.ix_(others, others)], self.cross[others][:, [p, k]])
        return out

    def weights(self, k: int) -> Array:
        """The combination of instruments for slope k that is orthogonal to the other covariates."""
        others = np.delete(np.arange(len(self.gram)), k)
        out = np.eye(len(self.gram))[k]
        out[others] = -np.linalg.solve(self.cross[np.ix_(others, others)].T, self.cross[k, others])
        return np.asarray(out)

    def statistic(self, k: int, contrast: Array, robust: bool = True) -> float:
        """t = z'P r over its standard deviation, for r = D @ contrast. It is 0 where there is no instrument."""
        weights, scale = self.weights(k), self.variance(contrast)
        variance = weights @ self.gram @ weights * scale + (self.excess(weights, contrast, scale) if robust else 0)
        return float(weights @ self.cross @ contrast / np.sqrt(variance)) if variance > 0 else 0.0

    def score(self, column: int, contrast: Array) -> float:
        """The same statistic with a column of D, W's or Y's, as the instrument."""
        return float(self.data[column] @ contrast / np.sqrt(self.data[column, column] * self.variance(contrast)))

    def strength(self, k: int) -> float:
        """The first-stage F of covariate k, given the others."""
        freedom = self.fit.profile.freedom
        share = self.statistic(k, self.contrast_basis(k)[:, 1], robust=False) ** 2 / freedom
        return share * (freedom - len(self.gram)) / max(1 - share, 1e-12)


def _noise_shape(fit: ProfileFit) -> Array:
    """B: W's independent variances, up to a factor, so that V - B Q V is its smooth.

    Unscaled, Q V is largest where a place's weight is, and the instrument would be as rough as the weights.
    """
    components = fit.shape
    return np.ones(fit.profile.stack.places) * (
        components.nugget + fit.profile.row_noise(components) if components.row_variance else 1.0
    )


def _beyond_design(stack: Stack) -> Array:
    """The responses' least-squares residuals."""
    return np.asarray(stack.basis[:, stack.q :] @ stack.triangle[stack.q :, stack.q :])


class Instrument:
    """`stack` has one row per place, and the responses [W, Y]."""

    def __init__(self, structure: Structure, stack: Stack) -> None:
        self.p = stack.responses.shape[1] - 1
        self._structure, self._covariates = structure, _beyond_design(stack)[:, : self.p]
        self.profile = self.profile_of(stack)
        self.covariate_fits = [self.profile.fit(contrast, 10 * TIGHT) for contrast in np.eye(self.p + 1)[: self.p]]
        # The covariates without spatial correlation, whose z is zero.
        self.blind = np.array([fit.shape.spatial_variance == 0 for fit in self.covariate_fits])
        self._projections = [Projection.of(fit) for fit in self.covariate_fits]
        self._scales = [_noise_shape(fit) for fit in self.covariate_fits]
        self._projected = np.column_stack(
            [self._scales[k] * project(self._covariates[:, [k]])[:, 0] for k, project in enumerate(self._projections)]
        )

    def profile_of(self, stack: Stack) -> Profile:
        ceiling = _LONGEST_RANGE if self._structure.parameter == "range" else np.inf
        return Profile(self._structure, stack, reml=True, fixed=Fixed(), ceiling=ceiling)

    def moments_for(self, contrast: Array, tolerance: float = LOOSE) -> Moments:
        """Refit P to r = D @ contrast."""
        return self.moments_under(self.profile.refit(contrast, tolerance))

    def moments_under(self, fit: ProfileFit) -> Moments:
        own = [project for project, other in zip(self._projections, self.covariate_fits, strict=True) if other is fit]
        project, p = own[0] if own else Projection.of(fit), self.p
        products = map(project.product_diagonal, self._scales, self._projections)
        ratios = np.column_stack([project.over(product, project.diagonal) for product in products])
        instruments = (ratios * self._covariates - self._projected) * ~self.blind
        instruments /= np.linalg.norm(instruments, axis=0) + self.blind
        both = np.hstack([instruments, _beyond_design(fit.profile.stack)])
        solved = project(both)
        sums = both.T @ solved
        excess = Excess.of(project, solved[:, :p], solved[:, p:])
        return Moments(fit, sums[:p, p:], sums[:p, :p], sums[p:, p:], excess, float(project.diagonal.sum()))
