"""Suppressed counts, each of which is known only to lie in a range.

A range's score is the mean score of its counts. Its weight is their mean weight less their score's variance (Louis
1982). The last axis of each eta runs over the suppressed rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.families.base import Distribution, ExponentialFamily
from spatialme.families.links import Log
from spatialme.numerics import Array, Indices, compiled

# A function of the counts, their sizes, eta and the dispersion.
OfCounts = Callable[[Array, Array, Array, float], Array]
# Of a sum: a term this small changes no digit.
_NEGLIGIBLE = 1e-17


@dataclass(frozen=True)
class Ranges:
    """The `rows`, of these `sizes`, each have one of the `counts`."""

    distribution: Distribution
    dispersion: float
    counts: Array
    rows: Indices
    sizes: Array

    @cached_property
    def _constants(self) -> Array:
        """These are the log constants (counts, rows). One is minus infinity where the count exceeds the trials."""
        return self.distribution.log_constant(self.counts[:, None], self.sizes, self.dispersion)

    def _at(self, function: OfCounts, count: Array | float, eta: Array) -> Array:
        return function(np.asarray(count), self.sizes, eta, self.dispersion)

    def _log_density(self, index: int, eta: Array) -> Array:
        return np.asarray(self._constants[index] + self._at(self.distribution.log_kernel, self.counts[index], eta))

    def log_probability(self, eta: Array) -> Array:
        total = self._log_density(0, eta)
        for index in range(1, len(self.counts)):
            total = np.logaddexp(total, self._log_density(index, eta))
        return total

    def mean(self, function: OfCounts, eta: Array) -> Array:
        """Return a function's mean over each range."""
        whole, total = self.log_probability(eta), np.zeros(())
        for index, count in enumerate(self.counts):
            total = total + np.exp(self._log_density(index, eta) - whole) * self._at(function, count, eta)
        return total

    def score(self, eta: Array) -> Array:
        return self.mean(self.distribution.score, eta)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return the score and the weight."""
        family, score = self.distribution, self.score(eta)
        return score, self.mean(lambda *at: family.weight(*at) - (family.score(*at) - score) ** 2, eta)


@compiled
def _sums(ratios: Array, odds: Array, starts: Indices) -> Array:
    """Return the sum of each range's chances, relative to that at its start, and its first two moments about that.

    Each chance is the one before times ratios[row, count] odds[node, row]. They fall away from the start.
    """
    out = np.empty((3, *odds.shape))
    for node in range(odds.shape[0]):
        for row in range(odds.shape[1]):
            total, first, second = 1.0, 0.0, 0.0
            for side in (1, -1):
                chance, index = 1.0, starts[node, row]
                while 0 <= index + side <= ratios.shape[1] and chance > _NEGLIGIBLE * total:
                    step = ratios[row, min(index, index + side)] * odds[node, row]
                    chance = chance * step if side > 0 else chance / step
                    index += side
                    total += chance
                    first += chance * (index - starts[node, row])
                    second += chance * (index - starts[node, row]) ** 2
            out[0, node, row], out[1, node, row], out[2, node, row] = total, first / total, second / total
    return out


class LinearRanges(Ranges):
    """Where the log kernel is linear in the count, each count's chance follows from the last by one product."""

    distribution: ExponentialFamily

    @cached_property
    def _ratios(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.ascontiguousarray(np.nan_to_num(np.exp(np.diff(self._constants, axis=0))).T)

    @cached_property
    def _last(self) -> Indices:
        return np.asarray(np.isfinite(self._constants).sum(axis=0) - 1)

    def _moments(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return each range's log probability, and the mean and variance of its count."""
        at_zero = self._at(self.distribution.log_kernel, 0.0, eta)
        natural = self.distribution.natural(self.sizes, eta, self.dispersion)
        means = self.sizes * self.distribution.link.risk(eta)
        starts = np.clip(means - self.counts[0], 0, self._last).astype(np.intp)
        odds = np.maximum(Log().risk(natural), _NEGLIGIBLE**2).reshape(-1, len(self.rows))
        total, first, second = _sums(self._ratios, odds, starts.reshape(odds.shape)).reshape(3, *eta.shape)
        counts = self.counts[0] + starts
        at_start = self._constants[starts, np.arange(len(self.rows))] + at_zero + counts * natural
        return at_start + np.log(total), counts + first, second - first**2

    def log_probability(self, eta: Array) -> Array:
        return self._moments(eta)[0]

    def score(self, eta: Array) -> Array:
        return self._at(self.distribution.score, self._moments(eta)[1], eta)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        family, (_, mean, variance) = self.distribution, self._moments(eta)
        score = self._at(family.score, mean, eta)
        by_count = self._at(family.score, mean + 1, eta) - score
        return score, self._at(family.weight, mean, eta) - by_count**2 * variance
