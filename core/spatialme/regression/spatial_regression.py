"""The naive spatial regression, which `gls` reports and several corrections start from."""

import numpy as np

from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import RowValues
from spatialme.regression.profile import Fixed, ProfileFit
from spatialme.spatial.structure import Structure


def naive_fit(problem: Problem, structure: Structure, reml: bool, fixed: Fixed) -> ProfileFit:
    return problem.once(
        ("gls", structure, reml, fixed),
        lambda: covariance.fit_response(structure, problem.design, problem.outcome, reml, fixed),
    )


def row_values(problem: Problem, fit: ProfileFit, covariates: Array, coefficients: Array) -> RowValues:
    """Split what the coefficients leave of the outcome into its spatial and independent parts."""
    trend = np.hstack([problem.exact, covariates]) @ coefficients
    residuals = problem.outcome - trend
    effect = residuals - fit.noise_part(residuals, fit.components.nugget)
    return RowValues(covariates, effect, trend + effect)
