"""What the likelihood depends on. It knows nothing of how the terms made these from their parameters.

A place has the vector v = (G + e, Z_1, ..., Z_p), of length m = 1 + p:

    v = mean + mixing f + nugget,

where the m fields f are spatially correlated and independent of each other, and the nugget is independent between
places. The true covariate is X = (exp(skew Z) - 1) / skew, which is Z itself where the skew is zero.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.numerics import Array


@dataclass
class Quantities:
    """The same class holds the log-likelihood's derivatives in each of these."""

    # The range or dependence, and the variance, of each field: (m).
    thetas: Array
    variances: Array
    mixing: Array
    # The nugget's covariance: (places or 1, m, m).
    nugget: Array
    # The covariates' slopes, then their interactions'.
    slopes: Array
    # The family's own parameter.
    dispersion: float
    # What multiplies each covariate's stated error variances: (p).
    error_scales: Array
    skews: Array
    # The coefficients of the outcome's design, then of each covariate's. Empty where they are profiled out.
    means: Array

    @classmethod
    def neutral(cls, m: int) -> "Quantities":
        """Return those of a model with no terms."""
        return cls(
            thetas=np.zeros(m),
            variances=np.zeros(m),
            mixing=np.eye(m),
            nugget=np.zeros((1, m, m)),
            slopes=np.zeros(0),
            dispersion=1.0,
            error_scales=np.ones(m - 1),
            skews=np.zeros(m - 1),
            means=np.zeros(0),
        )
