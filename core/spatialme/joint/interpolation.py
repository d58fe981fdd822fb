"""The log density of a cell's many rows, as a polynomial in the part t of the predictor that they share.

Quadrature then costs the same however many rows there are. The polynomial is Chebyshev's interpolant over the range
where t can lie, and its last coefficients show its error (Trefethen 2013, chapter 8).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpts1, chebval, chebvander
from numpy.polynomial.hermite_e import hermevander

from spatialme.joint.batches import Batch
from spatialme.joint.rules import nodes
from spatialme.joint.tolerances import ROUNDING
from spatialme.numerics import Array
from spatialme.regression.families import Counts, Derivatives

OfRows = Callable[[Counts, Array], Array]


@dataclass(frozen=True)
class Interpolant:
    """It stands for the `counts` of a `batch`, as if each cell had one row. Each row adds its offset to t.

    A cell's polynomial covers its `centres` plus or minus its `reaches`. Beyond that it goes on in a straight line.
    """

    batch: Batch
    counts: Counts
    offsets: Array
    centres: Array
    reaches: Array
    size: int

    @cached_property
    def _to_coefficients(self) -> Array:
        return np.linalg.inv(chebvander(chebpts1(self.size), self.size - 1)).astype(float)

    def _at(self, function: OfRows, t: Array) -> Array:
        return function(self.counts, self.offsets + self.batch.by_row(t))

    @cached_property
    def _coefficients(self) -> Array:
        points = self.centres + chebpts1(self.size)[:, None] * self.reaches
        values = [self.batch.by_cell(self._at(Counts.log_kernels, t)) for t in points]
        return np.asarray(self._to_coefficients @ np.array(values))

    @cached_property
    def _slope_coefficients(self) -> Array:
        return np.asarray(chebder(self._coefficients) / self.reaches)

    @property
    def error(self) -> float:
        """This is about the mean error of a cell's log density."""
        return float(np.abs(self._coefficients[-1]).mean())

    @cached_property
    def log_constants(self) -> Array:
        return self.batch.by_cell(self.counts.log_constants)

    def _within(self, t: Array) -> Array:
        return np.clip((t - self.centres) / self.reaches, -1, 1)

    def log_kernels(self, t: Array) -> Array:
        x = self._within(t)
        lower, upper = chebval(np.array([-1.0, 1.0]), self._slope_coefficients).T
        beyond = t - self.centres - x * self.reaches
        return np.asarray(chebval(x, self._coefficients, tensor=False) + beyond * np.where(x < 0, lower, upper))

    def scores(self, t: Array) -> Array:
        return np.asarray(chebval(self._within(t), self._slope_coefficients, tensor=False))

    def derivatives(self, t: Array) -> Derivatives:
        bend = chebval(self._within(t), chebder(self._slope_coefficients), tensor=False) / self.reaches
        return Derivatives(self.scores(t), np.maximum(-bend, ROUNDING))

    def row_means(self, function: OfRows, t: Array, weights: Array) -> Array:
        """Return each row's mean of a function, where t has nodes (inner, outer, cells) with `weights`.

        As t is nearly normal, Gauss and Hermite's points need be only half as many as Chebyshev's. Their weights are
        set to give t's own moments.
        """
        means = np.sum(weights * t, axis=(0, 1))
        deviations = np.sqrt(np.sum(weights * (t - means) ** 2, axis=(0, 1)))
        (points,), _ = nodes(self.size // 2, 1)
        moments = np.einsum("iks,iksj->js", weights, hermevander((t - means) / deviations, len(points) - 1))
        shares = np.linalg.solve(hermevander(points, len(points) - 1).T, moments)
        values = (self._at(function, means + point * deviations) for point in points)
        return np.asarray(sum(self.batch.by_row(share) * each for share, each in zip(shares, values, strict=True)))
