"""The exact solver for points: a dense Cholesky factorisation."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from spatialme.numerics import Array, Indices, compiled, pairwise_distances
from spatialme.spatial.kernels import Kernel, PointStructure, correlate, range_slope
from spatialme.spatial.structure import (
    JITTER,
    Coupling,
    Factor,
    JointStructure,
    Structure,
    Traces,
    not_positive_definite,
)
from spatialme.spatial.vecchia import Vecchia

# Beyond this many places, starting values are worth finding by an approximation.
_CHEAP_START_ABOVE = 700
# Places predicted at once, which bounds the memory that it takes.
_PREDICTED_PLACES = 500


@compiled
def _fill(kind: int, table: Array, distances: Array, rate: float, variance: float, noise: Array, out: Array) -> None:
    """The upper triangle of S."""
    for i in range(len(distances)):
        correlate(kind, table, distances[i, i:], rate, variance, out[i, i:])
        out[i, i] += noise[i % len(noise)]


def _cholesky(upper: Array) -> tuple[Array, float]:
    """The lower factor, made in place since LAPACK reads the matrix transposed, and the log determinant."""
    root, failed = lapack.dpotrf(upper.T, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise not_positive_definite()
    return root, 2 * float(np.log(root.diagonal()).sum())


def _upper_inverse(root: Array) -> Array:
    return np.asarray(lapack.dpotri(root, lower=1)[0].T)


@compiled
def _product_diagonal(first: Array, middle: Array, second: Array) -> Array:
    """diag(first diag(middle) second), for symmetric matrices of which only the upper triangles are stored."""
    n = len(first)
    out = np.zeros(n)
    for i in range(n):
        a, b, scales, rest = first[i, i + 1 :], second[i, i + 1 :], middle[i + 1 :], out[i + 1 :]
        total = first[i, i] * middle[i] * second[i, i]
        for j in range(len(a)):
            total += a[j] * scales[j] * b[j]
            rest[j] += a[j] * middle[i] * b[j]
        out[i] += total
    return out


def _remember(cache: dict[float, Array], theta: float, matrix: Array) -> None:
    """Two are kept: the outcome's and the covariates'."""
    for old in list(cache)[:-1]:
        del cache[old]
    cache[theta] = matrix


class Dense(PointStructure, JointStructure):
    solver = "dense"

    def __init__(self, points: Array, kernel: Kernel, whole: PointStructure | None = None) -> None:
        super().__init__(points, kernel, whole)
        self._correlations: dict[float, Array] = {}
        self._slopes: dict[float, Array] = {}
        self._drawn: dict[float, Array] = {}

    @cached_property
    def distances(self) -> Array:
        return pairwise_distances(self.points)

    def correlation(self, theta: float) -> Array:
        if theta not in self._correlations:
            _remember(self._correlations, theta, self.kernel(self.distances, self.natural(theta)))
        return self._correlations[theta]

    def correlation_slope(self, theta: float) -> Array:
        if theta not in self._slopes:
            kernel, slope = self.kernel, self.distances.copy()
            range_slope(
                kernel.kind, kernel.table, slope.ravel(), 1 / self.natural(theta), 1.0, self.correlation(theta).ravel()
            )
            _remember(self._slopes, theta, slope)
        return self._slopes[theta]

    def factor(self, theta: float, variance: float, noise: float | Array) -> "DenseFactor":
        matrix, kernel = np.empty((self.n, self.n)), self.kernel
        rate = np.exp(-theta) / self.diameter
        _fill(kernel.kind, kernel.table, self.distances, rate, float(variance), np.array(noise, float, ndmin=1), matrix)
        return DenseFactor(matrix)

    def couple(self, thetas: Array, variances: Array, roots: Array) -> Coupling:
        return DenseCoupling(self, thetas, variances, roots, np.ones((self.n, len(thetas))))

    def couple_sites(self, thetas: Array, variances: Array, precision: Array) -> Coupling:
        values, axes = np.linalg.eigh(precision)
        return DenseCoupling(self, thetas, variances, np.sqrt(np.abs(values))[..., None] * axes.mT, np.sign(values))

    def multiply(self, theta: float, right: Array) -> Array:
        return self.correlation(theta) @ right

    def slope_form(self, theta: float, left: Array, right: Array) -> float:
        return float(np.vdot(left, self.correlation_slope(theta) @ right))

    def draw(self, theta: float, noise: Array) -> Array:
        if theta not in self._drawn:
            self._drawn = {theta: self.factor(theta, 1.0, JITTER).root}
        return np.asarray(blas.dtrmm(1.0, self._drawn[theta], noise, lower=1))

    def restricted(self, seen: Indices) -> Structure:
        return Dense(self.points[seen], self.kernel, self)

    def cheap(self) -> Structure:
        return self._cheap if self.n > _CHEAP_START_ABOVE else self

    @cached_property
    def _cheap(self) -> Structure:
        return Vecchia(self.points, self.kernel, self)


class DenseFactor(Factor):
    def __init__(self, upper: Array) -> None:
        self.root, self.log_determinant = _cholesky(upper)

    def solve(self, right: Array) -> Array:
        return np.asarray(lapack.dpotrs(self.root, right, lower=1)[0])

    def gram(self, right: Array) -> Array:
        white: Array = blas.dtrsm(1.0, self.root, right, lower=1)
        return white.T @ white

    @cached_property
    def _inverse(self) -> Array:
        return _upper_inverse(self.root)

    def inverse_diagonal(self) -> Array:
        return self._inverse.diagonal()

    def product_diagonal(self, middle: Array, other: Factor) -> Array:
        assert isinstance(other, DenseFactor)
        return _product_diagonal(self._inverse, middle, other._inverse)


@compiled
def _add_field(correlation: Array, places: Indices, loadings: Array, variance: float, out: Array) -> None:
    """Add one field's share of F K F' to the upper triangle of `out`."""
    for a in range(len(places)):
        row, scale = correlation[places[a]], variance * loadings[a]
        if scale != 0:
            for b in range(a, len(places)):
                out[a, b] += scale * loadings[b] * row[places[b]]


@compiled
def _weighted_sums(inverse: Array, matrix: Array, places: Indices, loadings: Array) -> Array:
    """For each a, the sum over b of inverse[a, b] matrix[places[a], places[b]] loadings[b], from the upper triangle."""
    out = np.zeros(len(places))
    for a in range(len(places)):
        row = matrix[places[a]]
        total = inverse[a, a] * row[places[a]] * loadings[a]
        for b in range(a + 1, len(places)):
            entry = inverse[a, b] * row[places[b]]
            total += entry * loadings[b]
            out[b] += entry * loadings[a]
        out[a] += total
    return out


class _SignedCholesky:
    """L J L' = A, for a J that is 1 in its first `positive` rows and -1 in the others."""

    def __init__(self, upper: Array, positive: int) -> None:
        self._negative = slice(positive, len(upper))
        if positive == len(upper):
            self.root, self.log_determinant = _cholesky(upper)
            return
        first, log_first = _cholesky(upper[:positive, :positive].copy())
        below = blas.dtrsm(1.0, first, upper[:positive, positive:], lower=1).T
        last, log_last = _cholesky(below @ below.T - upper[positive:, positive:])
        self.root = np.asfortranarray(np.block([[first, np.zeros(below.T.shape)], [below, last]]))
        self.log_determinant = log_first + log_last

    def whiten(self, right: Array) -> Array:
        """Return L^-1 right."""
        return np.asarray(blas.dtrsm(1.0, self.root, right, lower=1))

    def solve(self, right: Array) -> Array:
        white = self.whiten(right)
        white[self._negative] *= -1
        return np.asarray(blas.dtrsm(1.0, self.root, white, lower=1, trans_a=1))

    def upper_inverse(self) -> Array:
        inverse = _upper_inverse(self.root)
        picked = np.eye(len(inverse), len(inverse) - self._negative.start, -self._negative.start)
        if picked.size:
            columns = blas.dtrsm(1.0, self.root, picked, lower=1, trans_a=1)
            inverse -= 2 * columns @ columns.T
        return inverse


