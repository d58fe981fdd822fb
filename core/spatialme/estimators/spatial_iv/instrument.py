"""The instrument and its test statistic, for `spatial_iv`. `docs/spatial-iv.md` derives them.

For a covariance S and exact design H, proj(S) = S^-1 - S^-1 H (H'S^-1 H)^-1 H'S^-1.

1. Q_k is proj of the REML fit to covariate W_k, and V_k is W_k's least-squares residual on H.
2. At trial slopes c, r = Y - W c, and P is proj of the REML fit to r.
3. z_k = d * V_k - B Q_k V_k, with d_i = (P B Q_k)_ii / P_ii, so that z_k'P r has no term in V_ki r_i. B is diagonal,
   and is I unless the places have unequal weights.
4. z'P r then has mean 0 at the true slopes, and variance z'P z.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import not_identified
from spatialme.numerics import Array, row_dots
from spatialme.regression.profile import TIGHT, Fixed, Profile, ProfileFit
from spatialme.regression.stack import Stack
from spatialme.spatial.structure import Structure

# Away from the estimate, P need only be near its optimum: the statistic is insensitive to it.
LOOSE = 0.15
# In log diameters of the map. Beyond it P no longer changes, and the search would only chase rounding.
_LONGEST_RANGE = float(np.log(100))


class Projection:
    """proj(S) = S^-1 - A A', for a fit's covariance up to its scale."""

    def __init__(self, fit: ProfileFit) -> None:
        self.factor = fit.profile.factor(fit.shape)
        design = fit.profile.stack.basis[:, : fit.profile.q]
        solved = self.factor.solve(design)
        self.low_rank: Array = solved @ np.linalg.inv(np.linalg.cholesky(design.T @ solved)).T

    def __call__(self, right: Array) -> Array:
        return self.factor.solve(right) - self.low_rank @ (self.low_rank.T @ right)

    def leverage_ratio(self, scales: Array, other: "Projection") -> Array:
        """diag(P diag(scales) Q) / diag(P), where this is P."""
        a, b, middle = self.low_rank, other.low_rank, scales[:, None]
        inverse, product = self.factor.inverse_diagonal(), self.factor.product_diagonal(scales, other.factor)
        product = product - row_dots(self.factor.solve(middle * b), b) - row_dots(a, other(middle * a))
        diagonal = inverse - row_dots(a, a)
        # A row that the design fits exactly has a zero row in P, so its d does not matter.
        return np.asarray(np.divide(product, diagonal, out=np.zeros(len(a)), where=diagonal > 1e-9 * inverse))


@dataclass(frozen=True)
class Moments:
    """With P held at one fit, and D = [W, Y]: `cross` is z'P D, `gram` is z'P z, `data` is D'P D."""

    fit: ProfileFit
    cross: Array
    gram: Array
    data: Array

    def slopes(self) -> Array:
        return np.asarray(np.linalg.solve(self.cross[:, :-1], self.cross[:, -1]))

    def variance(self, contrast: Array) -> float:
        """The scale of P for the response D @ contrast."""
        return float(contrast @ self.data @ contrast) / self.fit.profile.freedom

    def line(self, k: int) -> Array:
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

    def statistic(self, k: int, contrast: Array) -> float:
        """t = z'P r / sqrt(z'P z), for r = D @ contrast."""
        weights = self.weights(k)
        return float(weights @ self.cross @ contrast / np.sqrt(weights @ self.gram @ weights * self.variance(contrast)))

    def strength(self, k: int) -> float:
        """The first-stage F of covariate k, given the others."""
        freedom = self.fit.profile.freedom
        share = self.statistic(k, self.line(k)[:, 1]) ** 2 / freedom
        return share * (freedom - len(self.gram)) / max(1 - share, 1e-12)


def _noise_shape(fit: ProfileFit) -> Array:
    """B: W's independent variances, up to a factor, so that V - B Q V is its smooth.

    Unscaled, Q V is largest where a place's weight is, and the instrument would be as rough as the weights.
    """
    at = fit.shape
    return np.ones(fit.profile.stack.places) * (at.nugget + fit.profile.row_noise(at) if at.row_variance else 1.0)


class Instrument:
    """`stack` has one row per place, and the responses [W, Y]. `terms` name the columns of W."""

    def __init__(self, structure: Structure, stack: Stack, terms: list[str]) -> None:
        self.p = len(terms)
        ceiling = _LONGEST_RANGE if structure.parameter == "range" else np.inf
        self.profile = Profile(structure, stack, reml=True, fixed=Fixed(), ceiling=ceiling)
        self.data: Array = stack.basis[:, stack.q :] @ stack.triangle[stack.q :, stack.q :]
        self.covariate_fits = [self.profile.fit(contrast, 10 * TIGHT) for contrast in np.eye(self.p + 1)[: self.p]]
        for term, fit in zip(terms, self.covariate_fits, strict=True):
            if fit.shape.spatial_variance == 0:
                raise not_identified(
                    f"'{term}' shows no spatial correlation, so its neighbours say nothing of its true value. "
                    "Give its error variance and use `joint_ml`."
                )
        self._projections = [Projection(fit) for fit in self.covariate_fits]
        self._scales = [_noise_shape(fit) for fit in self.covariate_fits]
        self._projected = np.column_stack(
            [self._scales[k] * project(self.data[:, [k]])[:, 0] for k, project in enumerate(self._projections)]
        )

    def at(self, contrast: Array, tolerance: float = LOOSE) -> Moments:
        """Refit P to r = D @ contrast."""
        return self.under(self.profile.refit(contrast, tolerance))

    def under(self, fit: ProfileFit) -> Moments:
        own = [project for project, other in zip(self._projections, self.covariate_fits, strict=True) if other is fit]
        project = own[0] if own else Projection(fit)
        ratios = np.column_stack(list(map(project.leverage_ratio, self._scales, self._projections)))
        instruments = ratios * self.data[:, : self.p] - self._projected
        both = np.hstack([instruments / np.linalg.norm(instruments, axis=0), self.data])
        products, p = both.T @ project(both), self.p
        return Moments(fit, products[:p, p:], products[:p, :p], products[p:, p:])
