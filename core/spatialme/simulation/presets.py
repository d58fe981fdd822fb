"""The papers' simulation tables and side studies, as designs and methods."""

from dataclasses import dataclass
from itertools import product

from spatialme.requests.design import Model
from spatialme.requests.methods import Gam, Gls, JointMl, Moments, Ols, Options, Semiparametric, Transformation
from spatialme.requests.simulation import Huque2014, Huque2016, Jsm2014, Li2009


@dataclass(frozen=True)
class Study:
    designs: list[Model]
    methods: list[Options]


_RANGES_2016 = (0.1, 0.3, 0.5)
_RANGE_PAIRS = list(product((1.0, 5.0, 10.0), repeat=2))
_DIAGONAL = (1.0, 5.0, 10.0)
# The papers' "LME" and "GAM" are nlme's and mgcv's defaults: REML, and coordinates as they are.
_SPLINE_METHODS: list[Options] = [Ols(), Gls(likelihood="reml"), Gam(rescale=False), Semiparametric()]
_LI_METHODS: list[Options] = [Gls(given=["correlation"]), JointMl(given=["error_variance", "correlation"])]


def _corrections(suffix: str = "", **options: object) -> list[Options]:
    return [
        method.model_validate({"label": f"{name}{told}{suffix}", "given": given, **options})
        for told, given in (("", []), ("_true_error", ["error_variance"]))
        for name, method in (("moments", Moments), ("transformation", Transformation))
    ]


PRESETS = {
    "huque2016-table1": Study(
        [Huque2016(error_variance=error, range=reach) for error, reach in product((0.0, 0.25, 0.5), _RANGES_2016)],
        _SPLINE_METHODS,
    ),
    "huque2016-table2": Study(
        [Huque2016(n=n, range=reach) for n, reach in product((250, 100), _RANGES_2016)], _SPLINE_METHODS
    ),
    "huque2016-knots": Study(
        [Huque2016(error_variance=0.25, range=reach) for reach in _RANGES_2016],
        [Semiparametric(label=f"knots_{q}", outcome_knots=125, covariate_knots=q) for q in (130, 140, 150, 170)],
    ),
    "jsm2014-table1": Study([Jsm2014(covariate_range=a, range=b) for a, b in _RANGE_PAIRS], _SPLINE_METHODS[1:]),
    "jsm2014-table2": Study(
        [Jsm2014(n=n, covariate_range=a, range=b) for n in (250, 100) for a, b in _RANGE_PAIRS], [Semiparametric()]
    ),
    "huque2014-table1": Study(
        [Huque2014(covariate_range=a, range=b) for a, b in _RANGE_PAIRS],
        [
            Ols(label="ols_true_covariate", given=["covariate"]),
            Ols(),
            Gls(),
            *_corrections(),
            Transformation(label="transformation_true_covariance", given=["covariance"]),
        ],
    ),
    "huque2014-misspecified": Study(
        [Huque2014(covariate_range=a, range=a) for a in _DIAGONAL], _corrections("_gaussian", covariance="gaussian")
    ),
    "huque2014-nonuniform": Study(
        [Huque2014(covariate_range=a, range=a, layout="cubic") for a in _DIAGONAL], _corrections()
    ),
    "huque2014-small": Study([Huque2014(n=50, covariate_range=a, range=a) for a in _DIAGONAL], _corrections()),
    "li2009-table1": Study([Li2009(n=n) for n in (49, 100, 400)], _LI_METHODS),
    "li2009-table2": Study([Li2009(n=n, covariance="gaussian") for n in (49, 100, 400)], _LI_METHODS),
    "li2009-table3": Study([Li2009(n=n, covariance="exponential") for n in (49, 100, 400)], _LI_METHODS),
}
