"""One simulated data set: its truth, the problem that a study fits, and the table that a user gets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from spatialme.numerics import Array
from spatialme.problem.places import Places
from spatialme.problem.problem import Problem
from spatialme.simulation.rows import Rows


@dataclass(frozen=True)
class Truth:
    """Each of the map's `places` has its `population`, if any, and each unit its X in `covariates` (units, p).

    Each of the `rows` has its linear predictor: `linear` with the nugget, and `smooth` without.
    """

    places: Places
    rows: Rows
    covariates: Array
    smooth: Array
    linear: Array
    population: Array | None = None


@dataclass(frozen=True)
class Draw:
    """`observed` is told the true errors, or the published ones where a share has `sample_sizes` in its places.

    `measurements` is (units, p, repeats). `means` are the rows' true means, risks or relative hazards.
    """

    observed: Problem
    truth: Truth
    measurements: Array
    means: Array
    sample_sizes: Array | None = None

    @cached_property
    def problem(self) -> Problem:
        """This is what a fit of the table would see, in which each period has an intercept of its own."""
        observed, cells = self.observed, self.observed.cells
        if (periods := cells.periods) is None:
            return observed
        indicators = cells.by_row(cells.period)[:, None] == np.arange(1, cells.period_count)
        terms = [f"{periods.column}[{name}]" for name in periods.names[1:]]
        return observed.changed(exact=np.hstack([observed.exact, indicators]), exact_terms=observed.exact_terms + terms)

    def as_frame(self) -> pl.DataFrame:
        problem, truth = self.observed, self.truth
        by_row = problem.places.by_row
        columns = self._map_columns() | truth.rows.labels | self._outcome_columns() | self._covariate_columns()
        columns |= dict(zip(problem.exact_terms[1:], problem.exact.T[1:], strict=True))
        if truth.population is not None:
            columns["population"] = by_row(truth.population)
        if self.sample_sizes is not None:
            columns["sample_size"] = by_row(self.sample_sizes)
        columns["risk_true" if problem.kind.is_count else "mean_true"] = self.means
        frame = pl.DataFrame(columns).fill_nan(None)
        if problem.suppressed is not None:
            counts = frame["outcome"].cast(pl.Int64).cast(pl.String)
            frame = frame.with_columns(counts.set(pl.Series(problem.suppressed.rows), "Suppressed"))
        return frame[problem.places.input_order]

    def _map_columns(self) -> dict[str, Any]:
        places, by_row = self.truth.places, self.observed.places.by_row
        ids = places.labels["id"].gather(places.rows).to_numpy() if places.labels else places.rows + 1
        columns: dict[str, Any] = {"id": by_row(ids)}
        if places.points is not None:
            columns["x"], columns["y"] = by_row(places.points).T
        if places.graph is not None:
            lists = np.split(ids[places.graph.indices].astype(str), places.graph.indptr[1:-1])
            columns["neighbours"] = by_row(np.array([" ".join(each) for each in lists]))
        return columns

    def _outcome_columns(self) -> dict[str, Any]:
        problem = self.observed
        if (follow_up := problem.follow_up) is not None:
            late = {"entry": follow_up.entry} if (follow_up.entry > 0).any() else {}
            return {"outcome": follow_up.stop, "event": follow_up.event} | late
        if problem.kind.exposure is None:
            return {"outcome": problem.outcome}
        return {"outcome": problem.outcome, problem.kind.exposure: problem.exposure}

    def _covariate_columns(self) -> dict[str, Any]:
        problem, unit = self.observed, self.truth.rows.unit_of_row
        columns = {}
        for k, (term, error) in enumerate(zip(problem.noisy_terms, problem.errors, strict=True)):
            for repeat, values in enumerate(self.measurements[:, k].T, 1):
                columns[term if repeat == 1 else f"{term}_repeat{repeat}"] = values[unit]
            if error is not None and error.freedom is None:
                errors = np.where(np.isnan(problem.measured[:, k]), np.nan, np.sqrt(error.variances))
                columns[f"{term}_se"] = problem.cells.by_row(errors)
            columns[f"{term}_true"] = self.truth.covariates[unit, k]
        return columns
