"""What an estimator returns, and the helpers that fill it in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from spatialme.errors import InputError, NumericalError
from spatialme.numerics import Array, Indices, row_dots
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice
from spatialme.results.fit import Coefficient, Diagnostics, LevelCoefficient, Parameter, TermValue

Curve = Callable[[Array], Array | None]


@dataclass(frozen=True)
class RowValues:
    """Per row: the covariates as the method sees them (n, p), the spatial effect, and the fitted value.

    For counts, the spatial effect is on the link scale and the fitted value is a count. NaN marks what the method
    cannot say of a row.
    """

    covariates: Array
    spatial_effect: Array
    fitted: Array
    covariates_se: Array | None = None
    fitted_se: Array | None = None
    # For counts: the whole linear predictor, nugget included, and its standard error.
    linear: tuple[Array, Array] | None = None
    # For a Gaussian outcome: residuals that have one variance if the method's model holds.
    standardised: Array | None = None


@dataclass(frozen=True)
class CoefficientTable:
    rows: list[Coefficient]
    level_slopes: list[LevelCoefficient]


@dataclass(frozen=True)
class Estimate:
    coefficients: CoefficientTable
    # Deferred, since simulations never ask.
    rows: Callable[[], RowValues]
    parameters: list[Parameter] = field(default_factory=list)
    log_likelihood: float | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    warnings: list[Notice] = field(default_factory=list)
    # The model's semivariance by distance: of the residuals, and of each error-prone covariate.
    residual_curve: Curve | None = None
    covariate_curves: list[Curve | None] | None = None
    # Whether the residual model describes Y - W b, rather than Y less b times the estimated covariate.
    residuals_use_observed: bool = False


def _wald_rows(problem: Problem, estimates: Array, variances: Array, freedom: float | None) -> list[dict[str, Any]]:
    if not (np.isfinite(estimates).all() and np.isfinite(variances).all() and (variances > 0).all()):
        raise NumericalError("singular_fit", "The fit is numerically singular. Remove near-collinear covariates.")
    errors = np.sqrt(variances)
    upper = (1 + problem.confidence_level) / 2
    scores = -np.abs(estimates / errors)
    width = errors * (ndtri(upper) if freedom is None else stdtrit(freedom, upper))
    columns = {
        "estimate": estimates,
        "se": errors,
        "ci_low": estimates - width,
        "ci_high": estimates + width,
        "p_value": 2 * (ndtr(scores) if freedom is None else stdtr(freedom, scores)),
    }
    if problem.family != "gaussian":
        with np.errstate(over="ignore"):
            ratios = np.exp([estimates, estimates - width, estimates + width])
        columns |= dict(zip(("ratio", "ratio_ci_low", "ratio_ci_high"), ratios, strict=True))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def coefficient_table(
    problem: Problem, estimates: Array, covariance: Array, freedom: float | None = None, **slope_fields: Any
) -> CoefficientTable:
    """Wald rows for coefficients in the order of `problem.terms`.

    Intervals use Student's t where `freedom` is given. Each of `slope_fields` replaces a field of the
    error-prone terms, with one value per term.
    """
    rows = _wald_rows(problem, estimates, np.diag(covariance), freedom)
    q, p = len(problem.exact_terms), len(problem.noisy_terms)
    for name, values in slope_fields.items():
        for row, value in zip(rows[q : q + p], values, strict=True):
            row[name] = value
    by_term = dict(zip(problem.terms, rows, strict=True))
    sums = np.array([np.isin(problem.terms, each.parts) for each in problem.level_slopes], float).reshape(-1, len(rows))
    by_level = _wald_rows(problem, sums @ estimates, row_dots(sums @ covariance, sums), freedom)
    return CoefficientTable(
        [Coefficient(term=term, **by_term[term]) for term in problem.listed_terms],
        [
            LevelCoefficient(term=each.term, by=each.by, level=each.level, **row)
            for each, row in zip(problem.level_slopes, by_level, strict=True)
        ],
    )


def per_term(problem: Problem, values: Any) -> list[TermValue]:
    return [TermValue(term=term, value=value) for term, value in zip(problem.noisy_terms, values, strict=True)]


def weak(message: str) -> Notice:
    return Notice(code="weak_identification", message=message)


def not_applicable(message: str) -> InputError:
    return InputError("method_not_applicable", message)


def on_all_rows(problem: Problem, rows: Indices, values: Array) -> Array:
    """`values` at `rows`, and NaN at the problem's other rows."""
    out = np.full(problem.n, np.nan)
    out[rows] = values
    return out


def trend_errors(design: Array, covariance: Array) -> Array:
    """The standard error of design @ coefficients, for each row."""
    return np.sqrt(np.maximum(row_dots(design @ covariance, design), 0))
