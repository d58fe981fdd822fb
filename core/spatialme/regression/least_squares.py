"""Least squares by QR, and standard errors for clustered rows."""

import numpy as np

from spatialme.numerics import Array, Indices, standardise


def least_squares(design: Array, response: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """Coefficients, (X'WX)^-1 and the residuals, each times the root of its weight."""
    scaled, restore = standardise(design)
    if weights is not None:
        scaled, response = scaled * np.sqrt(weights)[:, None], (response.T * np.sqrt(weights)).T
    basis, triangle = np.linalg.qr(scaled)
    unmix = restore @ np.linalg.inv(triangle)
    projected = basis.T @ response
    return unmix @ projected, unmix @ unmix.T, response - basis @ projected


def clustered(unscaled: Array, scores: Array, cluster: Indices) -> tuple[Array, int]:
    """The sandwich covariance for rows that are dependent within clusters, and its degrees of freedom.

    `scores` (rows, coefficients) are each row's terms in the estimating equations. The small-sample factor is the
    usual one, known as CR1 (Cameron & Miller 2015).
    """
    (n, k), count = scores.shape, np.count_nonzero(np.bincount(cluster))
    totals = np.column_stack([np.bincount(cluster, column) for column in scores.T]) @ unscaled
    return count / (count - 1) * (n - 1) / (n - k) * totals.T @ totals, int(count - 1)
