"""The joint model with every covariate taken as exact: a mixed model."""

from spatialme.joint import maximum, summary
from spatialme.joint.model import Choices, JointModel
from spatialme.joint.observations import Observations
from spatialme.joint.starts import starts
from spatialme.problem.problem import Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate
from spatialme.regression.profile import Fixed
from spatialme.regression.structures import JOINT
from spatialme.regression.study_size import check_study_size
from spatialme.requests.methods import OutcomeCovariance


def resolve(problem: Problem, options: covariance.C) -> covariance.C:
    covariance.check_size(problem, options.name, problem.complete)
    covariance.check_bootstrap(problem, options)
    # Without a map, areas and groups still have effects of their own.
    options = covariance.resolve(problem, options, JOINT, needs_map=not (problem.places.grouped or problem.study_cells))
    check_study_size(problem, options.name, 1, options.covariance not in (None, "car"))
    return options


def estimate(problem: Problem, options: OutcomeCovariance) -> Estimate:
    structure = covariance.structure_of(problem, options, JOINT)
    data = Observations(problem, problem.design, problem.measured[:, :0], [])
    fixed = covariance.fixed_by(options, structure), Fixed()
    model = JointModel.of(data, structure, Choices(fixed))
    found = maximum.direct(model, starts(model, data.measured))
    return summary.estimate(found)
