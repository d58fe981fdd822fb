"""Exact shortcuts for fields that share one correlation and have the same noise in every place."""

import numpy as np
from scipy.linalg import eigh

from spatialme.numerics import Array
from spatialme.spatial.structure import Factor, Structure, Traces, not_positive_definite


class Decoupled(Factor):
    """Mix m such fields so that their spatial and noise covariances are both diagonal: m separate problems."""

    def __init__(self, structure: Structure, theta: float, variances: Array, noise: Array) -> None:
        self._n = structure.n
        spatial = np.diag(variances / structure.unit_variance)
        try:
            self._mix: Array = eigh(spatial, spatial + noise, check_finite=False)[1]
        except np.linalg.LinAlgError:
            raise not_positive_definite() from None
        nuggets = np.einsum("aj,ab,bj->j", self._mix, noise, self._mix)
        self._parts = [
            structure.factor_one(theta, variance, max(nugget, 0))
            for variance, nugget in zip(variances @ self._mix**2, nuggets, strict=True)
        ]
        mixing = -2 * structure.n * float(np.linalg.slogdet(self._mix)[1])
        self.log_determinant = mixing + sum(part.log_determinant for part in self._parts)

    def solve(self, right: Array) -> Array:
        m = len(self._parts)
        mixed = (self._mix.T @ right.reshape(m, -1)).reshape(m, self._n, -1)
        solved = np.array([part.solve(field) for part, field in zip(self._parts, mixed, strict=True)])
        return (self._mix @ solved.reshape(m, -1)).reshape(right.shape)

    def traces(self) -> Traces:
        parts = [part.traces() for part in self._parts]
        diagonals = np.hstack([part.blocks[:, 0] for part in parts])
        outer = np.einsum("aj,bj->jab", self._mix, self._mix)
        return Traces(
            blocks=(diagonals @ outer.reshape(len(parts), -1)).reshape(-1, *self._mix.shape),
            variance=self._mix**2 @ np.concatenate([part.variance for part in parts]),
            theta=self._mix**2 @ np.concatenate([part.theta for part in parts]),
        )


class Spectral(Structure):
    """A structure at one fixed theta, in its eigenbasis: data must be rotated by `vectors.T` first."""

    def __init__(self, structure: Structure, theta: float) -> None:
        self.n, self.unit_variance, self._original = structure.n, structure.unit_variance, structure
        values, vectors = np.linalg.eigh(structure.multiply(theta, np.eye(self.n)))
        self.values: Array = np.maximum(values, 0)
        self.vectors: Array = vectors

    def natural(self, theta: float) -> float:
        return self._original.natural(theta)

    def unbounded(self, value: float) -> float:
        return self._original.unbounded(value)

    def factor(self, thetas: Array, variances: Array, noise: Array) -> Factor:
        return _DiagonalFactor(self.values, variances.item() * self.values + noise.item())

    def forms(self, theta: float, left: Array, right: Array) -> tuple[float, float]:
        return float(left @ (self.values * right)), 0.0


class _DiagonalFactor(Factor):
    def __init__(self, eigenvalues: Array, diagonal: Array) -> None:
        if not diagonal.min() > 0:
            raise not_positive_definite()
        self._eigenvalues, self._inverse = eigenvalues, 1 / diagonal
        self.log_determinant = float(np.log(diagonal).sum())

    def solve(self, right: Array) -> Array:
        return self._inverse[:, None] * right

    def traces(self) -> Traces:
        return Traces(self._inverse[:, None, None], np.array([self._inverse @ self._eigenvalues]), np.zeros(1))
