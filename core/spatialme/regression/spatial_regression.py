"""The naive spatial regression, which `gls` reports and several corrections start from."""

from dataclasses import replace

import numpy as np

from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import RowValues, on_all_rows, trend_errors
from spatialme.regression.profile import Fixed, Profile, ProfileFit
from spatialme.regression.sample import Sample
from spatialme.regression.stack import Stack
from spatialme.spatial.structure import Structure


def fit_columns(
    sample: Sample, design: Array, responses: Array, contrast: Array, reml: bool, fixed: Fixed
) -> ProfileFit:
    """Regress `responses` @ `contrast` on `design`, both given for all the problem's rows."""
    if sample.known_row_variance is not None:
        fixed = replace(fixed, row_variance=sample.known_row_variance)
    stack = Stack(design[sample.rows], responses[sample.rows], sample.noise)
    return Profile(sample.structure, stack, reml, fixed).fit(contrast)


def naive_fit(problem: Problem, structure: Structure, reml: bool, fixed: Fixed) -> ProfileFit:
    sample = Sample.of(problem, structure)
    return problem.once(
        ("gls", structure, reml, fixed),
        lambda: fit_columns(sample, problem.design, problem.outcome[:, None], np.ones(1), reml, fixed),
    )


def row_values(
    problem: Problem,
    structure: Structure,
    fit: ProfileFit,
    covariates: Array,
    coefficients: Array,
    covariance: Array | None = None,
) -> RowValues:
    """Split what the coefficients leave of the outcome into its place's effect and the row's own noise.

    With the coefficients' `covariance`, the fitted values get the standard errors of universal kriging.
    """
    sample, design = Sample.of(problem, structure), problem.design_with(covariates)
    trend = design @ coefficients
    residuals = (problem.outcome - trend)[sample.rows]
    means = sample.means(np.column_stack([residuals, design[sample.rows]]))
    effects, variances = map(problem.places.by_row, sample.effects(fit, means, with_nugget=sample.noise is not None))
    errors = None
    if covariance is not None:
        errors = np.hypot(np.sqrt(variances), trend_errors(design - effects[:, 1:], covariance))

    return RowValues(covariates, effects[:, 0], trend + effects[:, 0], fitted_se=errors)


def standardised(problem: Problem, structure: Structure, fit: ProfileFit, coefficients: Array) -> Array:
    sample = Sample.of(problem, structure)
    residuals = (problem.outcome - problem.design @ coefficients)[sample.rows]
    return on_all_rows(problem, sample.rows, sample.standardised(fit, residuals))
