"""Exact shortcuts for fields that share one correlation and have the same precision in every place."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spatialme.numerics import Array
from spatialme.spatial.structure import Coupling, JointStructure, Traces

# Up to this many points, one eigendecomposition costs less than the factorisations of a search.
_SPECTRAL_PLACES = 1000


class Decoupled(Coupling):
    """Mix m such fields so that their spatial covariance is diagonal and their noise is white: m separate problems.

    `single` gives the coupling of one field, of a given variance, with unit noise. `root` (m, m) has full rank.
    """

    def __init__(self, single: Callable[[float], Coupling], variances: Array, root: Array) -> None:
        rotation, sizes, axes = np.linalg.svd(root * np.sqrt(variances))
        self._mix: Array = rotation.T @ root
        self._unmix: Array = axes * np.sqrt(variances) / sizes[:, None]
        self._parts = [single(size**2) for size in sizes]
        self.log_determinant = sum(part.log_determinant for part in self._parts)

    def solve(self, right: Array) -> Array:
        mixed = (self._mix @ right.reshape(len(right), -1)).reshape(right.shape)
        solved = np.array([part.solve(field[None]) for part, field in zip(self._parts, mixed, strict=True)])
        return (self._mix.T @ solved.reshape(len(right), -1)).reshape(right.shape)

    def traces(self) -> Traces:
        parts = [part.traces() for part in self._parts]
        return Traces(
            blocks=_mixed(self._mix, [part.blocks for part in parts]),
            gains=_mixed(self._mix, [part.gains for part in parts]),
            theta=np.concatenate([part.theta for part in parts]) @ self._mix**2,
        )

    def posterior_blocks(self) -> Array:
        return _mixed(self._unmix, [part.posterior_blocks() for part in self._parts])


def _mixed(mix: Array, diagonals: list[Array]) -> Array:
    """mix' diag(d) mix in each place."""
    outer = np.einsum("ja,jb->jab", mix, mix).reshape(len(mix), -1)
    return np.asarray((np.hstack(diagonals)[:, :, 0] @ outer).reshape(-1, *mix.shape))


class Spectrum:
    """R at one theta, by its eigenvalues and eigenvectors. Each variance then costs no factorisation."""

    def __init__(self, structure: JointStructure, theta: float) -> None:
        values, vectors = np.linalg.eigh(structure.multiply(theta, np.eye(structure.n)))
        self.values: Array = np.maximum(values, 0)
        self.vectors: Array = vectors

    @cached_property
    def _squares(self) -> Array:
        return self.vectors**2

    def diagonal(self, values: Array) -> Array:
        """Of the matrix with these eigenvalues, as blocks (n, 1, 1)."""
        return (self._squares @ values)[:, None, None]

    def single(self, variance: float) -> Coupling:
        return _SpectralCoupling(self, variance)


class _SpectralCoupling(Coupling):
    """theta is fixed, so nothing changes with it."""

    def __init__(self, spectrum: Spectrum, variance: float) -> None:
        self._spectrum, self._variance = spectrum, variance
        self._inverse = 1 / (1 + variance * spectrum.values)
        self.log_determinant = -float(np.log(self._inverse).sum())

    def solve(self, right: Array) -> Array:
        vectors = self._spectrum.vectors
        return np.asarray(vectors @ (self._inverse[:, None] * (vectors.T @ right[0])))[None]

    def traces(self) -> Traces:
        spectrum = self._spectrum
        return Traces(spectrum.diagonal(self._inverse), spectrum.diagonal(spectrum.values * self._inverse), np.zeros(1))

    def posterior_blocks(self) -> Array:
        return self._spectrum.diagonal(self._variance * self._spectrum.values * self._inverse)


class Solver:
    """Couples the fields by the quickest exact way. `fixed_theta` is the correlation of all, if it is given."""

    def __init__(self, structure: JointStructure, fixed_theta: float | None) -> None:
        self.structure, self._fixed_theta = structure, fixed_theta

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        small = self.structure.solver == "dense" and self.structure.n <= _SPECTRAL_PLACES
        return Spectrum(self.structure, self._fixed_theta) if small and self._fixed_theta is not None else None

    def couple(self, thetas: Array, variances: Array, roots: Array) -> Coupling:
        alike = (thetas == thetas[0]).all() and roots[0].any(axis=1).all() and (roots == roots[0]).all()
        if not alike:
            return self.structure.couple(thetas, variances, roots)

        def single(variance: float) -> Coupling:
            return self.structure.couple(thetas[:1], np.array([variance]), np.ones((1, 1, 1)))

        return Decoupled(self._spectrum.single if self._spectrum else single, variances, roots[0])
