"""Special functions for the families' densities."""

import numpy as np
from scipy.special import gammaln

from spatialme.numerics import Array, compiled

# From this term on, Euler and Maclaurin's formula gives a rising product to 13 digits.
_SUMMED_TERMS = 12
# Below this, a series is more exact than x - log(1 + x).
_SMALL = 1e-3


def log_choose(size: Array, count: Array) -> Array:
    """Return the log of the binomial coefficient, which is minus infinity for a count above the size."""
    return np.asarray(gammaln(size + 1) - gammaln(size - count + 1) - gammaln(count + 1))


@compiled
def _primitives(j: float, rate: float) -> tuple[float, float]:
    """Return Euler and Maclaurin's antidifference of log(1 + j rate), and its derivative in the rate."""
    x = j * rate
    log = np.log1p(x)
    curvature = (x - log) / x**2 if x > _SMALL else 1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))
    q = rate / (1 + x)
    value = j * (log - x * curvature) - log / 2 + q * (1 / 12 - q**2 * (1 / 360 - q**2 * (1 / 1260 - q**2 / 1680)))
    by_q = 1 / 12 - q**2 * (1 / 120 - q**2 * (1 / 252 - q**2 / 240))
    return value, j**2 * curvature - j / (1 + x) / 2 + by_q / (1 + x) ** 2


@compiled
def _log_rising(counts: Array, rates: Array) -> Array:
    out = np.zeros((2, len(counts)))
    for i in range(len(counts)):
        product = 1.0
        for j in range(1, int(min(counts[i], _SUMMED_TERMS))):
            product *= 1 + j * rates[i]
            out[1, i] += j / (1 + j * rates[i])
        out[0, i] = np.log(product)
        if counts[i] > _SUMMED_TERMS:
            last = _primitives(counts[i], rates[i])
            first = _primitives(float(_SUMMED_TERMS), rates[i])
            out[0, i] += last[0] - first[0]
            out[1, i] += last[1] - first[1]
    return out


def log_rising(count: Array, rate: Array | float) -> tuple[Array, Array]:
    """Return the sum over j < `count` of log(1 + j `rate`), and its derivative in the rate.

    This is a difference of log gamma functions, which would lose every digit as the rate goes to zero.
    """
    counts, rates = np.broadcast_arrays(count, rate)
    value, slope = _log_rising(counts.astype(float).ravel(), rates.astype(float).ravel())
    return value.reshape(counts.shape), slope.reshape(counts.shape)
