"""The small interface that every covariance solver meets.

A structure gives a matrix R(theta) over n places: a correlation for points, (D - dependence A)^-1 for areas.
`theta` is its parameter on an unbounded scale. For m independent fields, `factor` factorises

    S = blockdiag(variances[j] R(thetas[j])) + noise,

where `noise` (n or 1, m, m) couples the fields within a place. Vectors run through one field after another.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spatialme.errors import NumericalError
from spatialme.numerics import Array


@dataclass(frozen=True)
class Traces:
    """What a likelihood's gradient needs of S^-1.

    `blocks` (n, m, m) are its entries within each place. For field j, `variance[j]` is tr(S^-1_jj R) and
    `theta[j]` is tr(S^-1_jj dR/dtheta).
    """

    blocks: Array
    variance: Array
    theta: Array


class Factor(ABC):
    log_determinant: float

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """S^-1 right, for a matrix."""

    def gram(self, right: Array) -> Array:
        return right.T @ self.solve(right)

    def traces(self) -> Traces:
        raise NotImplementedError("This solver serves only single-field models.")

    def inverse_diagonals(self, other: "Factor") -> tuple[Array, Array]:
        """diag(S^-1) and diag(S^-1 T^-1), where `other` factorises T on the same structure."""
        raise NotImplementedError("This solver serves only the joint likelihood.")


class Structure(ABC):
    n: int
    solver: Literal["dense", "sparse", "vecchia"]
    parameter: Literal["range", "dependence"]
    bounds: tuple[float, float]
    starts: Array
    # The variance that makes R's entries of order one.
    unit_variance: float = 1.0

    @abstractmethod
    def natural(self, theta: float) -> float:
        """The range or dependence."""

    @abstractmethod
    def unbounded(self, value: float) -> float:
        """The theta of a range or dependence."""

    @abstractmethod
    def factor(self, thetas: Array, variances: Array, noise: Array) -> Factor: ...

    def factor_one(self, theta: float, variance: float, noise: float | Array) -> Factor:
        return self.factor(np.array([theta]), np.array([variance]), np.reshape(noise, (-1, 1, 1)))

    def multiply(self, theta: float, right: Array) -> Array:
        """R right, for a matrix."""
        raise NotImplementedError("This solver cannot multiply by R.")

    def forms(self, theta: float, left: Array, right: Array) -> tuple[float, float]:
        """left' R right, and left' (dR/dtheta) right."""
        raise NotImplementedError("This solver serves only single-field models.")

    def draw(self, theta: float, noise: Array) -> Array:
        """Turn standard normal columns into columns with covariance R."""
        raise NotImplementedError("This solver cannot draw.")

    def probes(self) -> Array:
        """V (n, k) such that diag(A) is the row sums of V * AV, for an A that decays with distance."""
        return np.eye(self.n)

    def semivariance(self, theta: float, distance: Array) -> Array | None:
        """1 - correlation, where that is a function of distance."""
        return None

    def rough(self) -> "Structure":
        """A cheaper stand-in, good enough to find starting values."""
        return self


def not_positive_definite() -> NumericalError:
    return NumericalError(
        "singular_covariance",
        "The covariance matrix is numerically singular. Use a rougher covariance, or leave its nugget free.",
    )
