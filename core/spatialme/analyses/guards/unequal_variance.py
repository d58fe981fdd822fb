"""Small areas have noisier outcomes and noisier covariates. Taken as equally precise, they bias the correction."""

import numpy as np
from scipy.special import ndtri

from spatialme.numerics import Array, ranks
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

# One-sided, for each sign of size. It is strict because the residuals are only roughly independent.
_LEVEL = 0.005
_FEWEST_ROWS = 20


def signs_of_noise(problem: Problem) -> dict[str, Array]:
    """Values that are high where an outcome is likely to be noisy, by how the warning words them."""
    if problem.kind.is_count or problem.precisions is not None:
        return {}
    signs = {} if problem.ratio_expected is None else {"the expected count is small": -problem.ratio_expected}
    for term, error in zip(problem.noisy_terms, problem.errors, strict=True):
        if error is not None and error.pattern is not None:
            signs[f"the error of '{term}' is large"] = problem.cells.by_row(error.pattern)
    return signs


def _trend(squares: Array, sign: Array) -> float:
    """A studentised score statistic (Koenker 1981), on the sign's ranks so that no one row decides it."""
    usable = ~np.isnan(squares + sign)
    if usable.sum() < _FEWEST_ROWS or np.ptp(sign[usable]) == 0:
        return 0.0
    return float(np.sqrt(usable.sum()) * np.corrcoef(squares[usable], ranks(sign[usable]))[0, 1])


def check(problem: Problem, standardised: Array | None) -> list[Notice]:
    """`standardised` are the residuals of the fit that allows for most."""
    if standardised is None:
        return []
    for where, sign in signs_of_noise(problem).items():
        if _trend(standardised**2, sign) > ndtri(1 - _LEVEL):
            return [Notice.of("unequal_variance", None if problem.ratio_expected is None else "ratio", where=where)]
    return []
