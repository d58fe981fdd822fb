"""A regression's rows, reduced to one per place and a few more, with nothing lost.

Rows of one place share all but their own noise, which has variance `row_variance` / weight. So they enter a
Gaussian likelihood only through each place's weighted mean, and the cross-products about those means.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.numerics import Array, Indices
from spatialme.problem.areas import group_means


@dataclass(frozen=True, eq=False)
class RowNoise:
    """Each row's `place`, numbered from 0 without gaps, and its weight. The weights average about 1."""

    place: Indices
    weights: Array

    @cached_property
    def totals(self) -> Array:
        return np.bincount(self.place, self.weights).astype(float)

    @property
    def spare(self) -> int:
        """The degrees of freedom within places."""
        return len(self.place) - len(self.totals)

    def means(self, values: Array) -> Array:
        return group_means(self.place, len(self.totals), values, self.weights)


class Stack:
    """[design, responses] = `basis` @ `triangle`, where the intercept comes first.

    The basis has a row per place, then rows that hold the cross-products within places. Being orthonormal, it keeps
    all cross-products well conditioned, whatever the columns' origins. Without `noise`, each row is a place.
    """

    def __init__(self, design: Array, responses: Array, noise: RowNoise | None = None) -> None:
        self.design, self.responses, self.noise = design, responses, noise
        self.rows, self.q = design.shape
        self.places = self.rows if noise is None else len(noise.totals)
        columns = np.hstack([design, responses])
        if noise is not None and noise.spare:
            means = noise.means(columns)
            within = np.linalg.qr((columns - means[noise.place]) * np.sqrt(noise.weights)[:, None], mode="r")
            columns = np.vstack([means, within])
        basis, self.triangle = np.linalg.qr(columns)
        self.basis: Array = np.ascontiguousarray(basis)
        within_basis = self.basis[self.places :]
        self.within_gram: Array = within_basis.T @ within_basis

    @cached_property
    def log_weights(self) -> float:
        """What the rows' log determinant has beyond the places' and the row variance's."""
        noise = self.noise
        return 0.0 if noise is None else float(np.log(noise.totals).sum() - np.log(noise.weights).sum())

    def mean_squares(self) -> tuple[float, float]:
        """Of the last response's least-squares residual: between places, and within them."""
        squares, within = self.triangle[-1, -1] ** 2, self.within_gram[-1, -1]
        return float(squares * (1 - within) / self.places), float(squares * within / max(self.rows - self.places, 1))
