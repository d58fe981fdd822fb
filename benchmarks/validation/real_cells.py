"""The cells on real maps. In each, the first route is the right way to fit it, and has the targets."""

from benchmarks.validation.real_maps import Cell

NC_POINTS, NY_POINTS, NY_GRAPH = ("NC", False), ("NY", False), ("NY", True)
_SMALL_EFFECT = {"spatial_variance": 0.1, "residual_variance": 0.02}
_BINARY = _SMALL_EFFECT | {"family": "binomial", "trials": 1, "intercept": -1}
_POISSON = _SMALL_EFFECT | {"family": "poisson", "intercept": 0, "expected": 10}
# Only a nugget tells a slope from confounding, and the real columns have little.
_ROUGH = {"covariate_residual_variance": 0.5}
_DRAWN = _ROUGH | {"covariate": None}
_PRODUCT = {"interaction": 0.5, "exact_slope": 0.5}
_BY_HAND = {"covariates": ["z", "wz"]}
_CONFOUNDED = {"methods": [{"name": "joint_ml", "confounding": True}]}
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


def fault_cells() -> list[Cell]:
    """The second route is what the data got without the field."""
    study, small = "cures", {"low": 0, "high": 9}
    product = {"`interactions`": {"interactions": [["w", "z"]]}, "a column `wz`": _BY_HAND}
    counts = _POISSON | {"slope": 0.4, "expected": 11, "suppressed": small}
    withheld = {"`suppressed`": {"suppressed": small}, "rows dropped": {"outcome": "shown"}}
    berkson = {"error_prone": [{"column": "w", "se": "w_se", "kind": "berkson"}]}
    predicted = {"`kind: berkson`": berkson, "`se` alone": {}}
    confounded = {"`confounding`": _CONFOUNDED, "no `confounding`": {}}
    both = (NC_POINTS, NY_GRAPH)
    return [
        *(Cell(study, "interaction", *place, _PRODUCT, product, term="w:z", truth=0.5) for place in both),
        *(Cell(study, "suppressed counts", *place, counts, withheld, truth=0.4) for place in both),
        Cell(study, "kriged from a third", *NC_POINTS, {"kriged_from": 1 / 3}, predicted),
        Cell(study, "independent Berkson error", *NY_GRAPH, {"error_kind": "berkson"}, predicted),
        Cell(study, "confounding", *NY_POINTS, _ROUGH | {"confounding": 0.7}, confounded),
        Cell(study, "confounding, drawn covariate", *NY_GRAPH, _DRAWN | {"confounding": 0.7}, confounded),
    ]


def guard_cells() -> dict[str, list[tuple[bool, Cell]]]:
    """For each guard, its cells and whether each has the fault."""
    quick, places = {"methods": ["ols"]}, (NC_POINTS, NY_POINTS, NY_GRAPH)

    def cells(faulty, name, design, fields, where=places):
        return [(faulty, Cell("guards", name, *place, design, {"": fields})) for place in where]

    confounded = [cell for cell in fault_cells() if "confounding" in cell.design]
    return {
        "built_from_error_prone": [
            *cells(True, "a product", _PRODUCT, quick | _BY_HAND, [NY_GRAPH]),
            *cells(True, "a square", {}, quick | {"covariates": ["w_squared"]}, [NC_POINTS]),
            *cells(
                False,
                "the true covariate beside it",
                _PRODUCT,
                quick | {"covariates": ["z", "w_true"]},
                [NC_POINTS, NY_GRAPH],
            ),
        ],
        "error_exceeds_roughness": [
            *cells(True, "kriged from a third", {"kriged_from": 1 / 3}, quick),
            *cells(False, "classical error", {}, quick),
            *cells(False, "large, unequal classical errors", {"error_variance": 2, "population": "size"}, quick),
        ],
        "spatial_confounding": [
            *((True, cell) for cell in confounded),
            *cells(False, "no confounding", {}, _CONFOUNDED, [NC_POINTS, NY_GRAPH]),
            *cells(False, "no confounding, with a nugget", _ROUGH, _CONFOUNDED, [NC_POINTS, NY_GRAPH]),
        ],
    }


def all_cells() -> list[Cell]:
    guards = [cell for cells in guard_cells().values() for _, cell in cells if cell.study == "guards"]
    return observation_cells() + fault_cells() + guards
