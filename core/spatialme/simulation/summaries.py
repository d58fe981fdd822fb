"""Per-replicate estimates as a table, and their summaries (Monte Carlo errors as in Morris et al. 2019)."""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

from spatialme.estimators import METHODS
from spatialme.requests.design import Model
from spatialme.requests.methods import Options
from spatialme.results.estimates import INTERCEPT, Fit
from spatialme.results.simulation import MethodSummary, ParameterSummary, Summary
from spatialme.simulation.truths import true_coefficient, true_parameter

_TEXTS = ("label", "status", "warnings", "name", "term", "other_term")
_NUMBERS = ("estimate", "se", "bootstrap_se", "jackknife_se", "ci_low", "ci_high")
SCHEMA = pl.Schema(
    {"cell": pl.Int64, "replicate": pl.Int64} | dict.fromkeys(_TEXTS, pl.String) | dict.fromkeys(_NUMBERS, pl.Float64)
)


def lines_of(cell: int, replicate: int, fit: Fit, terms: list[str]) -> list[list[Any]]:
    """Return a line for the intercept, each of the `terms` and each parameter, in SCHEMA's order.

    A fit without estimates still has its lines.
    """
    start = [cell, replicate, fit.label, fit.status, " ".join(sorted({notice.code for notice in fit.warnings}))]
    if fit.status != "ok":
        return [[*start, "coefficient", term, None, *[None] * len(_NUMBERS)] for term in (INTERCEPT, *terms)]
    kept = [row for row in fit.coefficients if row.term in (INTERCEPT, *terms)]
    lines = [[*start, "coefficient", row.term, None, *(getattr(row, name) for name in _NUMBERS)] for row in kept]
    return lines + [
        [*start, row.name, row.term, row.other_term, row.estimate, row.se, *[None] * 4] for row in fit.parameters
    ]


def summarise(lines: pl.DataFrame, design: Model, options: Options, level: float) -> MethodSummary:
    """`lines` are one method's in one cell."""
    fits = lines.unique("replicate")
    statuses = Counter(fits["status"])
    coefficients, parameters = [], []
    for (name, term, other), rows in lines.group_by("name", "term", "other_term", maintain_order=True):
        rows = rows.filter(pl.col("status") == "ok")
        if name == "coefficient":
            fields = _statistics(rows, true_coefficient(design, term), fits.height, statuses["not_identified"])
            coefficients.append(Summary(term=term, **fields))
        else:
            width = float(ndtri((1 + level) / 2)) * pl.col("se").fill_null(0)
            rows = rows.with_columns(ci_low=pl.col("estimate") - width, ci_high=pl.col("estimate") + width)
            truth = true_parameter(design, options.name, name, other)
            fields = _statistics(rows, truth, fits.height, statuses["not_identified"])
            if fields["mean_se"] is None:
                fields |= {"coverage": None, "coverage_monte_carlo_se": None}
            parameters.append(ParameterSummary(name=name, term=term, other_term=other, **fields))
    return MethodSummary(
        method=options.name,
        label=options.label or options.name,
        corrected=METHODS[options.name].corrected,
        failed=statuses["failed"],
        not_identified=statuses["not_identified"],
        warning_counts=dict(sorted(Counter(code for codes in fits["warnings"] for code in codes.split()).items())),
        coefficients=coefficients,
        parameters=parameters,
    )


def _statistics(rows: pl.DataFrame, truth: float | None, replicates: int, unidentified: int) -> dict[str, Any]:
    estimates, count = rows["estimate"].to_numpy(), rows.height
    low, high = rows["ci_low"].fill_null(-np.inf).to_numpy(), rows["ci_high"].fill_null(np.inf).to_numpy()
    fields: dict[str, Any] = dict.fromkeys(Summary.model_fields.keys() - {"term"})
    fields |= {"truth": truth, "count": count, "unbounded": int(np.sum(np.isinf(low) | np.isinf(high)))}
    for name in ("se", "bootstrap_se", "jackknife_se"):
        values = rows[name].drop_nulls().to_numpy()
        fields[f"mean_{name}"] = values.mean() if len(values) else None
    if count:
        fields |= {"mean": estimates.mean(), "median": np.median(estimates)}
    if count > 1:
        fields |= {"empirical_se": estimates.std(ddof=1), "monte_carlo_se": estimates.std(ddof=1) / np.sqrt(count)}
    if truth is None:
        return fields
    coverage = (np.sum((low <= truth) & (truth <= high)) + unidentified) / replicates
    fields |= {"coverage": coverage, "coverage_monte_carlo_se": np.sqrt(coverage * (1 - coverage) / replicates)}
    if count:
        squares = (estimates - truth) ** 2
        fields |= {"bias": estimates.mean() - truth, "rmse": np.sqrt(squares.mean())}
        if count > 1 and squares.any():
            fields["rmse_monte_carlo_se"] = squares.std(ddof=1) / np.sqrt(count) / (2 * fields["rmse"])
    return fields
