"""What is known of the errors: their sizes, their correlations, and any calibration against true values."""

from dataclasses import dataclass, replace

import numpy as np

from spatialme.numerics import Array, Indices
from spatialme.requests.fit import Margins


@dataclass(frozen=True, eq=False)
class Calibration:
    """The line W = `shift` + `slope` X + U, fitted to the places that have both a reading W and the true value X.

    `covariance` is that of the shift and the slope, on `freedom` degrees of freedom. `true` is X in each place, or NaN.
    """

    shift: float
    slope: float
    covariance: Array
    freedom: int
    true: Array


@dataclass(frozen=True, eq=False)
class ErrorCorrelation:
    """Each row's correlation between the errors of two covariates, by number. A `second` of None is the outcome."""

    first: int
    second: int | None
    values: Array

    def subset(self, rows: Indices) -> "ErrorCorrelation":
        return replace(self, values=self.values[rows])


@dataclass(frozen=True, eq=False)
class KnownError:
    """The error of one covariate: place i has variance `scale` x `pattern[i]`.

    With repeated measurements, `scale` is their pooled variance, `pattern` is 1 / their number, and
    `freedom` holds each place's degrees of freedom, whose sums of squares are `squares`.

    `margins` is what the request says of a `pattern` that was published with the values. With a `calibration`,
    `scale` is the readings' variance about its line.
    """

    scale: float
    pattern: Array | None = None
    freedom: Array | None = None
    squares: Array | None = None
    margins: Margins | None = None
    calibration: Calibration | None = None

    @classmethod
    def from_repeats(cls, counts: Array, squares: Array) -> "KnownError":
        return cls(float(squares.sum() / max((counts - 1).sum(), 1)), 1 / counts, counts - 1, squares)

    @property
    def variances(self) -> Array:
        """One value per place, or a single one for all."""
        return np.array([self.scale]) if self.pattern is None else self.scale * self.pattern

    @property
    def has_margins(self) -> bool:
        """Whether each place's variance came with its value."""
        return self.pattern is not None and self.freedom is None

    @property
    def has_unequal_margins(self) -> bool:
        """Whether those differ, by more than the rounding that the bounds of an interval leave."""
        if self.pattern is None or not self.has_margins:
            return False
        return not np.isclose(np.nanmin(self.pattern), np.nanmax(self.pattern), atol=0)

    @property
    def has_estimated_margins(self) -> bool:
        """Whether the recommended fit must allow for variances that are noisy and follow the values."""
        return self.has_unequal_margins and self.margins != "exact"

    @property
    def reported(self) -> float:
        """The result's `error_variance`: of one measurement for repeats, else the mean over places."""
        return self.scale if self.freedom is not None else float(self.variances.mean())

    def redrawn(self, variance: float, rng: np.random.Generator) -> "KnownError":
        """As new repeats with this error `variance` would estimate it. An error that is known stays as it is."""
        if self.freedom is None:
            return self
        return KnownError.from_repeats(self.freedom + 1, 2 * variance * rng.standard_gamma(self.freedom / 2))

    def subset(self, keep: Indices) -> "KnownError":
        if self.freedom is not None and self.squares is not None:
            return KnownError.from_repeats(self.freedom[keep] + 1, self.squares[keep])
        if self.calibration is not None:
            return replace(self, calibration=replace(self.calibration, true=self.calibration.true[keep]))
        return self if self.pattern is None else replace(self, pattern=self.pattern[keep])
