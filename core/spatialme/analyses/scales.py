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


def term_scales(problem: Problem, steps: dict[str, float], plain_terms: list[str]) -> list[TermScale]:
    """`plain_terms` are the names of the exact covariates, which a category's or a product's terms do not have."""
    columns: dict[str, tuple[Array, float | None]] = {}
    for k, (term, error) in enumerate(zip(problem.noisy_terms, problem.errors, strict=True)):
        seen = problem.measured_places(k)
        error_sd = None if error is None else float(np.sqrt(np.mean(error.subset(seen).variances)))
        columns[term] = problem.measured[seen, k], error_sd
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
    seen, error = problem.measured_places(k), problem.errors[k]
    if error is None or k in problem.berkson:
        return None
    return 1 - float(np.mean(error.subset(seen).variances) / problem.measured[seen, k].var(ddof=1))
