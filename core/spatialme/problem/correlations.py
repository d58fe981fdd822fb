"""The request's `error_correlations`: whose errors go together within a row, and how closely."""

import numpy as np

from spatialme.errors import invalid
from spatialme.numerics import Array
from spatialme.problem.areas import Areas
from spatialme.problem.columns import Columns, refuse_rows
from spatialme.problem.known_errors import ErrorCorrelation
from spatialme.requests.fit import FitSpec

# Correlations are published to two or three decimals, so a valid matrix may seem to fall short by this much.
_ROUNDING = 0.01


def read_correlations(columns: Columns, areas: Areas, spec: FitSpec) -> list[ErrorCorrelation]:
    """Return each correlation for all the table's rows, with NaN where its column is empty."""
    correlations: list[ErrorCorrelation] = []
    for index, (first_name, second_name, given) in enumerate(spec.error_correlations):
        pointer = f"/error_correlations/{index}"
        pair = {_position(columns, spec, name, pointer) for name in (first_name, second_name)}
        if len(pair) == 1 or any(pair == {each.first, each.second} for each in correlations):
            message = "A correlation needs two different columns, listed once. Remove this one."
            raise invalid("invalid_correlation", message, pointer)
        covariates = sorted(k for k in pair if k is not None)
        second = None if None in pair else covariates[1]
        values = _values(columns, given, pointer)
        if isinstance(given, str) and second is not None:
            values = areas.shared(values, given, pointer)
        correlations.append(ErrorCorrelation(covariates[0], second, values))
    if len(correlations) > 1:
        _check_possible(correlations, len(spec.error_prone))
    return correlations


def _position(columns: Columns, spec: FitSpec, name: str, pointer: str) -> int | None:
    """Return the number of the error-prone covariate that has this name, or None for the outcome."""
    find = columns.table.find
    found = find(name, pointer)
    for k, item in enumerate(spec.error_prone):
        if find(item.column) == found and item.kind == "classical":
            return k
    if not isinstance(spec.outcome, str) or find(spec.outcome) != found:
        message = (
            f"`error_correlations` names '{name}', which is neither the outcome nor a reading in `error_prone`. Name "
            "one of those; a covariate of `kind: berkson` takes no correlation."
        )
        raise invalid("invalid_correlation", message, pointer)
    if spec.outcome_se is None:
        message = f"A correlation with the error of '{name}' needs that error's size. Give `outcome_se`, or remove it."
        raise invalid("invalid_correlation", message, pointer)
    return None


def _values(columns: Columns, given: float | str, pointer: str) -> Array:
    if not isinstance(given, str):
        return np.full(columns.table.rows, given)
    values = columns.numbers(given, pointer)
    remedy = "Give correlations, not covariances or percentages."
    refuse_rows(np.abs(values) > 1, "invalid_correlation", f"Column '{given}' is outside -1 to 1", remedy, pointer)
    return values


def _check_possible(correlations: list[ErrorCorrelation], covariates: int) -> None:
    distinct = np.unique(np.column_stack([each.values for each in correlations]), axis=0)
    distinct = distinct[~np.isnan(distinct).any(axis=1)]
    matrices = np.tile(np.eye(covariates + 1), (len(distinct), 1, 1))
    for each, values in zip(correlations, distinct.T, strict=True):
        matrices[:, covariates if each.second is None else each.second, each.first] = values
    if (np.linalg.eigvalsh(matrices, "L") < -_ROUNDING).any():
        message = "No errors can have all these correlations at once. A pair that is left out counts as 0, so add it."
        raise invalid("invalid_correlation", message, "/error_correlations")
