"""From a table and a request to a `Problem`, refusing whatever cannot be fitted."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import ndtri

from spatialme.errors import InputError, invalid
from spatialme.numerics import Array, Mask
from spatialme.problem.columns import Columns, contrasts, name_rows, refuse_rows
from spatialme.problem.places import PlaceReader
from spatialme.problem.problem import KnownError, Problem
from spatialme.requests.fit import ErrorProne, FitSpec, Ratio
from spatialme.results.base import Notice
from spatialme.results.fit import INTERCEPT
from spatialme.tables.table import Table

_MISSING_CODES = (-99, -999, -9999, -99999, -222222222, -555555555, -666666666, -888888888, -999999999)


@dataclass(frozen=True)
class Assembled:
    problem: Problem
    # The table cut down to what the request uses.
    table: Table
    warnings: list[Notice]

    @property
    def dropped_rows(self) -> int:
        return self.table.rows - self.problem.n


def assemble(table: Table, spec: FitSpec) -> Assembled:
    columns = Columns(table)
    outcome, exposure = _outcome(columns, spec)
    noisy = [_noisy(columns, item, f"/error_prone/{i}") for i, item in enumerate(spec.error_prone)]
    exact = [columns.covariate(name, f"/covariates/{i}") for i, name in enumerate(spec.covariates)]
    reader = PlaceReader(columns, spec)

    patterns = [error.pattern for _, error in noisy if error and error.pattern is not None]
    numbers = [outcome, *(values for values, _ in noisy), *(v for v in exact if not isinstance(v, pl.Series))]
    numbers += patterns + ([] if exposure is None else [exposure])
    missing = reader.missing | np.any([np.isnan(values) for values in numbers], axis=0)
    for values in exact:
        if isinstance(values, pl.Series):
            missing |= values.is_null().to_numpy()
    warnings = table.warnings + _missing_warnings(columns, missing)
    _check_rows(int((~missing).sum()), 1 + len(noisy) + len(exact), table.rows)

    places = reader.place(np.flatnonzero(~missing), numbers)
    rows = places.rows
    terms, blocks = [INTERCEPT], [np.ones((len(rows), 1))]
    for i, (name, values) in enumerate(zip(spec.covariates, exact, strict=True)):
        names, block = (
            contrasts(name, values.gather(rows), f"/covariates/{i}")
            if isinstance(values, pl.Series)
            else ([name], values[rows, None])
        )
        terms += names
        blocks.append(block)
    problem = Problem(
        outcome=outcome[rows],
        exact=np.hstack(blocks),
        noisy=np.hstack([np.empty((len(rows), 0)), *(values[rows, None] for values, _ in noisy)]),
        exact_terms=terms,
        noisy_terms=[item.column for item in spec.error_prone],
        errors=[error and error.subset(rows) for _, error in noisy],
        places=places,
        family=spec.family,
        exposure=None if exposure is None else exposure[rows],
        confidence_level=spec.confidence_level,
        seed=spec.seed,
    )
    check_problem(problem, table.rows)
    return Assembled(problem, table.keep(columns.used, columns.geometry_used), warnings + places.warnings)


def _outcome(columns: Columns, spec: FitSpec) -> tuple[Array, Array | None]:
    if isinstance(spec.outcome, Ratio):
        return _ratio(columns, spec.outcome), None
    values = columns.numbers(spec.outcome, "/outcome")
    if spec.family == "gaussian":
        return values, None
    _check_counts(values, spec.outcome, "/outcome")
    if spec.expected is not None:
        return values, _positive(columns, spec.expected, "/expected")
    trials = _positive(columns, spec.trials or "", "/trials")
    _check_counts(trials, spec.trials or "", "/trials")
    fault = f"Column '{spec.outcome}' exceeds its trials"
    refuse_rows(values > trials, "invalid_count", fault, "Check the two columns.", "/outcome")
    return values, trials


def _check_counts(values: Array, name: str, pointer: str) -> None:
    remedy = "Counts are whole numbers from 0 up; for a rate, use the Gaussian family."
    refuse_rows(values < 0, "invalid_count", f"Column '{name}' is negative", remedy, pointer)
    refuse_rows(values % 1 > 0, "invalid_count", f"Column '{name}' is fractional", remedy, pointer)


def _positive(columns: Columns, name: str, pointer: str) -> Array:
    values = columns.numbers(name, pointer)
    fault = f"Column '{name}' is zero or negative"
    refuse_rows(values <= 0, "invalid_exposure", fault, "Correct those cells, or blank them to drop the rows.", pointer)
    return values


def _ratio(columns: Columns, ratio: Ratio) -> Array:
    pointer = "/outcome/observed"
    observed = columns.numbers(ratio.observed, pointer)
    refuse_rows(observed < 0, "invalid_count", f"Column '{ratio.observed}' is negative", "Correct it.", pointer)
    values = observed / _positive(columns, ratio.expected, "/outcome/expected")
    if ratio.transform == "log":
        remedy = "Zero has no logarithm: use the `sqrt` transform, or the Poisson family."
        refuse_rows(observed == 0, "log_of_zero", f"Column '{ratio.observed}' is zero", remedy, pointer)
        return np.log(values)
    return np.sqrt(values) if ratio.transform == "sqrt" else values


def _noisy(columns: Columns, item: ErrorProne, pointer: str) -> tuple[Array, KnownError | None]:
    values = columns.numbers(item.column, pointer)
    if item.repeats is not None:
        stack = np.column_stack([values, *(columns.numbers(name, f"{pointer}/repeats") for name in item.repeats)])
        counts = np.sum(~np.isnan(stack), axis=1, dtype=float)
        if len(set(columns.used[-stack.shape[1] :])) < stack.shape[1]:
            raise invalid("repeated_column", "A measurement is listed twice. List each column once.", pointer)
        counts[counts == 0] = np.nan
        mean = np.nansum(stack, axis=1) / counts
        return mean, KnownError(0.0, 1 / counts, counts - 1, np.nansum((stack - mean[:, None]) ** 2, axis=1))
    if name := item.se or item.moe:
        errors = columns.numbers(name, pointer)
        remedy = "Census files use negative codes where there is no margin: set those to 0, or blank them."
        refuse_rows(errors < 0, "invalid_error", f"Column '{name}' is negative", remedy, pointer)
        multiplier = 1.0 if item.moe_level is None else ndtri((1 + item.moe_level) / 2)
        return values, KnownError(1.0, (errors / multiplier) ** 2)
    return values, None if item.variance is None else KnownError(item.variance)


def _missing_warnings(columns: Columns, missing: Mask) -> list[Notice]:
    used = [columns.table.frame.get_column(name) for name in dict.fromkeys(columns.used)]
    notices = [
        Notice(
            code="possible_missing_code",
            message=f"The lowest value in column '{column.name}' is a common code for missing, and was used as a "
            "number. If it is such a code, give it in the `missing` option.",
        )
        for column in used
        if column.dtype == pl.Float64 and column.min() in _MISSING_CODES
    ]
    if missing.any():
        names = ", ".join(f"'{column.name}'" for column in used if column.null_count()) or "a column used"
        message = f"Dropped {missing.sum()} for missing values in {names}: {name_rows(np.flatnonzero(missing))}."
        notices.append(Notice(code="dropped_rows", message=message))
    return notices


def _check_rows(complete: int, coefficients: int, total: int) -> None:
    if complete < coefficients + 2:
        raise InputError(
            "too_few_rows",
            f"Too few rows: {complete} of {total} are complete, and {coefficients} coefficients need at least "
            f"{coefficients + 2}. Add rows or remove covariates.",
        )


def check_problem(problem: Problem, total_rows: int) -> None:
    terms = problem.exact_terms + problem.noisy_terms
    _check_rows(problem.n, len(terms), total_rows)
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise InputError("collinear_columns", f"'{repeated[0]}' is listed twice, so it is collinear. List it once.")
    names = [f"Column '{term}'" for term in terms[1:]]
    values = problem.design[:, 1:]
    if problem.family == "gaussian":
        names, values = [*names, "The outcome"], np.column_stack([values, problem.outcome])
    elif not problem.outcome.any() or (problem.family == "binomial" and np.all(problem.outcome == problem.exposure)):
        raise InputError("constant_column", "The outcome is constant: no events, or nothing else. Check the column.")
    for name, low, high in zip(names, values.min(axis=0), values.max(axis=0), strict=True):
        if high - low <= max(1e-13 * abs(high), 1e-50):
            raise InputError("constant_column", f"{name} is constant in the rows used. Remove or replace it.")
    if (position := first_collinear(values)) is not None:
        raise InputError(
            "collinear_columns",
            f"{names[position]} is collinear with "
            f"{', '.join(repr(term) for term in terms[1 : position + 1])}. Remove one of them.",
        )
    for term, error in zip(problem.noisy_terms, problem.errors, strict=True):
        if error and error.freedom is not None and error.scale == 0:
            raise InputError(
                "no_repeats", f"No row has two different measurements of '{term}'. Add some, or give its `variance`."
            )


def first_collinear(values: Array) -> int | None:
    """The first column that a constant and the columns before it reproduce."""
    centred = values - values.mean(axis=0)
    gram = centred.T @ centred
    whole = np.diag(gram).copy()
    for k in range(len(gram)):
        if gram[k, k] <= 1e-12 * whole[k]:
            return k
        gram -= np.outer(gram[k] / gram[k, k], gram[k])
    return None
