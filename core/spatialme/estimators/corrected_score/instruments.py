"""The instruments: each covariate smoothed towards its neighbours, times whatever it interacts with.

A smoother is A = I - diag(noise) Q, where Q is the projector of a covariance that holds that noise. With the
covariate's own covariance and working error variances, A W is its best linear prediction.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.estimators.corrected_score.precision import Precision
from spatialme.numerics import Array, row_dots
from spatialme.regression.projection import Projection


@dataclass(frozen=True)
class Smoother:
    projection: Projection
    noise: Array

    def __call__(self, columns: Array) -> Array:
        """Return A columns."""
        return np.asarray(columns - self.noise[:, None] * self.projection(columns))

    def transposed(self, columns: Array) -> Array:
        """Return A' columns."""
        return columns - self.projection(self.noise[:, None] * columns)

    @property
    def diagonal(self) -> Array:
        return 1 - self.noise * self.projection.diagonal

    def weighted_diagonal(self, precision: Precision, scales: Array) -> Array:
        """Return diag(S^-1 diag(scales) A), for the covariance S of the places' means."""
        middle = scales * self.noise
        unsmoothed = scales * precision.inverse_diagonal
        if not middle.any():
            return unsmoothed
        low_rank = self.projection.low_rank
        smoothed_away = precision.factor.product_diagonal(middle, self.projection.factor)
        smoothed_away = smoothed_away - row_dots(precision.factor.solve(middle[:, None] * low_rank), low_rank)
        return np.asarray(unsmoothed - smoothed_away)


@dataclass(frozen=True)
class Instrument:
    """The column z = `modifier` x `smoother`(W_k) for `covariate` k. The modifier is 1 for the main effect."""

    covariate: int
    modifier: Array
    smoother: Smoother

    def column(self, precision: Precision, readings: Array) -> Array:
        """Return z for each row, given W for each place."""
        smooth = self.smoother(readings[:, [self.covariate]])
        return np.asarray(self.modifier * precision.by_row(smooth)[:, 0])

    def own_slopes(self, precision: Precision) -> Array:
        """Return the derivative of each row of P z in its own place's reading, through which that error gets in."""
        modifier = self.modifier[:, None]
        between = self.smoother.weighted_diagonal(precision, precision.means(modifier)[:, 0])
        slopes = precision.shared_out(between[:, None])
        slopes = slopes + precision.within(modifier) * precision.by_row(self.smoother.diagonal[:, None])
        fitted = self.smoother.transposed(precision.sums(modifier * precision.low_rank))
        return np.asarray(slopes[:, 0] - row_dots(precision.low_rank, precision.by_row(fitted)))