class DenseCoupling(Coupling):
    """With P = F' J F for the roots F and their `signs` J, M = F' (J + F K F')^-1 F.

    Rows of F that are zero are left out, and cost nothing.
    """

    def __init__(self, structure: Dense, thetas: Array, variances: Array, roots: Array, signs: Array) -> None:
        self._structure, self._thetas, self._variances = structure, thetas, variances
        self._roots = np.broadcast_to(roots, (structure.n, *roots.shape[1:]))
        forms, places = np.nonzero(self._roots.any(axis=2).T)
        order = np.argsort(-signs[places, forms], kind="stable")
        self._forms = forms[order]
        self._places = places[order]
        self._signs = signs[self._places, self._forms]
        # (m, rows of F)
        self._loadings: Array = np.ascontiguousarray(self._roots[self._places, self._forms].T)
        matrix = np.diag(self._signs)
        for theta, variance, loadings in zip(thetas, variances, self._loadings, strict=True):
            _add_field(structure.correlation(theta), self._places, loadings, variance, matrix)
        self._factor = _SignedCholesky(matrix, int(np.sum(self._signs > 0)))
        self.log_determinant = self._factor.log_determinant

    def solve(self, right: Array) -> Array:
        white = self._roots @ right.swapaxes(0, 1)
        white[self._places, self._forms] = self._factor.solve(white[self._places, self._forms])
        return np.asarray((self._roots.mT @ white).swapaxes(0, 1))

    def traces(self) -> Traces:
        structure, inverse = self._structure, self._factor.upper_inverse()
        # Where each place's rows of F stand. Unused ones point anywhere, since their roots are zero.
        position = np.zeros(self._roots.shape[:2], dtype=np.intp)
        position[self._places, self._forms] = np.arange(len(self._places))
        first, second = position[:, :, None], position[:, None, :]
        within = inverse[np.minimum(first, second), np.maximum(first, second)]
        gains, by_theta = np.empty(within.shape), np.empty(len(self._thetas))
        for j, (theta, loadings) in enumerate(zip(self._thetas, self._loadings, strict=True)):
            sums = _weighted_sums(inverse, structure.correlation(theta), self._places, loadings)
            gains[:, j] = np.einsum("ia,iab->ib", sums[position], self._roots)
            by_theta[j] = loadings @ _weighted_sums(inverse, structure.correlation_slope(theta), self._places, loadings)
        return Traces(self._roots.mT @ within @ self._roots, gains, by_theta)

    def posterior_blocks(self) -> Array:
        structure = self._structure
        blocks = np.tile(np.diag(self._variances), (structure.n, 1, 1))
        for start in range(0, structure.n, _PREDICTED_PLACES):
            part = slice(start, start + _PREDICTED_PLACES)
            crosses = [
                variance * loadings * structure.correlation(theta)[part, self._places]
                for theta, variance, loadings in zip(self._thetas, self._variances, self._loadings, strict=True)
            ]
            white = np.array([self._factor.whiten(cross.T).T for cross in crosses]).swapaxes(0, 1)
            blocks[part] -= (white * self._signs) @ white.mT
        return blocks
