"""One module or small package per method, each with its `METHOD`."""

from spatialme.estimators import gam, glm, glmm, gls, joint_ml, moments, ols, semiparametric, spatial_iv, transformation
from spatialme.regression.method import Method

# Whose intervals hold best in the validation studies comes first.
_MODULES = (joint_ml, spatial_iv, transformation, moments, semiparametric, glmm, gls, gam, glm, ols)
METHODS: dict[str, Method] = {module.METHOD.name: module.METHOD for module in _MODULES}
