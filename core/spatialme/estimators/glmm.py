"""A count model with a spatial effect and a nugget: the joint model with every covariate taken as exact."""

from typing import Any

from spatialme.joint import naive
from spatialme.problem.problem import ALL_FEATURES
from spatialme.regression.method import Method
from spatialme.requests.methods import Glmm


def _as_run(request: dict[str, Any], options: dict[str, Any]) -> str:
    kind = "spatial mixed model" if "covariance" in options else "mixed model with independent effects"
    return f"a {kind}, fitted by expectation propagation with adaptive quadrature, which ignores measurement error"


METHOD = Method(
    options=Glmm,
    title="Naive, with a spatial effect",
    as_run=_as_run,
    description="a spatial mixed model with adaptive quadrature, which ignores measurement error",
    estimate=naive.estimate,
    resolve=lambda problem, options, limits: naive.resolve(problem, options),
    features=ALL_FEATURES,
    gaussian=False,
    counts=True,
)
