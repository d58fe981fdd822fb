"""The residuals' precision, for rows within places.

Their covariance S has a spatial effect and a nugget between places, and any noise of the rows' own. With H for the
exact covariates, P = S^-1 - B B' removes H, where B = S^-1 H (H'S^-1 H)^-1/2.
"""

from functools import cached_property

import numpy as np

from spatialme.numerics import Array, Indices, row_dots
from spatialme.regression.stack import RowNoise
from spatialme.spatial.structure import Factor

# A place's precision below this share of S^-1's is what rounding leaves of zero.
_CANCELLED = 1e-9


class Precision:
    """`factor` factorises the covariance of the places' means. Without `noise`, each row is a place."""

    def __init__(self, factor: Factor, noise: RowNoise | None, row_variance: float, exact: Array) -> None:
        self.factor = factor
        grouped = noise is not None and noise.spare > 0
        self._noise = noise if grouped else None
        self._row_variance = row_variance
        solved = self._solve(exact)
        self.low_rank: Array = solved @ np.linalg.inv(np.linalg.cholesky(exact.T @ solved)).T

    def __call__(self, right: Array) -> Array:
        """Return P right."""
        return self._solve(right) - self.low_rank @ (self.low_rank.T @ right)

    def _solve(self, right: Array) -> Array:
        if self._noise is None:
            return self.factor.solve(right)
        means = self.means(right)
        between = self.factor.solve(means) * (self._row_variance / self._noise.totals)[:, None]
        solved = self.by_row(between - means)
        solved += right
        solved *= (self._noise.weights / self._row_variance)[:, None]
        return solved

    @cached_property
    def _first_rows(self) -> Indices:
        assert self._noise is not None
        return np.flatnonzero(np.diff(self._noise.place, prepend=-1))

    @cached_property
    def _sizes(self) -> Indices:
        assert self._noise is not None
        return np.bincount(self._noise.place)

    @cached_property
    def _shares(self) -> Array:
        assert self._noise is not None
        return (self._noise.weights / self._noise.totals[self._noise.place])[:, None]

    def sums(self, columns: Array) -> Array:
        """Add up each place's rows."""
        return columns if self._noise is None else np.add.reduceat(columns, self._first_rows)

    def means(self, columns: Array) -> Array:
        """Return each place's weighted mean."""
        return columns if self._noise is None else self.sums(self._shares * columns)

    def by_row(self, columns: Array) -> Array:
        """Give each row its place's values."""
        return columns if self._noise is None else np.repeat(columns, self._sizes, axis=0)

    def shared_out(self, columns: Array) -> Array:
        """Divide each place's values among its rows, by their weights."""
        return columns if self._noise is None else self._shares * self.by_row(columns)

    def within(self, columns: Array) -> Array:
        """Return the part of S^-1 columns that compares rows of one place."""
        if self._noise is None:
            return np.zeros(columns.shape)
        deviations = columns - self.by_row(self.means(columns))
        return np.asarray(deviations * self._noise.weights[:, None] / self._row_variance)

    @cached_property
    def inverse_diagonal(self) -> Array:
        """The diagonal of the inverse covariance of the places' means."""
        return self.factor.inverse_diagonal()

    @cached_property
    def _left_out_variances(self) -> Array:
        """The variance of each place's mean given all the others, or 0 where H fits it exactly."""
        fitted = self.sums(self.low_rank)
        diagonal = self.inverse_diagonal - row_dots(fitted, fitted)
        usable = diagonal > _CANCELLED * self.inverse_diagonal
        return np.asarray(np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=usable))

    def place_products(self, left: Array, right: Array) -> Array:
        """Return each place's term of left' r, for `right` = P r, with r as the other places fail to predict it.

        These terms are nearly uncorrelated. For `right` = `left`, they are those terms' variances under S.
        """
        between = self.sums(left) * self.sums(right)
        products = between * self._left_out_variances
        if self._noise is not None:
            within = self.sums(left * right / self._noise.weights) - between / self._noise.totals
            products += self._row_variance * within
        return np.asarray(products)
