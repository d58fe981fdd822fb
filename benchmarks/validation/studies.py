"""Every cell that the validation page reports, with its replicates."""

import zlib
from dataclasses import dataclass
from typing import Any

from spatialme.requests.base import Request
from spatialme.simulation.presets import PRESETS

FULL, COUNTS, MEDIUM, BRIEF, SLOW = 1000, 500, 200, 100, 50


@dataclass(frozen=True)
class Run:
    """One design. Each run has its own seed, a checksum of its study and design, so that none is chosen."""

    study: str
    design: dict[str, Any]
    methods: list[Any]
    replicates: int

    @property
    def seed(self) -> int:
        return zlib.crc32(f"{self.study} {sorted(self.design.items())}".encode()) % 2**31

    @property
    def request(self) -> dict[str, Any]:
        return {"design": self.design, "methods": self.methods, "replicates": self.replicates, "seed": self.seed}


def _fields(model: Request) -> dict[str, Any]:
    return {"name": model.name} | model.model_dump(exclude_unset=True)


def _must_hold(preset: str, design: dict[str, Any]) -> bool:
    """Whether the cell has a target, and so runs at the full number of replicates."""
    if preset == "huque2016-table1":
        return design["error_variance"] > 0
    if preset in ("jsm2014-table1", "huque2014-table1"):
        return design["covariate_range"] == design["range"]
    return preset.startswith("li2009") and design["n"] == 400


def paper_runs() -> list[Run]:
    runs = []
    for preset, study in PRESETS.items():
        methods = [_fields(options) for options in study.methods]
        # At n = 500 the papers' naive LME column costs more than all the others together.
        slow = [m for m in methods if m.get("likelihood") == "reml"]
        for design in map(_fields, study.designs):
            replicates = FULL if _must_hold(preset, design) else BRIEF
            runs.append(Run(preset, design, [m for m in methods if m not in slow], replicates))
            runs += [Run(preset, design, slow, SLOW)] if slow else []
    return runs


def scale_runs() -> list[Run]:
    return [Run("scale", {"name": "huque2016", "error_variance": error}, ["gam"], FULL) for error in (0.25, 0.5)]


def fault_runs() -> list[Run]:
    design = {"name": "huque2014", "n": 200, "covariate_range": 15}
    methods = ["ols", {"name": "transformation", "given": ["error_variance"]}, "spatial_iv"]
    return [
        Run("faults", design | fault, methods, MEDIUM)
        for fault in ({}, {"confounding": 0.5}, {"error_spatial_share": 0.5})
    ]


def health_runs() -> list[Run]:
    variants = [
        {"family": "poisson"},
        {"family": "binomial"},
        {"error_spread": 1},
        {"repeats": 3},
        {"error_prone_count": 2},
    ]
    return [
        Run("health", {"name": "li2009"} | variant, ["glmm" if "family" in variant else "gls", "joint_ml"], COUNTS)
        for variant in variants
    ]


# The paper's bootstrap is kept as published, and falls short here. That is shown, and not judged.
NOISY_BUMPS = {"name": "huque2016", "spatial_variance": 0}


def bootstrap_runs() -> list[Run]:
    """For each method, a run for its estimate's spread, and a short one for its bootstrap. Each design meets the
    method's assumptions: the splines take the spatial effect as fixed, `ols` and `glm` know of none, and `gls` of no
    error."""
    smooth = {"name": "huque2014", "n": 150, "covariate_range": 15}
    flat = {"spatial_variance": 0, "covariate_spatial_variance": 0, "covariate_residual_variance": 1}
    grid = {"name": "li2009", "n": 144, "dependence": 0.99, "covariate_spatial_variance": 4, "spatial_variance": 0.2}
    counts = grid | {"family": "poisson", "slope": 0.2, "residual_variance": 0.02}
    known = {"given": ["error_variance"]}
    cells = [
        ("ols", smooth | flat, {}),
        ("gam", smooth | flat, {}),
        ("semiparametric", NOISY_BUMPS | {"error_variance": 0.1}, {}),
        ("semiparametric", NOISY_BUMPS, {}),
        ("gls", smooth | {"error_variance": 0}, {}),
        *((name, smooth, known) for name in ("moments", "transformation", "joint_ml")),
        ("spatial_iv", {"name": "huque2016", "n": 250}, {}),
        ("glm", counts | flat | {"residual_variance": 0, "error_variance": 0.01}, {}),
        ("glmm", counts, {}),
    ]
    return [
        Run("bootstrap", design, [{"name": name, **options, **draws}], replicates)
        for name, design, options in cells
        for draws, replicates in (({}, COUNTS), ({"bootstrap": 25}, 40))
    ]


def all_runs() -> list[Run]:
    large = Run(
        "vecchia",
        {"name": "huque2014", "n": 5000, "side": 400, "covariate_range": 10, "range": 10},
        ["spatial_iv"],
        MEDIUM,
    )
    return sorted(
        [*fault_runs(), *health_runs(), *paper_runs(), *scale_runs(), *bootstrap_runs(), large],
        key=lambda run: (run is not large, -run.replicates),
    )
