"""One module or small package for each method that `requests.methods` registers, with its `METHOD`."""

from importlib import import_module

from spatialme.regression.method import Method
from spatialme.requests.methods import REGISTERED

# By how well their intervals hold in the validation studies. Any other method follows these.
_BEST_FIRST = (
    "joint_ml",
    "corrected_score",
    "spatial_iv",
    "transformation",
    "moments",
    "semiparametric",
    "glmm",
    "gls",
    "gam",
    "glm",
    "ols",
)
METHODS: dict[str, Method] = {
    name: import_module(f"{__name__}.{name}").METHOD for name in dict.fromkeys([*_BEST_FIRST, *REGISTERED])
}
