"""Least squares, by QR."""

import numpy as np

from spatialme.numerics import Array, standardise


def least_squares(design: Array, response: Array) -> tuple[Array, Array, Array]:
    """Coefficients, (X'X)^-1 and residuals."""
    scaled, restore = standardise(design)
    basis, triangle = np.linalg.qr(scaled)
    unmix = restore @ np.linalg.inv(triangle)
    along = basis.T @ response
    return unmix @ along, unmix @ unmix.T, response - basis @ along
