"""The random effects that periods, groups and rows add to a place's lasting ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialme.numerics import Array
from spatialme.requests.design import Model
from spatialme.simulation.rows import Rows

# It turns standard normal columns, with a row for each place, into fields.
Colouring = Callable[[Array], Array]


def correlated(rng: np.random.Generator, n: int, p: int, correlation: float) -> Array:
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(p))
    return np.asarray(rng.standard_normal((n, p)) @ root.T)


def uncoloured(noise: Array) -> Array:
    return noise


@dataclass(frozen=True)
class Effects:
    """Each method draws only what the design has, and returns zeros if that is nothing."""

    design: Model
    rows: Rows
    rng: np.random.Generator

    def of_covariates(self, colour: Colouring) -> Array:
        """Return what is added to X, as (units, p)."""
        design, rows = self.design, self.rows
        p = design.error_prone_count
        memory = design.covariate_autocorrelation
        added = np.zeros((rows.count, p))
        added += self._changing(design.covariate_changing_spatial_variance, memory, p, colour)
        added += self._changing(design.covariate_changing_residual_variance, memory, p, uncoloured)
        added += self._intercepts(design.covariate_group_variance, design.covariate_groupings, p)
        if design.covariate_row_variance:
            added += np.sqrt(design.covariate_row_variance) * self._noise(rows.count, p)
        return added[rows.first_of_unit]

    def of_outcome(self, colour: Colouring) -> Array:
        """Return each row's changing spatial effect, plus its groups' intercepts."""
        design = self.design
        changing = self._changing(design.changing_spatial_variance, design.autocorrelation, 1, colour)
        intercepts = self._intercepts(design.group_variance, design.groupings, 1)
        return np.asarray(changing + intercepts)[:, 0]

    def nugget(self) -> Array:
        """Return each row's changing nugget."""
        design = self.design
        return self._changing(design.changing_residual_variance, design.autocorrelation, 1, uncoloured)[:, 0]

    def _noise(self, count: int, columns: int) -> Array:
        return correlated(self.rng, count, columns, self.design.covariate_correlation)

    def _changing(self, variance: float | None, memory: float | None, columns: int, colour: Colouring) -> Array:
        """Draw the stationary AR(1) a_t = r a_(t-1) + sqrt(1 - r^2) e_t, where r is `memory` and each e_t a field."""
        rows = self.rows
        if not variance:
            return np.zeros((rows.count, columns))
        assert memory is not None, "the design's defaults are filled in"
        places, periods = rows.places.count, self.design.periods
        # All periods are coloured at once, which takes one factorisation.
        noise = self._noise(places * periods, columns).reshape(places, -1)
        series = colour(noise).reshape(places, periods, columns)
        for period in range(1, periods):
            series[:, period] = memory * series[:, period - 1] + np.sqrt(1 - memory**2) * series[:, period]
        return np.asarray(np.sqrt(variance) * series[rows.places.of_row, rows.period])

    def _intercepts(self, variance: float | None, names: list[str], columns: int) -> Array:
        cells = self.rows.cells
        total = np.zeros((cells.count, columns))
        for grouping in cells.groupings:
            if variance and grouping.column in names:
                total += np.sqrt(variance) * self._noise(grouping.count, columns)[grouping.codes]
        return cells.by_row(total)
