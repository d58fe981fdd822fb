"""The exact solver for points: a dense Cholesky factorisation."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from spatialme.numerics import Array, compiled, pairwise_distances, row_dots
from spatialme.spatial.kernels import Kernel, PointStructure, correlate
from spatialme.spatial.structure import Factor, Structure, Traces, not_positive_definite
from spatialme.spatial.vecchia import Vecchia

_ROUGH_ABOVE = 700
_STEP = 1e-4


@compiled
def _fill(kind: int, table: Array, distances: Array, rates: Array, variances: Array, noise: Array, out: Array) -> None:
    """The upper triangle of S, which LAPACK reads transposed as the lower."""
    n, m = len(distances), len(rates)
    for a in range(m):
        for i in range(n):
            row = a * n + i
            correlate(kind, table, distances[i, i:], rates[a], variances[a], out[row, row : (a + 1) * n])
            out[row, (a + 1) * n :] = 0.0
            for b in range(a, m):
                out[row, b * n + i] += noise[i % len(noise), a, b]


@compiled
def _product_diagonal(first: Array, second: Array) -> Array:
    """diag(first @ second), for symmetric matrices of which only the upper triangles are stored."""
    n = len(first)
    out = np.zeros(n)
    for i in range(n):
        a, b, rest = first[i, i + 1 :], second[i, i + 1 :], out[i + 1 :]
        total = first[i, i] * second[i, i]
        for j in range(len(a)):
            total += a[j] * b[j]
            rest[j] += a[j] * b[j]
        out[i] += total
    return out


class Dense(PointStructure):
    solver = "dense"

    def __init__(self, points: Array, kernel: Kernel) -> None:
        super().__init__(points, kernel)
        self._derivatives: dict[float, tuple[Array, Array]] = {}
        self._drawn: dict[float, Array] = {}

    @cached_property
    def distances(self) -> Array:
        return pairwise_distances(self.points)

    def correlation(self, theta: float) -> Array:
        return self.kernel(self.distances, self.natural(theta))

    def with_derivative(self, theta: float) -> tuple[Array, Array]:
        if theta not in self._derivatives:
            slope = (self.correlation(theta + _STEP) - self.correlation(theta - _STEP)) / (2 * _STEP)
            self._derivatives = dict(list(self._derivatives.items())[-1:]) | {theta: (self.correlation(theta), slope)}
        return self._derivatives[theta]

    def factor(self, thetas: Array, variances: Array, noise: Array) -> "DenseFactor":
        matrix = np.empty((len(thetas) * self.n,) * 2)
        rates = np.exp(-thetas) / self.diameter
        _fill(self.kernel.kind, self.kernel.table, self.distances, rates, variances, noise, matrix)
        root, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise not_positive_definite()
        return DenseFactor(self, thetas, root)

    def multiply(self, theta: float, right: Array) -> Array:
        return self.correlation(theta) @ right

    def forms(self, theta: float, left: Array, right: Array) -> tuple[float, float]:
        matrix, slope = self.with_derivative(theta)
        return float(left @ matrix @ right), float(left @ slope @ right)

    def draw(self, theta: float, noise: Array) -> Array:
        if theta not in self._drawn:
            self._drawn = {theta: self.factor(np.array([theta]), np.ones(1), np.full((1, 1, 1), 1e-9)).root}
        return np.asarray(blas.dtrmm(1.0, self._drawn[theta], noise, lower=1))

    def rough(self) -> Structure:
        return self._rough if self.n > _ROUGH_ABOVE else self

    @cached_property
    def _rough(self) -> Structure:
        return Vecchia(self.points, self.kernel)


class DenseFactor(Factor):
    def __init__(self, structure: Dense, thetas: Array, root: Array) -> None:
        self._structure, self._thetas, self.root = structure, thetas, root
        self.log_determinant = 2 * float(np.log(root.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        return np.asarray(lapack.dpotrs(self.root, right, lower=1)[0])

    def gram(self, right: Array) -> Array:
        white: Array = blas.dtrsm(1.0, self.root, right, lower=1)
        return white.T @ white

    @cached_property
    def _inverse(self) -> Array:
        """Only the upper triangle is set."""
        return np.asarray(lapack.dpotri(self.root, lower=1)[0].T)

    def inverse_diagonals(self, other: Factor) -> tuple[Array, Array]:
        assert isinstance(other, DenseFactor)
        return self._inverse.diagonal(), _product_diagonal(self._inverse, other._inverse)

    def traces(self) -> Traces:
        n, m = self._structure.n, len(self._thetas)
        blocks, totals = np.empty((n, m, m)), np.empty((2, m))
        for a, theta in enumerate(self._thetas):
            for b in range(a, m):
                blocks[:, a, b] = blocks[:, b, a] = self._inverse[a * n :, b * n :].diagonal()[:n]
            upper = np.triu(self._inverse[a * n : (a + 1) * n, a * n : (a + 1) * n], 1)
            totals[:, a] = [2 * row_dots(upper, part).sum() for part in self._structure.with_derivative(theta)]
            totals[0, a] += blocks[:, a, a].sum()
        return Traces(blocks, *totals)
