"""A linear model plus a thin plate regression spline of location (Wood 2003), smoothed by GCV."""

import numpy as np

from spatialme.errors import InputError
from spatialme.estimators.base import Estimate, RowValues, coefficient_table
from spatialme.limits import Limits
from spatialme.numerics import standardise
from spatialme.problem.assembly import first_collinear
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Gam
from spatialme.results.fit import Diagnostics, Parameter
from spatialme.spatial.smoother import Smoother
from spatialme.spatial.splines import Frame, Spline, compress

_DEFAULT_RANK = 30
_FEWEST_KNOTS = 8
# The kernel's leading eigenvectors depend on the units, most of all for a map about 1 across, where some
# eigenvalues pass through zero. A fixed size well clear of that makes the fit independent of the units.
_RADIUS = 0.1


def largest_basis(problem: Problem, name: str) -> int:
    """Check that a spline of location can be fitted, and return the most knots it can have."""
    points = problem.places.located
    room = problem.n - len(problem.exact_terms) - len(problem.noisy_terms) - 1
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
        term = (problem.exact_terms + problem.noisy_terms)[position - 1]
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


def resolve(problem: Problem, options: Gam, limits: Limits) -> Gam:
    most = largest_basis(problem, options.name)
    rank = options.rank or min(_DEFAULT_RANK, most)
    check_count("rank", rank, most, limits)
    return options.model_copy(update={"rank": rank})


def estimate(problem: Problem, options: Gam) -> Estimate:
    frame = Frame.of(problem.places.located, _RADIUS)
    if not options.rescale:
        frame = Frame(frame.centre, 1.0)
    points = frame(problem.places.located)
    spline = Spline.low_rank(frame(problem.places.distinct), options.rank or _DEFAULT_RANK)
    design, restore = standardise(problem.design)
    mean, k = problem.outcome.mean(), design.shape[1]
    (basis,), columns = compress(points, [spline], np.column_stack([design, points, problem.outcome - mean]))
    smoother, y = Smoother(columns[:, :-1], basis, problem.n), columns[:, -1]

    gcv = smoother.gcv(y)
    penalty = smoother.best_penalty(gcv)
    shrinkage = smoother.shrinkage(penalty)
    edf = float(smoother.edf(shrinkage))
    variance = float(np.sum((y - smoother.apply(y, shrinkage)) ** 2)) / (problem.n - edf)
    fixed = smoother.fixed_coefficients(y, shrinkage)
    fixed[0] += mean
    covariance = variance * restore @ smoother.fixed_covariance(shrinkage)[:k, :k] @ restore.T

    def rows() -> RowValues:
        wiggle = smoother.basis_coefficients(y, shrinkage)
        effect = points @ fixed[k:] + spline.evaluate(points, wiggle) - smoother.basis_mean @ wiggle
        return RowValues(problem.noisy, effect, design @ fixed[:k] + effect)

    return Estimate(
        coefficients=coefficient_table(problem, restore @ fixed[:k], covariance, problem.n - edf),
        parameters=[
            Parameter(name="residual_variance", estimate=variance),
            Parameter(name="outcome_penalty", estimate=penalty),
        ],
        diagnostics=Diagnostics(outcome_edf=edf, outcome_gcv=float(gcv(shrinkage))),
        rows=rows,
    )
