"""Least squares by QR, and standard errors for clustered rows."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import listing
from spatialme.numerics import Array, Indices, standardise
from spatialme.results.base import Notice

_FEWEST_CLUSTERS = 10


def least_squares(design: Array, response: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """Coefficients, (X'WX)^-1 and the residuals, each times the root of its weight."""
    scaled, restore = standardise(design)
    if weights is not None:
        scaled, response = scaled * np.sqrt(weights)[:, None], (response.T * np.sqrt(weights)).T
    basis, triangle = np.linalg.qr(scaled)
    unmix = restore @ np.linalg.inv(triangle)
    projected = basis.T @ response
    return unmix @ projected, unmix @ unmix.T, response - basis @ projected


@dataclass(frozen=True)
class Clustered:
    """`effective` is, for each coefficient, the number of equal clusters that would inform it as evenly."""

    covariance: Array
    freedom: int
    effective: Array

    def warnings(self, terms: list[str]) -> list[Notice]:
        few = [f"'{term}'" for term, count in zip(terms, self.effective, strict=True) if count < _FEWEST_CLUSTERS]
        return [Notice.of("few_areas", terms=listing(few, len(few)))] if few else []


def sandwich(influences: Array, cluster: Indices) -> Array:
    """Return the covariance of k estimates, from how far each of n rows moves them, as (k, n).

    The small-sample factor is the usual one, known as CR1 (Cameron & Miller 2015).
    """
    k, n = influences.shape
    count = np.count_nonzero(np.bincount(cluster))
    totals = np.array([np.bincount(cluster, row) for row in influences])
    return np.asarray(count / (count - 1) * (n - 1) / (n - k) * totals @ totals.T)


def clustered(unscaled: Array, design: Array, residuals: Array, cluster: Indices) -> Clustered:
    """Return the sandwich covariance for rows that are dependent within clusters.

    `design` and `residuals` are each times the root of the rows' weights.
    """
    count = int(np.count_nonzero(np.bincount(cluster)))
    influence = (design @ unscaled).T
    shares = np.array([np.bincount(cluster, row**2) / (row @ row) for row in influence])
    return Clustered(sandwich(influence * residuals, cluster), count - 1, 1 / np.sum(shares**2, axis=1))
