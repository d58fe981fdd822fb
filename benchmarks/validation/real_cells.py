"""The cells on real maps. In each, the first route is the right way to fit it, and has the targets."""

from benchmarks.validation.real_maps import Cell

PLACES = [("NC", False), ("NY", True)]
_SMALL_EFFECT = {"spatial_variance": 0.1, "residual_variance": 0.02}
_BINARY = _SMALL_EFFECT | {"family": "binomial", "trials": 1, "intercept": -1}
_POISSON = _SMALL_EFFECT | {"family": "poisson", "intercept": 0, "expected": 10}
_AREA = {"area": "id", "covariates": ["z"]}
_KEEP = {"incomplete": "keep"}
_IV = {"methods": ["spatial_iv"]}
_WEIGHTS = {"weights": "population"}
_OBSERVATIONS = {
    "weights": (
        {"population": "size", "row_variance": 0.5},
        {"`weights`": _WEIGHTS, "no `weights`": {}, "`spatial_iv`": _WEIGHTS | _IV},
    ),
    "5 rows per area": ({"rows_per_area": 5, "exact_slope": 0.5}, {"`area`": _AREA, "`spatial_iv`": _AREA | _IV}),
    "20 binary rows per area": (_BINARY | {"rows_per_area": 20, "exact_slope": 0.5}, {"`area`": _AREA}),
    "monitors at a third": ({"monitors": 1 / 3}, {"`keep`": _KEEP}),
    "20% of covariates missing": ({"missing_covariate": 0.2}, {"`keep`": _KEEP}),
    "counts, 20% of each missing": (_POISSON | {"missing_covariate": 0.2, "missing_outcome": 0.2}, {"`keep`": _KEEP}),
}


def all_cells() -> list[Cell]:
    return [Cell("observations", name, *place, *setting) for name, setting in _OBSERVATIONS.items() for place in PLACES]
