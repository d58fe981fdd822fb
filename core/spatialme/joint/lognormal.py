"""A skewed covariate is X = (exp(skew Z) - 1) / skew for a Gaussian Z: a shifted log-normal, or its mirror image.

Values run along the covariates on their first axis. X has the slope 1 + skew X in Z.
"""

import numpy as np
from scipy.special import exprel

from spatialme.joint.tolerances import LARGEST_RATIO
from spatialme.numerics import Array


def _by_covariate(skews: Array, values: Array) -> Array:
    return skews.reshape(-1, *(1,) * (values.ndim - 1))


def true_values(skews: Array, latent: Array) -> Array:
    # No data are this far out, and a node that is must stay finite.
    exponents = np.minimum(_by_covariate(skews, latent) * latent, np.log(LARGEST_RATIO))
    return np.asarray(latent * exprel(exponents))


def by_skew(skews: Array, latent: Array, true: Array) -> Array:
    """Return the derivative of X in its skew."""
    skews = _by_covariate(skews, latent)
    # Near a skew of zero the exact form is a ratio of two small differences, and its limit is the better.
    near_zero = np.abs(skews) < np.sqrt(np.finfo(float).eps)
    exact = (latent - true + skews * latent * true) / np.where(near_zero, 1.0, skews)
    return np.where(near_zero, latent**2 / 2, exact)
