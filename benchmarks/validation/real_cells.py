"""The cells on real maps. In each, the first route is the right way to fit it, and has the targets."""

from benchmarks.validation.real_maps import Cell

NC_POINTS, NY_POINTS, NY_GRAPH = ("NC", False), ("NY", False), ("NY", True)
_SMALL_EFFECT = {"spatial_variance": 0.1, "residual_variance": 0.02}
_BINARY = _SMALL_EFFECT | {"family": "binomial", "trials": 1, "intercept": -1}
_POISSON = _SMALL_EFFECT | {"family": "poisson", "intercept": 0, "expected": 10}
_AREA = {"area": "id", "covariates": ["z"]}
_KEEP = {"`keep`": {"incomplete": "keep"}}
_WEIGHTS = {"weights": "population"}


def _on_both(study, name, design, routes, instrument=None):
    """`instrument` adds a route with those fields for `spatial_iv`, on the smaller map."""
    more = {} if instrument is None else {"`spatial_iv`": instrument | {"methods": ["spatial_iv"]}}
    return [Cell(study, name, *NC_POINTS, design, routes | more), Cell(study, name, *NY_GRAPH, design, routes)]


def observation_cells() -> list[Cell]:
    study, people = "observations", {"exact_slope": 0.5}
    unequal, gaps = {"population": "size", "row_variance": 0.5}, {"missing_covariate": 0.2, "missing_outcome": 0.2}
    return [
        *_on_both(study, "weights", unequal, {"`weights`": _WEIGHTS, "no `weights`": {}}, _WEIGHTS),
        *_on_both(study, "5 rows per area", people | {"rows_per_area": 5}, {"`area`": _AREA}, _AREA),
        *_on_both(study, "20 binary rows per area", _BINARY | people | {"rows_per_area": 20}, {"`area`": _AREA}),
        *(Cell(study, "monitors at a third", *place, {"monitors": 1 / 3}, _KEEP) for place in (NC_POINTS, NY_POINTS)),
        *_on_both(study, "20% of covariates missing", {"missing_covariate": 0.2}, _KEEP),
        *_on_both(study, "counts, 20% of each missing", _POISSON | gaps, _KEEP),
    ]


def all_cells() -> list[Cell]:
    return observation_cells()
