"""A place's vector over all T periods, which has the entry j T + t for field j in period t.

Field j has the covariance C_j x R between periods and places, with C_j = variance 11' + changing part. Write C_j as
L D L' for a unit lower triangle L. That is T independent fields with the variances D, mixed by L, which the solvers
take as they take any others.
"""

from dataclasses import replace

import numpy as np

from spatialme.joint.quantities import Quantities
from spatialme.numerics import Array


class OverPeriods:
    """`of_places` holds the thetas, variances, mixing and nugget of the long vectors."""

    def __init__(self, quantities: Quantities) -> None:
        self._quantities = quantities
        self._m, self._periods = m, periods = quantities.changing_spatial.shape[:2]
        roots = np.linalg.cholesky(quantities.variances[:, None, None] + quantities.changing_spatial)
        deviations = roots.diagonal(axis1=1, axis2=2)
        self._lower: Array = roots / deviations[:, None]
        self._mixing = np.einsum("aj,jtf->atjf", quantities.mixing, self._lower).reshape(m * periods, -1)
        self._nugget = np.kron(quantities.nugget, np.ones((periods, periods))) + quantities.changing_nugget
        # It adds to the outcome a multiple of each covariate's mean over the periods.
        self._shear: Array = np.eye(m * periods)
        self._shear[:periods] += np.repeat(quantities.between, periods) / periods
        self.of_places = replace(
            quantities,
            thetas=np.repeat(quantities.thetas, periods),
            variances=deviations.ravel() ** 2,
            mixing=self._shear @ self._mixing,
            nugget=self._shear @ self._nugget @ self._shear.T,
        )

    def differentiate(self, of_places: Quantities, by: Quantities) -> None:
        """Apply the chain rule to the derivatives in the quantities `of_places`, and write the results in `by`."""
        m, periods = self._m, self._periods
        by_shear = of_places.mixing @ self._mixing.T + 2 * np.sum(of_places.nugget @ self._shear @ self._nugget, axis=0)
        by.between = by.between + by_shear[:periods].reshape(periods, m, periods).sum(axis=(0, 2)) / periods

        by_mixing = (self._shear.T @ of_places.mixing).reshape(m, periods, m, periods)
        by.mixing = np.einsum("atjf,jtf->aj", by_mixing, self._lower)
        # The derivative in L is 2 G L D, for the derivative G in C.
        by_lower = np.einsum("atjf,aj->jtf", by_mixing, self._quantities.mixing)
        by.changing_spatial = by_lower / self.of_places.variances.reshape(m, 1, -1) @ np.linalg.inv(self._lower) / 2
        by.variances = by.changing_spatial.sum(axis=(1, 2))
        by.thetas = of_places.thetas.reshape(m, periods).sum(axis=1)

        by.changing_nugget = self._shear.T @ of_places.nugget @ self._shear
        by.nugget = by.changing_nugget.reshape(-1, m, periods, m, periods).sum(axis=(2, 4))
