"""The mean of a measured covariate, which is linear in those exact and predicted covariates that are known."""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.numerics import Array, Indices, Mask, independent_columns

# The measurements that a covariate's variances and range need, beyond those that its mean takes.
_SPARE_MEASUREMENTS = 3


@dataclass(frozen=True)
class Trend:
    """The `design` has a row for each cell, and `restore` takes its coefficients to those of the `columns` used.

    Some predictors are left out, for being `unknown` in cells that are observed, or `alike` in those measured.
    """

    design: Array
    restore: Array
    columns: Indices
    unknown: Indices
    alike: Indices
    is_missing: Mask

    @classmethod
    def of(cls, predictors: Array, observed: Indices, measured: dict[str, Indices]) -> "Trend":
        """Take each cell's `predictors`, the intercept first, and the cells in which each covariate is `measured`."""
        unknown = np.flatnonzero(np.isnan(predictors[observed]).any(axis=0))
        columns = np.setdiff1d(np.arange(1, predictors.shape[1]), unknown)
        columns = differing = columns[independent_columns(predictors[np.ix_(observed, columns)])]
        for term, seen in measured.items():
            columns = columns[independent_columns(predictors[np.ix_(seen, columns)])]
            if len(columns) > (most := max(len(seen) - _SPARE_MEASUREMENTS - 1, 0)):
                raise NotIdentifiedError.of("few_measurements", term=term, count=len(seen), most=most)
        used = predictors[:, np.r_[0, columns]]
        restore = np.linalg.inv(np.linalg.qr(used[observed], mode="r")) * np.sqrt(len(observed))
        alike, is_missing = np.setdiff1d(differing, columns), np.asarray(np.isnan(used).any(axis=1))
        return cls(np.nan_to_num(used @ restore), restore, np.r_[0, columns], unknown, alike, is_missing)

    def design_at(self, cells: Indices) -> Array:
        """Return the design at some cells, less any column that they alone cannot inform."""
        design = self.design[cells]
        return np.asarray(design[:, np.r_[True, independent_columns(design[:, 1:])]])

    def residuals(self, cells: Indices, values: Array) -> Array:
        """Return what least squares leaves of the `values` of some cells."""
        design = self.design[cells]
        return np.asarray(values - design @ np.linalg.lstsq(design, values)[0])


def lacking_predictors(predictors: Array, measured: Array) -> Indices:
    """Return the cells whose measurements go unused, because they lack one of the `predictors` of X's mean.

    The other way out is to drop that predictor everywhere, which biases the slope. That is left for when most of the
    measurements would be lost, as with monitors.
    """
    lacking = np.isnan(predictors.sum(axis=1))
    seen = ~np.isnan(measured)
    few = (2 * seen[lacking].sum(axis=0) <= seen.sum(axis=0)).all()
    return np.flatnonzero(lacking & seen.any(axis=1) & few)
