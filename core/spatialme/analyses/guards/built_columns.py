"""A column made by hand from an error-prone one carries its error. Taken as exact, it can reverse a slope."""

from collections.abc import Iterator

import numpy as np

from spatialme.numerics import Array, fixed_sample
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

_SAMPLE = 500
_FEWEST_ROWS = 20
# What a recipe may leave, of what its plain ingredients leave. It allows for rounding in the file.
_LEFT_OVER = 0.05
# A column with fewer values is a code or an indicator, which a few terms can fit by chance.
_FEWEST_VALUES = 10
_ROWS_PER_TERM = 3
_SMALLEST_GROUP = 0.05


def _typical_residual(column: Array, *terms: Array) -> float:
    """An upper quantile, since outliers that two columns share would flatter a mean square."""
    basis = np.column_stack([np.ones(len(column)), *((term - term.mean()) / (term.std() or 1) for term in terms)])
    return float(np.quantile(np.abs(column - basis @ np.linalg.lstsq(basis, column)[0]), 0.9))


def _reproduces(column: Array, plain: list[Array], made: list[Array]) -> bool:
    return _typical_residual(column, *plain, *made) < _LEFT_OVER * _typical_residual(column, *plain)


def _curves(w: Array) -> Iterator[list[Array]]:
    yield [(w - w.mean()) ** 2, (w - w.mean()) ** 3]
    if w.min() >= 0:
        yield [np.sqrt(w), np.log1p(w)]
    if w.min() > 0:
        yield [np.log(w), 1 / w]


def _recipe(column: Array, w: Array, others: dict[str, list[Array]]) -> str | None:
    """How `column` was made from `w`, if it was. Either may have been centred or scaled first."""
    if any(_reproduces(column, [w], made) for made in _curves(w)):
        return "a power or logarithm of"
    for name, block in others.items():
        if _ROWS_PER_TERM * 2 * len(block) < len(w) and _reproduces(
            column, [w, *block], [(w - w.mean()) * (other - other.mean()) for other in block]
        ):
            return f"the product of '{name}' and"
    nonzero = column != 0
    in_one_group = (
        np.mean(~nonzero) > _SMALLEST_GROUP
        and _typical_residual(column[nonzero], w[nonzero]) < _LEFT_OVER * column[nonzero].std()
    )
    return "the product of an indicator and" if in_one_group else None


def check(problem: Problem) -> list[Notice]:
    rows = problem.complete[fixed_sample(len(problem.complete), _SAMPLE)]
    if len(rows) < _FEWEST_ROWS:
        return []
    names = problem.exact_terms[1:] + problem.noisy_terms
    columns = dict(zip(names, np.hstack([problem.exact[rows, 1:], problem.noisy[rows]]).T, strict=True))
    notices = []
    for name, column in columns.items():
        # An error-prone column is compared with the others only: their errors are taken to be independent.
        for term in problem.noisy_terms if len(np.unique(column)) >= _FEWEST_VALUES else []:
            others: dict[str, list[Array]] = {}
            for other in (other for other in columns if other not in (name, term)):
                # A category's indicators are tried together.
                others.setdefault(other.rpartition("[")[0] or other, []).append(columns[other])
            if name != term and (recipe := _recipe(column, columns[term], others)):
                case = "product" if "product" in recipe else None
                notices.append(Notice.of("built_from_error_prone", case, name=name, recipe=recipe, term=term))
                break
    return notices
