"""The exponentials that take most of a count's time, in loops that use vector instructions as NumPy's seldom do."""

from collections.abc import Callable

import numpy as np

from spatialme.numerics import Array, compiled

# Far beyond any real rate, and still finite when squared.
_LARGEST_LOG = 300.0
_SQUARINGS = 10


@compiled
def _growth(x: float) -> float:
    """Return exp(|x|) to about 13 digits, by squaring Taylor's series for a small part of it."""
    t = (_LARGEST_LOG if abs(x) > _LARGEST_LOG else abs(x)) / 2**_SQUARINGS
    tail = 1 / 40320 + t * (1 / 362880 + t * (1 / 3628800 + t * (1 / 39916800)))
    middle = 1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * tail))
    excess = t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * middle))))
    for _ in range(_SQUARINGS):
        excess *= 2 + excess
    return float(1 + excess)


@compiled
def _exp(values: Array) -> None:
    for i in range(len(values)):
        growth = _growth(values[i])
        values[i] = growth if values[i] > 0 else 1 / growth


@compiled
def _expit(values: Array) -> None:
    for i in range(len(values)):
        growth = _growth(values[i])
        values[i] = (growth if values[i] > 0 else 1.0) / (1 + growth)


@compiled
def _log_one_plus_exp(values: Array) -> None:
    """Use log(1 + exp(-|x|)) = 2 artanh(s), whose series is short since s is at most a third."""
    for i in range(len(values)):
        s = 1 / (1 + 2 * _growth(values[i]))
        series = 0.0
        for power in range(29, 0, -2):
            series = series * s * s + 1 / power
        values[i] = 2 * s * series + (values[i] if values[i] > 0 else 0.0)


def _on_copy(kernel: Callable[[Array], None], values: Array) -> Array:
    out = np.array(values, dtype=float, order="C")
    kernel(out.reshape(-1))
    return out


def bounded_exp(x: Array) -> Array:
    """Return exp(x), kept finite and above zero."""
    return _on_copy(_exp, x)


def expit(x: Array) -> Array:
    """Return 1 / (1 + exp(-x))."""
    return _on_copy(_expit, x)


def log_one_plus_exp(x: Array) -> Array:
    return _on_copy(_log_one_plus_exp, x)
