"""Compile the numerical kernels for the image, by a small fit of every kind for each family of processors."""

import os
import subprocess
import sys
from itertools import product
from typing import Any

import spatialme
from spatialme import kernel_cache
from spatialme_worker.processes import module_command

_MAPS: list[dict[str, Any]] = [{"location": {"x": "x", "y": "y"}}, {"neighbours": {"id": "id", "column": "neighbours"}}]
_KNOWN = [{"column": "w", "se": "w_se"}]
_FIT: dict[str, Any] = {"outcome": "outcome", "error_prone": _KNOWN, "seed": 0}
_COUNTS = {"family": "poisson", "expected": "expected"}
_SMALL = {"low": 1, "high": 9}
# Each is a design, and the fields that fit it.
_MODELS: list[tuple[dict[str, Any], dict[str, Any]]] = [
    ({}, {}),
    ({"error_spread": 0.5}, {"methods": ["gls", "moments", "transformation", {"name": "joint_ml", "algorithm": "em"}]}),
    ({"error_prone_count": 2}, {"error_prone": [*_KNOWN, {"column": "w2", "se": "w2_se"}]}),
    ({"rows_per_area": 2, "population_spread": 1}, {"area": "id", "weights": "population"}),
    ({"interaction": 0.3, "missing_covariate": 0.2}, {"interactions": [["w", "z"]], "incomplete": "keep"}),
    ({}, {"methods": [{"name": name, "bootstrap": 2} for name in ("gls", "joint_ml", "spatial_iv")]}),
    ({"family": "poisson"}, _COUNTS),
    ({"family": "poisson", "suppressed": _SMALL}, _COUNTS | {"suppressed": _SMALL}),
    ({"family": "negative_binomial"}, _COUNTS | {"family": "negative_binomial"}),
    ({"family": "binomial", "rows_per_area": 2}, {"family": "binomial", "trials": "trials", "area": "id"}),
]
_ON_POINTS = [
    {"name": name, "solver": solver, "covariance": covariance, "bootstrap": 2}
    for name, solver, covariance in product(("gls", "spatial_iv"), ("dense", "vecchia"), ("exponential", "matern"))
]
# The approximate solver's kernels are compiled for each number of fields. More than three are left for first use.
_MANY_POINTS: list[tuple[dict[str, Any], dict[str, Any], str]] = [
    *(({}, {}, name) for name in ("moments", "joint_ml")),
    *((*_MODELS[index], "joint_ml") for index in (2, 4, 6)),
    (*_MODELS[6], "glmm"),
]


def fit_every_kind() -> None:
    def fit(design: dict[str, Any], fields: dict[str, Any]) -> None:
        data = spatialme.generate(design={"name": "li2009", "n": 49} | design, seed=0)
        spatialme.fit(data, **_FIT | fields)

    for places, (design, fields) in product(_MAPS, _MODELS):
        fit(design, places | fields)
    fit({}, _MAPS[0] | {"methods": _ON_POINTS})
    for design, fields, name in _MANY_POINTS:
        fit(design, _MAPS[0] | fields | {"methods": [{"name": name, "solver": "vecchia", "bootstrap": 2}]})
    fit({"n": 441}, _MAPS[0] | {"methods": ["gls", "spatial_iv"]})
    fit({"periods": 7}, _MAPS[1] | {"time": "period", "methods": ["joint_ml"]})
    fit({"family": "survival", "rows_per_area": 4}, _MAPS[1] | {"family": "survival", "event": "event"})
    fit({}, {})
    spatialme.attenuation(grid={"rows": 4, "columns": 4}, covariance="exponential")


if __name__ == "__main__":
    if sys.argv[1:]:
        fit_every_kind()
    else:
        # Each kernel is run as it is compiled, so a family that this machine cannot run is left for first use.
        for family in kernel_cache.usable_families():
            settings = kernel_cache.environment(family) | {"NUMBA_CACHE_DIR": str(kernel_cache.FOLDER)}
            subprocess.run(module_command("spatialme_worker.precompile", "here"), env=os.environ | settings, check=True)
