"""Places with no geography, and so no spatial field: R = 0."""

import numpy as np

from spatialme.numerics import Array, Indices
from spatialme.spatial.structure import Coupling, Factor, JointStructure, Structure, Traces, not_positive_definite


class Unlinked(JointStructure):
    solver = None
    parameter = "dependence"
    bounds = (0.0, 0.0)
    starts = np.zeros(1)

    def __init__(self, n: int) -> None:
        self.n = n

    def natural(self, theta: float) -> float:
        return theta

    def unbounded(self, value: float) -> float:
        return value

    def factor(self, theta: float, variance: float, noise: float | Array) -> Factor:
        return DiagonalFactor(np.broadcast_to(noise, self.n))

    def couple(self, thetas: Array, variances: Array, roots: Array) -> Coupling:
        return _Uncoupled(np.broadcast_to(roots.mT @ roots, (self.n, *roots.shape[1:])))

    def couple_sites(self, thetas: Array, variances: Array, precision: Array) -> Coupling:
        return _Uncoupled(precision)

    def restricted(self, seen: Indices) -> Structure:
        return Unlinked(len(seen))

    def multiply(self, theta: float, right: Array) -> Array:
        return np.zeros_like(right)

    def slope_form(self, theta: float, left: Array, right: Array) -> float:
        return 0.0

    def draw(self, theta: float, noise: Array) -> Array:
        return np.zeros_like(noise)


class DiagonalFactor(Factor):
    def __init__(self, diagonal: Array) -> None:
        if not diagonal.min() > 0:
            raise not_positive_definite()
        self._inverse, self.log_determinant = 1 / diagonal, float(np.log(diagonal).sum())

    def solve(self, right: Array) -> Array:
        return self._inverse[:, None] * right

    def inverse_diagonal(self) -> Array:
        return self._inverse

    def product_diagonal(self, middle: Array, other: Factor) -> Array:
        return self._inverse * middle * other.inverse_diagonal()


class _Uncoupled(Coupling):
    log_determinant = 0.0

    def __init__(self, precision: Array) -> None:
        self._precision = precision

    def solve(self, right: Array) -> Array:
        return np.asarray(np.einsum("iab,bik->aik", self._precision, right))

    def traces(self) -> Traces:
        return Traces(self._precision, np.zeros(self._precision.shape), np.zeros(self._precision.shape[1]))

    def posterior_blocks(self) -> Array:
        return np.zeros(self._precision.shape)
