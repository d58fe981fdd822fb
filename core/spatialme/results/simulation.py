"""The summary of a simulation study."""

import math
from typing import Any

from pydantic import Field

from spatialme.results import text
from spatialme.results.base import Number, Record, Result

_NORMAL_QUANTILE = 1.959964


class Summary(Record):
    """Over the `count` replicates that gave an estimate, except `coverage`, which is over all of them."""

    term: str | None = None
    truth: Number = Field(description="Null where the design has no such quantity.")
    count: int
    mean: Number
    median: Number
    bias: Number
    empirical_se: Number
    mean_se: Number
    mean_bootstrap_se: Number
    mean_jackknife_se: Number
    rmse: Number
    coverage: Number = Field(description="An unidentified fit counts as covering, and a failed one as a miss.")
    unbounded: int = Field(description="Replicates whose interval was unbounded.")
    monte_carlo_se: Number = Field(description="Of the mean and the bias.")
    coverage_monte_carlo_se: Number
    rmse_monte_carlo_se: Number


class ParameterSummary(Summary):
    name: str
    other_term: str | None = None


class MethodSummary(Record):
    method: str
    label: str
    corrected: bool
    failed: int
    not_identified: int
    warning_counts: dict[str, int] = Field(description="Replicates with each warning code.")
    coefficients: list[Summary]
    parameters: list[ParameterSummary]

    def coefficient(self, term: str) -> Summary:
        return {row.term: row for row in self.coefficients}[term]

    def parameter(self, name: str) -> ParameterSummary:
        return {row.name: row for row in reversed(self.parameters)}[name]


class Cell(Record):
    design: dict[str, Any] = Field(description="With defaults filled in; valid as a request's `design`.")
    methods: list[MethodSummary]

    def __getitem__(self, label: str) -> MethodSummary:
        return {method.label: method for method in self.methods}[label]


class SimulationResult(Result):
    replicates: int
    cells: list[Cell]

    def coverage_interval(self, row: Summary) -> tuple[float, float] | None:
        """Wilson's 95% interval, which stays wide where every replicate covered, or none did."""
        if (share := row.coverage) is None:
            return None
        extra = _NORMAL_QUANTILE**2 / self.replicates
        half = math.sqrt(extra * (share * (1 - share) + extra / 4))
        return max((share + extra / 2 - half) / (1 + extra), 0.0), min((share + extra / 2 + half) / (1 + extra), 1.0)

    def cell_names(self) -> list[str]:
        """Each cell's design, by what sets it apart from the others."""
        first = self.cells[0].design
        varying = [
            key for key in first if key != "side" and any(cell.design.get(key) != first[key] for cell in self.cells)
        ]
        return [", ".join(f"{key} {cell.design.get(key)}" for key in varying) or first["name"] for cell in self.cells]

    def grids(self) -> list[text.Grid]:
        header = (
            "method",
            "term",
            "truth",
            "mean",
            "median",
            "emp. se",
            "mean se",
            "rmse",
            "coverage",
            "its interval",
            "failed",
            "unidentified",
        )
        grids, note = [], f"{self.replicates} replicates, seed {self.provenance.seed}."
        for name, cell in zip(self.cell_names(), self.cells, strict=True):
            rows = [
                [
                    method.label,
                    row.term or "",
                    *map(
                        text.number,
                        (row.truth, row.mean, row.median, row.empirical_se, row.mean_se, row.rmse, row.coverage),
                    ),
                    text.interval(*ends, digits=2) if (ends := self.coverage_interval(row)) else "",
                    str(method.failed or ""),
                    str(method.not_identified or ""),
                ]
                for method in cell.methods
                for row in method.coefficients[1:]
            ]
            grids.append(text.Grid(name, header, rows, note=note))
        return grids
