"""How much counts vary beyond their model, and when that is enough to say so."""

from collections.abc import Callable

import numpy as np

from spatialme.numerics import Array, Indices, optimisers
from spatialme.regression.families import Counts

_HARMLESS_DISPERSION = 1.2
# On few rows a dispersion is noisy, so it must also exceed 1 by this many of its standard errors.
_BEYOND_CHANCE = 3
# The places' effects and the dispersion are each found this often, given the other.
_ROUNDS = 8
_LARGEST_DISPERSION = 100.0


def is_overdispersed(dispersion: float, se: float) -> bool:
    """Return whether a ratio of variances, observed to modelled, is clearly and materially above 1."""
    return dispersion > max(_HARMLESS_DISPERSION, 1 + _BEYOND_CHANCE * se)


def within_places(counts: Counts, eta: Array, place: Indices) -> float:
    """Return a moment estimate of the family's dispersion, from how the rows of one place differ.

    Each place adds a fixed effect to `eta`, and Pearson's statistic is set to its degrees of freedom. The result is 0
    for a family without a dispersion, and where no place has two rows to compare.
    """
    if not counts.is_overdispersed:
        return 0.0
    # A place with no events, or with nothing else, has an infinite effect and no residuals.
    totals = counts.pooled(place)
    compared = (np.bincount(place) > 1) & (totals.observed > 0) & (totals.others > 0)
    if not compared.any():
        return 0.0
    rows = np.flatnonzero(compared[place])
    counts = counts.subset(rows)
    eta = eta[rows]
    place = np.unique(place[rows], return_inverse=True)[1]
    for _ in range(_ROUNDS):
        slopes = counts.mean_slope(eta)
        weights = slopes / counts.variance(eta)
        steps = np.bincount(place, weights * (counts.observed - counts.mean(eta))) / np.bincount(
            place, weights * slopes
        )
        eta = eta + np.clip(steps, -1, 1)[place]
        counts = counts.with_dispersion(_matching(counts, eta, len(rows) - len(steps)))
    return counts.dispersion


def _matching(counts: Counts, eta: Array, freedom: int) -> float:
    """Return the dispersion at which Pearson's statistic equals its degrees of freedom."""

    def excess(dispersion: float) -> float:
        return float(counts.with_dispersion(dispersion).pearson_squares(eta).sum()) - freedom

    return _root(excess)


def in_place_of(counts: Counts, eta: Array, nugget: float) -> float:
    """Return the dispersion that adds as much variance to these counts as a nugget does, to first order."""
    wanted = counts.variance(eta).sum() + nugget * np.sum(counts.mean_slope(eta) ** 2)
    return _root(lambda dispersion: float(wanted - counts.with_dispersion(dispersion).variance(eta).sum()))


def _root(excess: Callable[[float], float]) -> float:
    """Return the dispersion, within its bounds, at which a falling function of it is zero."""
    if excess(0.0) <= 0:
        return 0.0
    if excess(_LARGEST_DISPERSION) >= 0:
        return _LARGEST_DISPERSION
    return float(optimisers().brentq(excess, 0.0, _LARGEST_DISPERSION, rtol=1e-3))
