"""A count model with a spatial effect and a nugget: the joint model with every covariate taken as exact."""

from spatialme.estimators import covariance, joint_fit
from spatialme.estimators.base import Estimate
from spatialme.likelihood.joint_model import JointModel
from spatialme.likelihood.profile import Fixed
from spatialme.problem.problem import Problem
from spatialme.requests.methods import Glmm


def estimate(problem: Problem, options: Glmm) -> Estimate:
    structure = covariance.structure_of(problem, options)
    fixed = covariance.fixed_by(options, structure), Fixed()
    return joint_fit.estimate(
        problem, JointModel(problem, structure, problem.design, problem.noisy[:, :0], [], fixed, True)
    )
