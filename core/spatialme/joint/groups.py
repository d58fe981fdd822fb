"""Groups' intercepts, which may cut across places, as a border of the places' system.

Let A give each cell its intercepts, whose prior covariance is Gamma. Let Lambda be the precision with which the cells
are seen, U its sums by place and group, and Y the places' posterior means given U as their gradients. With the places
integrated out, the intercepts are seen with the Schur complement H = A' Lambda A - U'Y.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from spatialme.joint.nesting import Nesting
from spatialme.joint.posterior import SeenPlaces
from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array


def group_shear(quantities: Quantities) -> Array:
    """A covariate's intercept is part of its mean over the periods, of which the outcome may take a multiple."""
    shear = np.eye(len(quantities.between))
    shear[0] += quantities.between
    return shear


class Border:
    """The intercepts have the posterior covariance `root` `root`'. `u` and `means` (m T, places, intercepts) say how
    far each intercept lowers the places' u and posterior means."""

    def __init__(self, nesting: Nesting, quantities: Quantities, places: SeenPlaces, seen: Array) -> None:
        self._nesting = nesting
        self._quantities = quantities
        sums = nesting.between_places_and_groups(seen)
        self.u, self.means = places.respond(sums) if nesting.columns else (sums, sums)
        precision = nesting.between_groups(seen) - np.tensordot(sums, self.means, ((0, 1), (0, 1)))
        self._precision: Array = (precision + precision.T) / 2

        roots = group_shear(quantities) @ np.linalg.cholesky(quantities.group_covariances)
        blocks = [np.kron(root, np.eye(count)) for root, count in zip(roots, nesting.group_counts, strict=True)]
        prior_root = block_diag(np.zeros((0, 0)), *blocks)
        factor = np.linalg.cholesky(np.eye(len(prior_root)) + prior_root.T @ self._precision @ prior_root)
        self.root: Array = solve_triangular(factor, prior_root.T, lower=True).T
        self.log_determinant = 2 * float(np.log(factor.diagonal()).sum())

    def intercepts(self, gradient: Array, of_places: Array) -> Array:
        """Return their posterior means, given the cells' gradient at zero and its sums by place."""
        pull = self._nesting.to_groups(gradient) - np.tensordot(of_places, self.means, 2)
        return np.asarray(self.root @ (self.root.T @ pull))

    def covariances(self) -> Array:
        """Return what the intercepts' uncertainty adds to each cell's covariance: (A - Y) S (A - Y)', for their S."""
        nesting, covariance = self._nesting, self.root @ self.root.T
        means = self.means.reshape(nesting.m, nesting.periods * nesting.places, len(covariance))
        crossed = means @ covariance
        blocks = np.einsum("ask,bsk->abs", crossed, means)[..., nesting.slot]
        for columns in nesting.columns:
            with_places = crossed[:, nesting.slot, columns]
            blocks -= with_places + with_places.swapaxes(0, 1)
            for others in nesting.columns:
                blocks += covariance[columns[:, None], others]
        return np.asarray(blocks)

    def differentiate(self, u: Array, by: Quantities) -> None:
        """Write the derivatives in the groups' covariances and in `between`, given the cells' u."""
        nesting, shear = self._nesting, group_shear(self._quantities)
        sums, explained = nesting.to_groups(u), self._precision @ self.root
        whole = (np.outer(sums, sums) - self._precision + explained @ explained.T) / 2
        for number, (start, count) in enumerate(zip(nesting.group_starts, nesting.group_counts, strict=False)):
            own = slice(start, start + nesting.m * count)
            sheared = np.einsum("aibi->ab", whole[own, own].reshape(nesting.m, count, nesting.m, count))
            by.group_covariances[number] = shear.T @ sheared @ shear
            by.between += 2 * (sheared @ shear @ self._quantities.group_covariances[number])[0]
