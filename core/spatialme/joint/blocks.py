"""A small Gaussian in each place. Vectors are (m, places) and blocks (m, m, places), so loops run along places."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NumericalError
from spatialme.numerics import LARGE_BLOCK, Array, compiled


@compiled
def _cholesky(blocks: Array) -> Array:
    m, _, n = blocks.shape
    lower = np.zeros((m, m, n))
    for a in range(m):
        for b in range(a + 1):
            for s in range(n):
                entry = blocks[a, b, s]
                for k in range(b):
                    entry -= lower[a, k, s] * lower[b, k, s]
                lower[a, b, s] = entry / lower[b, b, s] if b < a else np.sqrt(entry) if entry > 0 else np.nan
    return lower


@compiled
def _inverse(lower: Array) -> tuple[Array, Array]:
    """Return the inverse and the determinant of L L'."""
    m, _, n = lower.shape
    root, inverse, determinant = np.zeros((m, m, n)), np.zeros((m, m, n)), np.ones(n)
    for a in range(m):
        for s in range(n):
            root[a, a, s] = 1 / lower[a, a, s]
            determinant[s] *= lower[a, a, s] ** 2
        for b in range(a):
            for k in range(b, a):
                for s in range(n):
                    root[a, b, s] -= lower[a, k, s] * root[k, b, s] * root[a, a, s]
    for a in range(m):
        for b in range(m):
            for k in range(max(a, b), m):
                for s in range(n):
                    inverse[a, b, s] += root[k, a, s] * root[k, b, s]
    return inverse, determinant


def unsettled() -> NumericalError:
    return NumericalError("no_mode", "The integration over the spatial effects did not settle. Simplify the model.")


def cholesky(blocks: Array) -> Array:
    lower = _cholesky(np.ascontiguousarray(blocks))
    if not np.isfinite(lower[-1:, -1:].sum()):
        raise unsettled()
    return lower


def invert(blocks: Array) -> tuple[Array, Array]:
    """Return the inverse and the log determinant of each positive definite block."""
    inverse, determinant = _inverse(cholesky(blocks))
    return inverse, np.log(determinant)


def product(left: Array, right: Array) -> Array:
    if len(left) >= LARGE_BLOCK:
        return np.asarray(np.matmul(left, right, axes=[(0, 1)] * 3))
    return np.asarray(np.einsum("abs,bcs->acs", left, right))


def times(blocks: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("abs,bs->as", blocks, vectors))


def places_last(blocks: Array) -> Array:
    return np.ascontiguousarray(blocks.transpose(1, 2, 0))


def places_first(blocks: Array) -> Array:
    return np.ascontiguousarray(blocks.transpose(2, 0, 1))


@dataclass(frozen=True)
class Normal:
    """`log_determinant` is the covariance's."""

    mean: Array
    covariance: Array
    precision: Array
    log_determinant: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Normal":
        return cls(mean, covariance, *invert(covariance))

    def at(self, places: slice) -> "Normal":
        return Normal(*(part[..., places] for part in vars(self).values()))

    def distance(self, other: "Normal") -> float:
        """Return twice the Kullback-Leibler divergence from a close `other`, summed over the places."""
        shift = other.mean - self.mean
        stretch = product(self.precision, other.covariance - self.covariance)
        return float(np.vdot(shift, times(self.precision, shift)) + np.einsum("abs,bas->", stretch, stretch) / 2)
