"""The interfaces that the covariance solvers meet.

A structure gives a matrix R(theta) over n places: a correlation for points, (D - dependence A)^-1 for areas.
`theta` is its parameter on an unbounded scale.

Every `Structure` factorises one field with noise, S = variance R + diag(noise). A `JointStructure` also couples
several independent fields, K = blockdiag(variances[j] R(thetas[j])), through what is observed within each place.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spatialme.errors import NumericalError
from spatialme.numerics import Array, Indices

# Relative to a field's variance, the noise that stands in for none at all.
JITTER = 1e-9


class Factor(ABC):
    """Of S, for one field."""

    log_determinant: float

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """S^-1 right, for a matrix."""

    def gram(self, right: Array) -> Array:
        return right.T @ self.solve(right)

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """diag(S^-1)."""

    @abstractmethod
    def product_diagonal(self, middle: Array, other: "Factor") -> Array:
        """diag(S^-1 diag(middle) T^-1), where `other` factorises T on the same structure."""


class Structure(ABC):
    n: int
    solver: Literal["dense", "sparse", "vecchia"] | None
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
    def factor(self, theta: float, variance: float, noise: float | Array) -> Factor: ...

    @abstractmethod
    def draw(self, theta: float, noise: Array) -> Array:
        """Turn standard normal columns, with a row for each place of the whole map, into columns with covariance R."""

    @abstractmethod
    def restricted(self, seen: Indices) -> "Structure":
        """The same field, with the same meaning of theta, at the places `seen` only."""

    @abstractmethod
    def krige(self, theta: float, variance: float, seen: Indices, noise: Array, values: Array) -> tuple[Array, Array]:
        """The field's means (n, k) and variances (n), given columns of noisy `values` at the places `seen`."""

    def semivariance(self, theta: float, distance: Array) -> Array | None:
        """1 - correlation, where that is a function of distance."""
        return None

    def cheap(self) -> "Structure":
        """A cheaper stand-in, good enough to find starting values."""
        return self


@dataclass(frozen=True)
class Traces:
    """What a likelihood's gradient needs of M.

    `blocks` (n, m, m) are M's entries within each place, and `gains` (n, m, m) are those of blockdiag(R_j) M.
    For field j, `theta[j]` is tr(M_jj dR/dtheta).
    """

    blocks: Array
    gains: Array
    theta: Array


class Coupling(ABC):
    """m fields seen through a precision P that links them within each place: M = (K + P^-1)^-1 = P (I + K P)^-1.

    M is finite where P is singular, as at a place with nothing observed. `log_determinant` is log|I + K P|.
    """

    log_determinant: float

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """M right, for `right` (m, n, k)."""

    @abstractmethod
    def traces(self) -> Traces: ...

    @abstractmethod
    def posterior_blocks(self) -> Array:
        """The fields' covariance given the observations, K - K M K, within each place: (n, m, m)."""


class JointStructure(Structure):
    # The share of a Gaussian outcome's variance that must be noise, for the solver to keep enough digits.
    least_nugget: float = 0.0

    @abstractmethod
    def multiply(self, theta: float, right: Array) -> Array:
        """R right, for a matrix."""

    @abstractmethod
    def slope_form(self, theta: float, left: Array, right: Array) -> float:
        """left' (dR/dtheta) right, summed over any pairs of columns."""

    @abstractmethod
    def couple(self, thetas: Array, variances: Array, roots: Array) -> Coupling:
        """Place s has the precision roots[s]' roots[s], for `roots` (n or 1, m, m)."""

    @abstractmethod
    def couple_sites(self, thetas: Array, variances: Array, precision: Array) -> Coupling:
        """Couple through `precision` (n, m, m), which may be indefinite so long as the posterior stays proper."""

    def krige(self, theta: float, variance: float, seen: Indices, noise: Array, values: Array) -> tuple[Array, Array]:
        roots, right = np.zeros((self.n, 1, 1)), np.zeros((1, self.n, values.shape[1]))
        roots[seen, 0, 0], right[0, seen] = (noise + JITTER * variance / self.unit_variance) ** -0.5, values
        coupling = self.couple(np.array([theta]), np.array([variance]), roots)
        return variance * self.multiply(theta, coupling.solve(right)[0]), coupling.posterior_blocks().ravel()

    def traces_against(self, other: float, theta: float, variance: float, noise: float) -> tuple[float, Array]:
        """tr(S^-1 R(`other`)) and diag(S^-1). The first is how log|S| grows as a second field of no size is added."""
        size = variance / self.unit_variance + noise
        roots = np.array([[[1.0, 1.0], [0.0, 0.0]]]) / np.sqrt(max(noise, JITTER * size))
        variances = np.maximum([variance, 0.0], JITTER**2 * size * self.unit_variance)
        traces = self.couple(np.array([theta, other]), variances, roots).traces()
        return float(traces.gains[:, 1, 1].sum()), traces.blocks[:, 0, 0]


class BreakdownError(NumericalError):
    """An approximate factorisation went astray, where the exact one would not."""

    def __init__(self) -> None:
        super().__init__(
            "approximation_failed",
            "Vecchia's approximation broke down for so smooth a field. Use `covariance: exponential`.",
        )


def not_positive_definite() -> NumericalError:
    return NumericalError(
        "singular_covariance",
        "The covariance matrix is numerically singular. Use a rougher covariance, or leave its nugget free.",
    )
