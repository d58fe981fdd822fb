"""Studies on real maps, with a real column as the true covariate. Each replicate is fitted as a user would fit it."""

import zlib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import spatialme
from benchmarks.validation.running import cached

REPLICATES = 300
_BATCH = 25
_Z = 1.959964


@dataclass(frozen=True)
class RealMap:
    table: str
    gal: str
    covariate: str
    population: str


MAPS = {
    "NC": RealMap("tests/reference/nc_sids.csv", "tests/reference/ncCR85.gal", "ft_nw74", "BIR74"),
    "NY": RealMap("examples/ny_leukemia.csv", "examples/NY_nb.gal", "PCTOWNHOME", "POP8"),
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
    return pl.read_csv(source.table).select("id", "x", "y", real=standardised, size=source.population)


@dataclass(frozen=True)
class Cell:
    """`routes` are ways to fit each replicate: request fields, by the name that the tables give them."""

    study: str
    name: str
    map: str
    graph: bool
    design: dict[str, Any]
    routes: dict[str, dict[str, Any]] = field(default_factory=dict)
    replicates: int = REPLICATES
    # The coefficient that is judged, and its true value.
    term: str = "w"
    truth: float = 1.0

    @property
    def where(self) -> str:
        return f"{self.map} {'graph' if self.graph else 'points'}"

    @property
    def seed(self) -> int:
        return zlib.crc32(f"{self.study} {self.name} {self.where}".encode()) % 2**31

    @property
    def batches(self) -> list[tuple["Cell", range]]:
        return [(self, range(first, first + _BATCH)) for first in range(1, self.replicates + 1, _BATCH)]

    def data(self, replicate: int) -> pl.DataFrame:
        geography = {"neighbours": {"id": "id", "gal": Path(MAPS[self.map].gal).read_text()}} if self.graph else POINTS
        design = {"name": "custom", "covariate": "real", "slope": 1, "error_variance": 0.3} | geography | self.design
        data = spatialme.generate(_table(self.map), design=design, seed=self.seed, replicate=replicate)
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
    """One route in one cell. Coverage counts a refusal or failure as a miss, and an unidentified fit as covering."""

    lines: list[dict[str, Any]]

    @classmethod
    def of(cls, cell: Cell, route: str) -> "Measured":
        return cls([line for batch in cell.batches for line in batch_lines(batch) if line["route"] == route])

    def _rows(self, term: str) -> np.ndarray:
        rows = np.array([line["terms"][term] for line in self.lines if line["status"] == "ok"], float).reshape(-1, 3)
        return np.where(np.isnan(rows), [np.nan, -np.inf, np.inf], rows)

    @property
    def lost(self) -> int:
        return sum(line["status"] != "ok" for line in self.lines)

    def median(self, term: str = "w") -> float:
        return float(np.median(self._rows(term)[:, 0]))

    def coverage(self, truth: float, term: str = "w") -> float:
        _, low, high = self._rows(term).T
        unidentified = sum(line["status"] == "not_identified" for line in self.lines)
        return (np.sum((low <= truth) & (truth <= high)) + unidentified) / len(self.lines)

    def width(self, term: str = "w") -> float:
        return float(np.median(np.diff(self._rows(term)[:, 1:])))

    def mean(self, name: str) -> float | None:
        values = [line[name] for line in self.lines if line.get(name) is not None]
        return float(np.mean(values)) if values else None

    def warned(self, code: str) -> float:
        return float(np.mean([code in line["warnings"] for line in self.lines]))
