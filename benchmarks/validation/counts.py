"""Is `joint_ml` right where each place says little, the covariate is skewed, or the counts are overdispersed?

Nothing here uses the product's own generator.
"""

import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

import spatialme
from benchmarks.validation.markdown import figures, markdown, verdict
from benchmarks.validation.running import cached
from benchmarks.validation.survey_worlds import field_root, gal_of, table_of
from spatialme.analyses import dispatch
from spatialme.limits import DEFAULT_LIMITS
from spatialme.numerics import blas_threads
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import JointMl

REPLICATES = 200
_BATCH = 25
_LEAST_COVERAGE = 0.92
_EXACT_SLOPE = 0.2


@dataclass(frozen=True)
class World:
    """The true covariate has the variance 1. It is the real `column` of the `place`, or else half spatial.

    Without a place there are `rows` unrelated rows; with one, that many in each area. Rows have the mean count `size`,
    or are binary if that is None. A row's own gamma effect has the variance `dispersion`.
    """

    name: str
    slope: float
    most_bias: float
    place: str | None = None
    column: str | None = None
    reliability: float = 0.5
    size: float | None = None
    rows: int = 1
    effect_sd: float = 0.0
    dispersion: float = 0.0

    def _true_values(self, rng: np.random.Generator) -> np.ndarray:
        if self.place is None:
            return rng.standard_normal(self.rows)
        if self.column is None:
            root = field_root(self.place)
            return (root @ rng.standard_normal(len(root)) + rng.standard_normal(len(root))) / np.sqrt(2)
        values = table_of(self.place)[self.column].to_numpy().astype(float)
        return (values - values.mean()) / values.std()

    def data(self, replicate: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), replicate])
        true = self._true_values(rng)
        columns = {"w": rng.normal(true, np.sqrt(1 / self.reliability - 1)), "linear": self.slope * true}
        if self.place is not None:
            columns["linear"] += self.effect_sd * field_root(self.place) @ rng.standard_normal(len(true))
            columns["id"] = table_of(self.place)["id"].to_numpy()
            columns = {name: np.repeat(values, self.rows) for name, values in columns.items()}
        linear = columns.pop("linear")
        if self.place is not None and self.rows > 1:
            columns["z"] = rng.standard_normal(len(linear))
            linear += _EXACT_SLOPE * columns["z"]
        if self.size is None:
            return columns | {"outcome": rng.binomial(1, expit(linear))}
        means = self.size * np.exp(linear) / np.exp(linear).mean()
        if self.dispersion:
            means *= rng.gamma(1 / self.dispersion, self.dispersion, len(means))
        return columns | {"outcome": rng.poisson(means), "expected": np.full(len(means), self.size)}

    def request(self) -> dict[str, Any]:
        request = {"outcome": "outcome", "error_prone": [{"column": "w", "variance": 1 / self.reliability - 1}]}
        if self.size is None:
            request["family"] = "binomial"
        else:
            request |= {"family": "negative_binomial" if self.dispersion else "poisson", "expected": "expected"}
        if self.place is not None:
            request["neighbours"] = {"id": "id", "gal": gal_of(self.place)}
            request["covariates"] = ["z"] if self.rows > 1 else []
        return request | {"seed": 1}


WORLDS = [
    World("20,000 binary rows, no map", 1.5, 0.03, rows=20_000),
    World("one binary row in each tract", 1.5, 0.06, "Georgia", effect_sd=0.5),
    World("counts with a mean of 0.3", 0.5, 0.06, "Georgia", size=0.3, effect_sd=0.3),
    World("counts with a mean of 15, on real poverty", 0.3, 0.03, "Georgia", "EP_POV", 0.7, 15, effect_sd=0.2),
    World("six overdispersed rows in each county", 0.3, 0.06, "NC", None, 0.7, 10, 6, 0.2, dispersion=0.4),
]


def line(world: World, replicate: int) -> dict[str, Any]:
    """The slope's interval inverts a test, so it covers when that test accepts the truth."""
    problem = assemble(spatialme.read_table(world.data(replicate)), FitSpec(**world.request())).problem
    options = dispatch.resolve(problem, JointMl(), DEFAULT_LIMITS)
    fit, estimate = dispatch.run(replace(problem, wants_intervals=False), options)
    if estimate is None or fit.warns("not_converged"):
        return {"failure": fit.warnings[0].code}
    found = {"estimate": fit.coefficient("w").estimate, "covers": estimate.p_value_at("w", world.slope) > 0.05}
    if "z" in problem.terms:
        found["exact_covers"] = fit.coefficient("z").ci_low < _EXACT_SLOPE < fit.coefficient("z").ci_high
    return found


def _batch(world: World, first: int) -> list[dict[str, Any]]:
    with blas_threads(1):
        return cached(
            "counts", [vars(world), first], lambda: [line(world, each) for each in range(first, first + _BATCH)]
        )


def _row(world: World) -> list[object]:
    lines = [each for first in range(0, REPLICATES, _BATCH) for each in _batch(world, first)]
    fitted = [each for each in lines if "estimate" in each]
    median = np.median([each["estimate"] for each in fitted]) / world.slope
    coverages = [np.mean([each[name] for each in fitted]) for name in ("covers", "exact_covers") if name in fitted[0]]
    holds = abs(median - 1) <= world.most_bias and min(coverages) >= _LEAST_COVERAGE
    shown = [*map(figures, coverages), ""][:2]
    return [world.name, world.place or "", figures(median), *shown, len(lines) - len(fitted), verdict(holds)]


def _table() -> str:
    header = ["World", "Map", "Median", "Coverage", "Of the exact covariate", "No fit", "Holds"]
    return markdown(header, [_row(world) for world in WORLDS])


TABLES = {
    "counts": ([partial(_batch, world, first) for world in WORLDS for first in range(0, REPLICATES, _BATCH)], _table)
}
