"""From any number of observations per place to m, so that a solver's cost grows with the places only.

A place's observations have the precision Lambda = sum of weight l l'. Weighted Gram-Schmidt factorises it as
U' diag(d) U, for a unit upper triangular U. The observations then say two things: their least-squares estimate x
of the place's vector, with precision Lambda, and what x leaves over, which is independent of that vector.

Nothing is inverted, so a direction may have no information (d = 0) or all but exact information.
"""

from functools import cached_property

import numpy as np

from spatialme.numerics import Array, Indices, compiled, row_dots

# A loading that falls by this factor was the same in all rows, and what is left of it is rounding.
_CANCELLED = 1e-8


@compiled
def _orthogonalise(place: Indices, weights: Array, loadings: Array, n: int) -> tuple[Array, Array, Array]:
    """U, d, and each observation's share in each of its place's m forms. `loadings` become those on the forms."""
    count, m = loadings.shape
    upper, precisions, shares = np.zeros((n, m, m)), np.zeros((n, m)), np.zeros((count, m))
    for j in range(m):
        upper[:, j, j] = 1.0
        for i in range(count):
            precisions[place[i], j] += weights[i] * loadings[i, j] ** 2
        for i in range(count):
            if loadings[i, j] != 0:
                shares[i, j] = weights[i] * loadings[i, j] / precisions[place[i], j]
                for k in range(j + 1, m):
                    upper[place[i], j, k] += shares[i, j] * loadings[i, k]
        for i in range(count):
            for k in range(j + 1, m):
                rest = loadings[i, k] - upper[place[i], j, k] * loadings[i, j]
                loadings[i, k] = rest if abs(rest) > _CANCELLED * abs(loadings[i, k]) else 0.0
    return upper, precisions, shares


@compiled
def _estimate(place: Indices, loadings: Array, shares: Array, upper: Array, values: Array) -> Array:
    """x (m, n, columns). `values` become what it leaves over."""
    (count, m), n, width = loadings.shape, len(upper), values.shape[1]
    x = np.zeros((m, n, width))
    for j in range(m):
        for i in range(count):
            if shares[i, j] != 0:
                for c in range(width):
                    x[j, place[i], c] += shares[i, j] * values[i, c]
        for i in range(count):
            if loadings[i, j] != 0:
                for c in range(width):
                    values[i, c] -= loadings[i, j] * x[j, place[i], c]
    for j in range(m - 2, -1, -1):
        for k in range(j + 1, m):
            for s in range(n):
                for c in range(width):
                    x[j, s, c] -= upper[s, j, k] * x[k, s, c]
    return x


@compiled
def _shares_of_vector(place: Indices, shares: Array, upper: Array) -> Array:
    out, m = shares.copy(), shares.shape[1]
    for i in range(len(place)):
        for j in range(m - 2, -1, -1):
            for k in range(j + 1, m):
                out[i, j] -= upper[place[i], j, k] * out[i, k]
    return out


@compiled
def _add_nugget(upper: Array, precisions: Array, nugget: Array) -> tuple[Array, float]:
    """With B = diag(d)^1/2 U and L L' = I + B T B': the roots L^-1 B, and the sum of log|L L'|."""
    n, m = precisions.shape
    roots, lower, total = np.empty((n, m, m)), np.empty((m, m)), 0.0
    for s in range(n):
        for a in range(m):
            for k in range(m):
                roots[s, a, k] = np.sqrt(precisions[s, a]) * upper[s, a, k]
        for a in range(m):
            for b in range(a + 1):
                entry = 0.0
                for j in range(m):
                    for k in range(m):
                        entry += roots[s, a, j] * nugget[s % len(nugget), j, k] * roots[s, b, k]
                for k in range(b):
                    entry -= lower[a, k] * lower[b, k]
                lower[a, b] = entry / lower[b, b] if b < a else np.sqrt(1 + max(entry, 0.0))
            total += 2 * np.log(lower[a, a])
        for a in range(m):
            for k in range(m):
                for b in range(a):
                    roots[s, a, k] -= lower[a, b] * roots[s, b, k]
                roots[s, a, k] /= lower[a, a]
    return roots, total


@compiled
def seen_by(place: Indices, forms: Array, field: Array) -> Array:
    """For each observation, its row of `forms` times its place's column of `field` (m, n)."""
    out = np.zeros(len(place))
    for i in range(len(place)):
        for j in range(forms.shape[1]):
            out[i] += forms[i, j] * field[j, place[i]]
    return out


@compiled
def times_blocks(place: Indices, blocks: Array, forms: Array) -> Array:
    """For each observation, its place's block (m, m) times its row of `forms`."""
    out, m = np.zeros(forms.shape), forms.shape[1]
    for i in range(len(place)):
        for a in range(m):
            for b in range(m):
                out[i, a] += blocks[place[i], a, b] * forms[i, b]
    return out


class Reduction:
    """For `n` places whose `nugget` (n or 1, m, m) is the covariance T.

    The spatial part of place s is seen with precision (T + Lambda^-1)^-1 = roots[s]' roots[s]. `log_determinant` is
    that of the observations' covariance given the spatial part. `loadings` are overwritten.
    """

    def __init__(self, place: Indices, n: int, weights: Array, loadings: Array, nugget: Array) -> None:
        self.place, self.weights, self._loadings = place, weights, loadings
        self._upper, precisions, self._shares = _orthogonalise(place, weights, loadings, n)
        self.roots, log_determinant = _add_nugget(self._upper, precisions, nugget)
        self.log_determinant = log_determinant - float(np.log(weights).sum())

    def estimate(self, values: Array) -> tuple[Array, Array]:
        """For each column of `values`: x (m, n, columns), and the leftover."""
        leftover = np.array(values, order="C")
        return _estimate(self.place, self._loadings, self._shares, self._upper, leftover), leftover

    @cached_property
    def shares(self) -> Array:
        """x is the sum over its place of each observation's value times its share (m)."""
        return _shares_of_vector(self.place, self._shares, self._upper)

    @cached_property
    def local_leverage(self) -> Array:
        """Each observation's leverage on its own fitted value under x."""
        return row_dots(self._loadings, self._shares)
