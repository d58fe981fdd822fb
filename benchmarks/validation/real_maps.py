"""Studies on real maps, with a real column as the true covariate. Each replicate is fitted as a user would fit it."""

import zlib
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import polars as pl

import spatialme
from benchmarks.validation.running import cached
from tests.support.data import data_file

REPLICATES = 300
_BATCH = 25
_Z = 1.959964


@dataclass(frozen=True)
class RealMap:
    """Without a `gal` file, the table lists each area's neighbours."""

    table: str
    covariate: str
    population: str
    gal: str | None = None
    degrees: bool = False


MAPS = {
    "NC": RealMap("nc_sids.csv", "ft_nw74", "BIR74", "ncCR85.gal"),
    "NY": RealMap("ny_leukemia.csv", "PCTOWNHOME", "POP8", "NY_nb.gal"),
    "Georgia": RealMap("georgia_acs.csv", "ICE", "population", degrees=True),
    "Scotland": RealMap("scotland_lip.csv", "aff", "expected"),
}
# What an analyst without the right field would make: a product, a square, and counts with the suppressed ones blank.
_BY_HAND = {
    "wz": pl.col("w") * pl.col("z"),
    "w_squared": pl.col("w") ** 2,
    "shown": pl.col("outcome").cast(pl.Float64, strict=False),
}
POINTS = {"location": {"x": "x", "y": "y"}}
GRAPH = {"neighbours": {"id": "id", "column": "neighbours"}}


@cache
def _table(name):
    """The covariate is standardised, so that a slope of 1 means the same on every map."""
    source = MAPS[name]
    covariate = pl.col(source.covariate)
    standardised = (covariate - covariate.mean()) / covariate.std()
    return pl.read_csv(data_file(source.table), null_values="NA").with_columns(
        real=standardised, size=source.population
    )


@dataclass(frozen=True)
class Cell:
    """`routes` are ways to fit each replicate: request fields, by the name that the tables give them."""

    study: str
    name: str
    # None for a design that draws its own map.
    map: str | None
    graph: bool
    design: dict[str, Any]
    routes: dict[str, dict[str, Any]] = field(default_factory=dict)
    replicates: int = REPLICATES
    # The coefficient that is judged, and its true value.
    term: str = "w"
    truth: float = 1.0

    @property
    def where(self) -> str:
        return f"{self.map or self.design['name']} {'graph' if self.graph else 'points'}"

    @property
    def title(self) -> str:
        return f"{self.name}; {self.where}"

    @property
    def seed(self) -> int:
        return zlib.crc32(f"{self.study} {self.name} {self.where}".encode()) % 2**31

    @property
    def batches(self) -> list[tuple["Cell", range]]:
        return [(self, range(first, first + _BATCH)) for first in range(1, self.replicates + 1, _BATCH)]

    def data(self, replicate: int) -> pl.DataFrame:
        table, design = None, self.design
        if self.map is not None:
            table, source = _table(self.map), MAPS[self.map]
            geography = {"location": {"lon": "lon", "lat": "lat"}} if source.degrees else POINTS
            if self.graph:
                geography = (
                    {"neighbours": {"id": "id", "gal": data_file(source.gal).read_text()}} if source.gal else GRAPH
                )
            design = {"name": "custom", "covariate": "real", "slope": 1, "error_variance": 0.3} | geography | design
        data = spatialme.generate(table, design=design, seed=self.seed, replicate=replicate)
        return data.with_columns(
            **{name: column for name, column in _BY_HAND.items() if set(column.meta.root_names()) <= set(data.columns)}
        )

    def request(self, route: str) -> dict[str, Any]:
        family = {
            "poisson": {"family": "poisson", "expected": "expected"},
            "binomial": {"family": "binomial", "trials": "trials"},
        }.get(self.design.get("family"), {})
        model = {"outcome": "outcome", "error_prone": [{"column": "w", "se": "w_se"}], "methods": ["joint_ml"]}
        return model | family | (GRAPH if self.graph else POINTS) | self.routes[route]


def _share_covered(truth: pl.Series, low: pl.Series, high: pl.Series) -> float | None:
    return ((low <= truth) & (truth <= high)).mean()


def _predictions(data: pl.DataFrame, rows: pl.DataFrame) -> dict[str, float | None]:
    """The share of rows whose interval holds the true covariate, and the true mean or risk."""
    data = data[rows["row"] - 1]

    def wald(column: str) -> tuple[pl.Series, pl.Series]:
        return rows[column] - _Z * rows[f"{column}_se"], rows[column] + _Z * rows[f"{column}_se"]

    ends = wald("fitted") if "mean_true" in data else (rows["relative_risk_ci_low"], rows["relative_risk_ci_high"])
    return {
        "covariate_covered": _share_covered(data["w_true"], *wald("estimated_w")),
        "mean_covered": _share_covered(data["mean_true" if "mean_true" in data else "relative_risk_true"], *ends),
    }


def _line(cell: Cell, route: str, data: pl.DataFrame) -> dict[str, Any]:
    try:
        result = spatialme.fit(data, **cell.request(route), seed=1)
    except spatialme.InputError as error:
        return {"route": route, "status": "refused", "warnings": [error.code], "terms": {}}
    fit = result.fits[-1]
    line = {
        "route": route,
        "status": fit.status,
        "warnings": sorted({notice.code for _, notice in result.all_warnings()}),
        "terms": {row.term: [row.estimate, row.ci_low, row.ci_high] for row in fit.coefficients},
    }
    if data["outcome"].dtype == pl.String:
        line["suppressed"] = data["shown"].is_null().mean()
    if fit.status != "ok" or cell.study != "observations":
        return line
    if "risk_true" in data:
        data = data.with_columns(relative_risk_true=pl.col("risk_true") / result.diagnostics.reference_risk)
    return line | _predictions(data, result.observations().filter(label=fit.label))


def batch_lines(batch: tuple[Cell, range]) -> list[dict[str, Any]]:
    cell, replicates = batch

    def compute() -> list[dict[str, Any]]:
        return [_line(cell, route, data) for data in map(cell.data, replicates) for route in cell.routes]

    return cached(cell.study, [vars(cell), replicates.start], compute)


@dataclass(frozen=True)
class Measured:
    """One route in one cell."""

    lines: list[dict[str, Any]]

    @classmethod
    def of(cls, cell: Cell, route: str) -> "Measured":
        return cls([line for batch in cell.batches for line in batch_lines(batch) if line["route"] == route])

    @property
    def lost(self) -> int:
        return sum(line["status"] != "ok" for line in self.lines)

    def median(self, term: str = "w") -> float:
        return float(np.median([line["terms"][term][0] for line in self.lines if line["status"] == "ok"]))

    def mean(self, name: str) -> float | None:
        values = [line[name] for line in self.lines if line.get(name) is not None]
        return float(np.mean(values)) if values else None

    def warned(self, code: str) -> float:
        return float(np.mean([code in line["warnings"] for line in self.lines]))
