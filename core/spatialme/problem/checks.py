"""Refuse a problem that no method could fit."""

from collections import Counter

import numpy as np

from spatialme.errors import InputError, invalid
from spatialme.numerics import Array, first_collinear
from spatialme.problem.problem import Problem
from spatialme.requests.families import LISTINGS, plain_family

_SPARE_ROWS = 2
_FEWEST_PLACES = 3
# A range below this share of the values is rounding, and one below the second number would underflow when squared.
_ROUNDING, _SMALLEST_RANGE = 1e-13, 1e-50


def check_rows(usable: int, coefficients: int, total: int, more_if_kept: bool = False) -> None:
    if usable >= coefficients + _SPARE_ROWS:
        return
    remedy = "Add rows or remove covariates."
    if more_if_kept:
        remedy = "If some rows have the outcome and others the covariate, as with monitors, set `incomplete: keep`."
    raise InputError(
        "too_few_rows",
        f"Too few rows: {usable} of {total} are complete, and {coefficients} coefficients need at least "
        f"{coefficients + _SPARE_ROWS}. {remedy}",
    )


def check_problem(problem: Problem, total_rows: int) -> None:
    terms = problem.terms
    rows = problem.with_outcome
    check_rows(len(rows), len(terms), total_rows)
    if len(np.unique(problem.places.of_row[rows])) < _FEWEST_PLACES:
        raise InputError("too_few_rows", f"Too few areas: at least {_FEWEST_PLACES} need an outcome. Check `area`.")
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise InputError("collinear_columns", f"'{repeated[0]}' is listed twice, so it is collinear. List it once.")
    outcome = problem.outcome[rows]
    if problem.suppressed is not None and problem.suppressed.rows[rows].all():
        raise InputError("constant_column", "Every count is suppressed. Use larger areas, or longer periods.")
    all_events = problem.trials is not None and all(outcome == problem.trials[rows])
    if problem.kind.is_count and (all_events or not outcome.any()):
        raise InputError("constant_column", "The outcome is constant: no events, or nothing else. Check the column.")
    if LISTINGS[problem.family].is_overdispersed and problem.has_single_trials:
        message = (
            f"Every row is a single trial, which cannot be overdispersed, so `family: {problem.family}` has no "
            f"dispersion to estimate. Set `family: {plain_family(problem.kind)}`, or name the column of `trials`."
        )
        raise invalid("invalid_exposure", message, "/family")
    # Where some rows lack their measurement, the measurements are judged on their own below.
    design = problem.design if len(problem.complete) == len(rows) else problem.exact
    _check_period_intercepts(problem, design)
    check_columns(terms[1 : design.shape[1]], design[rows, 1:], None if problem.kind.is_count else outcome)
    for k, (term, error) in enumerate(zip(problem.noisy_terms, problem.errors, strict=True)):
        values = problem.measured[problem.measured_cells(k), k]
        if len(values) < _FEWEST_PLACES:
            raise InputError(
                "too_few_rows",
                f"Too few places: '{term}' is measured in {len(values)}, and at least {_FEWEST_PLACES} are "
                "needed. Check that column and the one with its errors. With `area`, a monitor needs a code too.",
            )
        check_columns([term], values[:, None])
        if error and error.freedom is not None and error.scale == 0:
            raise InputError(
                "no_repeats", f"No row has two different measurements of '{term}'. Add some, or give its `variance`."
            )


def _check_period_intercepts(problem: Problem, design: Array) -> None:
    """Refuse a column that differs only between the periods, since each of those has an intercept."""
    if not problem.is_period_term.any():
        return
    rows = problem.with_outcome
    period = problem.cells.by_row(problem.cells.period)[rows]
    _, one_row, number = np.unique(period, return_index=True, return_inverse=True)
    is_common = (design[rows] == design[rows[one_row]][number]).all(axis=0) & (np.ptp(design[rows], axis=0) > 0)
    if len(found := np.setdiff1d(np.flatnonzero(is_common), np.flatnonzero(problem.is_period_term))):
        message = (
            f"Column '{problem.terms[found[0]]}' is the same in every place in each period, so the periods' intercepts "
            "leave it no effect. Remove it; or list a numeric `time` column in `covariates`, for a straight trend."
        )
        raise InputError("collinear_columns", message)


def check_columns(terms: list[str], values: Array, outcome: Array | None = None) -> None:
    """Refuse a column that is constant, or that a constant and the columns before it reproduce."""
    names = [f"Column '{term}'" for term in terms]
    if outcome is not None:
        names, values = [*names, "The outcome"], np.column_stack([values, outcome])
    for name, low, high in zip(names, values.min(axis=0), values.max(axis=0), strict=True):
        if high - low <= max(_ROUNDING * abs(high), _SMALLEST_RANGE):
            raise InputError("constant_column", f"{name} is constant in the rows used. Remove or replace it.")
    if (position := first_collinear(values)) is not None:
        raise InputError(
            "collinear_columns",
            f"{names[position]} is collinear with {', '.join(map(repr, terms[:position]))}. Remove one of them.",
        )
