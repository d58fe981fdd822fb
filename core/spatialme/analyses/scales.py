"""How much each numeric covariate varies, and the step that its effect is reported for."""

import numpy as np

from spatialme.errors import invalid
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.results.fit import TermScale
from spatialme.tables.table import fold

_MOST_DEVIATIONS = 1.5


def _round_step(values: Array) -> float:
    """1 for a yes or no; else the largest of 1 and 5 times a power of ten that is not far above the spread."""
    if np.isin(values, (0, 1)).all():
        return 1.0
    power = int(np.floor(np.log10(most := _MOST_DEVIATIONS * values.std())))
    return max(step for digit in (0.5, 1, 5) if (step := float(f"{digit}e{power}")) <= most)


def _mean_error_variance(problem: Problem, k: int) -> float | None:
    error = problem.errors[k]
    return None if error is None else float(np.mean(error.subset(problem.measured_cells(k)).variances))


def term_scales(problem: Problem, steps: dict[str, float], plain_terms: list[str]) -> list[TermScale]:
    """`plain_terms` are the names of the exact covariates, which a category's or a product's terms do not have."""
    columns: dict[str, tuple[Array, float | None]] = {}
    for k, term in enumerate(problem.noisy_terms):
        error = _mean_error_variance(problem, k)
        columns[term] = problem.measured[problem.measured_cells(k), k], error and error**0.5
    for term, values in zip(problem.exact_terms, problem.exact.T, strict=True):
        if term in plain_terms:
            columns[term] = values[problem.with_outcome], None
    chosen = {fold(name): step for name, step in steps.items()}
    for name in (name for name in steps if fold(name) not in map(fold, columns)):
        message = f"`steps` names '{name}', which is no numeric covariate. Name one of those, or remove it."
        raise invalid("unknown_term", message, "/steps")
    return [
        TermScale(term=term, step=chosen.get(fold(term)) or _round_step(values), sd=values.std(ddof=1), error_sd=error)
        for term, (values, error) in columns.items()
    ]


def reliability(problem: Problem, k: int) -> float | None:
    """The share of a measured covariate's variance that is not error."""
    if (error := _mean_error_variance(problem, k)) is None or k in problem.berkson:
        return None
    return 1 - error / float(np.nanvar(problem.measured[:, k], ddof=1))
