"""A count model with a spatial effect and a nugget: the joint model with every covariate taken as exact."""

from typing import Any

from spatialme.joint import maximum, summary
from spatialme.joint.model import Choices, JointModel
from spatialme.joint.observations import Observations
from spatialme.joint.starts import starts
from spatialme.limits import Limits
from spatialme.problem.problem import ALL_FEATURES, Problem
from spatialme.regression import covariance
from spatialme.regression.estimate import Estimate
from spatialme.regression.method import Method
from spatialme.regression.profile import Fixed
from spatialme.regression.structures import JOINT
from spatialme.requests.methods import Glmm


def resolve(problem: Problem, options: Glmm, limits: Limits) -> Glmm:
    covariance.check_size(problem, options.name, problem.complete)
    # Without a map, areas still have effects of their own.
    return covariance.resolve(problem, options, JOINT, needs_map=not problem.places.grouped)


def estimate(problem: Problem, options: Glmm) -> Estimate:
    structure = covariance.structure_of(problem, options, JOINT)
    data = Observations(problem, problem.design, problem.measured[:, :0], [])
    fixed = covariance.fixed_by(options, structure), Fixed()
    model = JointModel.of(data, structure, Choices(fixed))
    return summary.estimate(maximum.direct(model, starts(model, data.measured)))


def _as_run(request: dict[str, Any], options: dict[str, Any]) -> str:
    kind = "spatial mixed model" if "covariance" in options else "mixed model with independent effects"
    return f"a {kind}, fitted by expectation propagation with adaptive quadrature, which ignores measurement error"


METHOD = Method(
    options=Glmm,
    title="Naive, with a spatial effect",
    as_run=_as_run,
    description="a spatial mixed model with adaptive quadrature, which ignores measurement error",
    estimate=estimate,
    resolve=resolve,
    features=ALL_FEATURES,
    gaussian=False,
    counts=True,
)
