"""Method II of Huque, Bondell & Ryan (2014): `gls` of Y on T = E[X | W]."""

import numpy as np

from spatialme.estimators import covariance, gls, two_step
from spatialme.estimators.base import Estimate
from spatialme.estimators.ols import least_squares
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Transformation


def estimate(problem: Problem, options: Transformation) -> Estimate:
    structure = covariance.structure_of(problem, options)
    reml, fixed = options.likelihood == "reml", covariance.fixed_by(options, structure)

    def correct(problem: Problem, model: two_step.CovariateModel) -> two_step.Correction:
        transformed = model.prediction[:, None]
        kept, whole = least_squares(problem.exact, np.hstack([transformed, problem.noisy]))[2].var(axis=0)
        two_step.require_reliability(problem, np.sqrt(kept / whole))
        fit = covariance.fit_response(structure, np.hstack([problem.exact, transformed]), problem.outcome, reml, fixed)
        return two_step.Correction(
            fit.coefficients(),
            fit.covariance,
            fit,
            np.sqrt(kept / whole),
            covariance.parameters_of(fit),
            lambda: gls.row_values(problem, fit, transformed, fit.coefficients()),
        )

    return two_step.estimate(problem, options, correct)
