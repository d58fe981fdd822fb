"""The cells in which intervals are judged."""

from dataclasses import replace
from itertools import product

from benchmarks.validation import real_cells
from benchmarks.validation.intervals import REPLICATES
from benchmarks.validation.real_maps import Cell

_UNKNOWN = {"error_prone": ["w"]}
_PLACES = [("NC", False), ("NY", True), ("Georgia", False), ("Scotland", True)]
_POISSON = {"family": "poisson", "intercept": 0, "slope": 0.4, "spatial_variance": 0.04, "residual_variance": 0.01}


def _cell(name, place, design, fields, truth):
    return Cell("intervals", name, *place, design, {"": fields}, REPLICATES, truth=truth)


def real_map_cells() -> list[Cell]:
    cells = []
    for place, counts, known, equal in product(_PLACES, (False, True), (True, False), (True, False)):
        design = (_POISSON | {"expected": 12} if counts else {}) | (
            {} if equal else {"population": "size", "row_variance": 0.5}
        )
        fields = ({} if known else _UNKNOWN) | ({} if equal or counts else {"weights": "population"})
        name = f"{'Poisson' if counts else 'Gaussian'}, error {'known' if known else 'unknown'}"
        name += ", noise equal" if equal else ", noise by population"
        cells.append(_cell(name, place, design, fields, design.get("slope", 1)))
    binomial = _POISSON | {"family": "binomial", "intercept": -2, "trials": 100, "population": "size"}
    return cells + [
        _cell("binomial, error unknown, noise by population", place, binomial, _UNKNOWN, 0.4) for place in _PLACES[:2]
    ]


def _paper(design, known, fields=None):
    settings = [f"{key} {value}" for key, value in design.items() if key != "name"]
    on_graph = design["name"] == "li2009" and "covariance" not in design
    name = ", ".join([*settings, f"error {'known' if known else 'unknown'}"])
    return _cell(
        name, (None, on_graph), design, fields or ({} if known else _UNKNOWN), 0.5 if design["name"] == "li2009" else 2
    )


def _diagonal(name):
    return [{"name": name, "covariate_range": reach, "range": reach} for reach in (1, 5, 10)]


WEAKEST = _paper(_diagonal("huque2014")[0], False)
PATTERNLESS = _paper({"name": "huque2014", "covariate_spatial_variance": 0, "covariate_residual_variance": 1}, False)


def paper_cells() -> list[Cell]:
    small = [
        *_diagonal("huque2014"),
        {"name": "huque2016", "n": 100},
        {"name": "li2009", "n": 100},
        {"name": "unequal_error"},
    ]
    large = [{"name": "huque2016", "n": 250}, {"name": "huque2016"}, _diagonal("jsm2014")[1], {"name": "li2009"}]
    two = {"name": "huque2014", "n": 200, "covariate_range": 15, "error_prone_count": 2, "error_correlation": 0.5}
    return [
        *(_paper(design, known) for design in small for known in (True, False)),
        *(_paper(design, False) for design in large),
        _paper({"name": "li2009"}, True),
        _paper(two, False, {"error_prone": ["w", "w2"]}),
        PATTERNLESS,
    ]


def _in_full(cells):
    return [replace(cell, replicates=REPLICATES) for cell in cells]


def observation_cells() -> list[Cell]:
    """Those of the table of estimates, on the same replicates; and rows per area with the error unknown."""
    cells = real_cells.observation_cells()
    grouped = next(cell for cell in cells if "rows_per_area" in cell.design)
    routes = {"": next(iter(grouped.routes.values())) | _UNKNOWN}
    return _in_full([*cells, replace(grouped, name=f"{grouped.name}, error unknown", routes=routes)])


def fault_cells() -> list[Cell]:
    return _in_full(real_cells.fault_cells())


def method_cells() -> list[Cell]:
    """The papers' methods, which are never the recommended fit."""

    def cell(method, design, known):
        plain = _paper(design, known)
        routes = {"": plain.routes[""] | {"methods": [method]}}
        return replace(plain, study="methods", name=f"`{method}`, {plain.name}", routes=routes)

    return [
        *(cell("semiparametric", {"name": "huque2016", "n": n}, False) for n in (250, 500, 2000)),
        *(cell(method, design, True) for method in ("moments", "transformation") for design in _diagonal("huque2014")),
    ]
