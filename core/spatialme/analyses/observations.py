"""The table of per-row values behind a fit."""

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import RowValues
from spatialme.regression.families import counts_of
from spatialme.results.base import Notice

# With fewer events than this per unit of `expected`, that column is a population at risk. If it holds whole numbers,
# being far below 1 is enough.
_POPULATION_BELOW = 0.1
_FAR_FROM_EXPECTED = 2.0


def row_table(problem: Problem, label: str, values: RowValues) -> pl.DataFrame:
    """One line per row kept, in the input's order. `row` counts the input's rows from 1."""
    places = problem.places
    order = places.input_order
    columns = {"row": pl.Series(places.rows[order] + 1)}
    columns |= {name: codes.gather(places.rows[order]) for name, codes in places.labels.items()}
    columns["label"] = pl.Series([label]).new_from_index(0, problem.n)
    numbers: dict[str, Array | None] = {}
    if places.points is not None:
        numbers["x"], numbers["y"] = places.by_row(places.points).T
    numbers["outcome"] = problem.shown_outcome
    for k, term in enumerate(problem.noisy_terms):
        numbers |= {f"observed_{term}": problem.noisy[:, k], f"estimated_{term}": values.covariates[:, k]}
    numbers |= {
        "spatial_effect": values.spatial_effect,
        "fitted": values.fitted,
        "residual": problem.shown_outcome - values.fitted,
        "fitted_se": values.fitted_se,
    }
    for k, term in enumerate(problem.noisy_terms):
        # Another covariate may be called `<term>_se`, and keeps its column.
        numbers.setdefault(f"estimated_{term}_se", None if values.covariates_se is None else values.covariates_se[:, k])
    if values.linear is not None:
        numbers |= _risks(problem, *values.linear)
    if problem.follow_up is not None:
        # A baseline hazard is no standard that a row could exceed.
        numbers.pop("exceedance", None)
    for name, column in numbers.items():
        empty = pl.Series([None], dtype=pl.Float64).new_from_index(0, problem.n)
        columns[name] = empty if column is None else pl.Series(column[order], nan_to_null=True)
    if problem.suppressed is not None:
        columns["suppressed"] = pl.Series(problem.suppressed.rows[order])
    return pl.DataFrame(columns)


def reference_risk(problem: Problem) -> float | None:
    """What a relative risk is relative to: 1 where `expected` holds expected counts, else the risk over all rows."""
    if (counts := counts_of(problem, problem.with_outcome)) is None:
        return None
    overall = float(counts.observed.sum() / counts.exposure.sum())
    whole_numbers = np.ptp(counts.exposure) > 0 and not (counts.exposure % 1).any()
    population = overall < (1 / _FAR_FROM_EXPECTED if whole_numbers else _POPULATION_BELOW)
    return overall if counts.has_trials or population else 1.0


def reference_warnings(problem: Problem) -> list[Notice]:
    if (counts := counts_of(problem, problem.with_outcome)) is None or reference_risk(problem) != 1:
        return []
    if abs(np.log(overall := counts.observed.sum() / counts.exposure.sum())) <= np.log(_FAR_FROM_EXPECTED):
        return []
    return [Notice.of("reference_risk_in_doubt", ratio=overall)]


def _risks(problem: Problem, eta: Array, errors: Array) -> dict[str, Array]:
    counts, reference = counts_of(problem), reference_risk(problem)
    assert counts is not None and reference is not None
    width = ndtri((1 + problem.confidence_level) / 2) * errors
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return {
            "relative_risk": counts.risk(eta) / reference,
            "relative_risk_ci_low": counts.risk(eta - width) / reference,
            "relative_risk_ci_high": counts.risk(eta + width) / reference,
            "exceedance": ndtr((eta - counts.distribution.link.predictor(np.array(reference))) / errors),
        }
