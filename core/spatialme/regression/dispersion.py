"""When counts vary enough beyond their model to say so."""

_HARMLESS_DISPERSION = 1.2
# On few rows a dispersion is noisy, so it must also exceed 1 by this many of its standard errors.
_BEYOND_CHANCE = 3


def is_overdispersed(dispersion: float, se: float) -> bool:
    """Return whether a ratio of variances, observed to modelled, is clearly and materially above 1."""
    return dispersion > max(_HARMLESS_DISPERSION, 1 + _BEYOND_CHANCE * se)
