"""A count model with a spatial effect and a nugget: the joint model with every covariate taken as exact."""

from spatialme.joint import summary
from spatialme.joint.model import JointModel
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate
from spatialme.regression.method import Method
from spatialme.regression.profile import Fixed
from spatialme.requests.methods import Glmm


def estimate(problem: Problem, options: Glmm) -> Estimate:
    structure = covariance.structure_of(problem, options)
    fixed = covariance.fixed_by(options, structure), Fixed()
    return summary.estimate(
        problem, JointModel(problem, structure, problem.design, problem.noisy[:, :0], [], fixed, True)
    )


METHOD = Method(
    options=Glmm,
    description="a spatial mixed model by Laplace approximation, which ignores measurement error",
    estimate=estimate,
    resolve=covariance.resolve,
    gaussian=False,
    counts=True,
)
