"""The spatial instrument estimator: neighbours' values of W share X's signal and none of this place's error."""

from spatialme.estimators.spatial_iv.areas import resolve
from spatialme.estimators.spatial_iv.summary import estimate
from spatialme.regression.method import Method
from spatialme.requests.methods import SpatialIv

METHOD = Method(
    options=SpatialIv,
    title="Corrected with neighbours' values",
    description="an estimator that uses neighbours' values of the covariate as its instrument, with intervals by "
    "test inversion; it is spatialme's own and has not been peer-reviewed",
    estimate=estimate,
    resolve=resolve,
    features=("area", "weights", "outcome_se", "incomplete"),
    error_features=["error_correlations"],
    corrected=True,
    counts=True,
)
