"""How large a spline of location the data can carry."""

import numpy as np

from spatialme.errors import InputError
from spatialme.limits import Limits
from spatialme.numerics import first_collinear
from spatialme.problem.problem import Problem

_FEWEST_KNOTS = 8


def largest_basis(problem: Problem, name: str) -> int:
    """Check that a spline of location can be fitted, and return the most knots it can have."""
    points = problem.places.located
    room = problem.n - len(problem.terms) - 1
    if room < _FEWEST_KNOTS:
        raise InputError(
            "too_few_rows",
            f"Too few rows: `{name}` needs at least {problem.n - room + _FEWEST_KNOTS}, and there are {problem.n}. "
            "Add rows, or use `ols`.",
        )
    if len(problem.places.distinct) < _FEWEST_KNOTS:
        raise InputError(
            "too_few_locations",
            f"Too few locations: `{name}` needs at least {_FEWEST_KNOTS} distinct ones, and there are "
            f"{len(problem.places.distinct)}. Check the location columns, or use `ols`.",
        )
    position = problem.once("collinear", lambda: first_collinear(np.hstack([points, problem.design[:, 1:]])))
    if position in (0, 1):
        raise InputError(
            "collinear_locations",
            f"The locations are collinear, and `{name}` needs them spread over a plane. Check the location "
            "columns, or use `gls` and `spatial_iv`.",
        )
    if position is not None:
        term = problem.terms[position - 1]
        raise InputError(
            "collinear_columns",
            f"Column '{term}' is collinear with the coordinates, which `{name}` already includes. Remove it.",
        )
    return min(len(problem.places.distinct), room)


def check_count(option: str, count: int, most: int, limits: Limits) -> None:
    limits.check("knots", count, limits.max_knots)
    if count > most:
        raise InputError(
            "too_few_locations",
            f"Too few distinct locations for `{option}` of {count}. Ask for at most {most}, or leave it out.",
        )
