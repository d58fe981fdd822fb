"""Does the recommended fit's interval hold?

Its intervals invert a test, so a replicate covers exactly when that test accepts the truth, which costs one refit
rather than a search for both ends. Only the first replicates find the ends too, for the width.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import spatialme
from benchmarks.validation.real_maps import Cell
from benchmarks.validation.running import cached
from spatialme.analyses import dispatch
from spatialme.analyses.verdict import judge
from spatialme.limits import DEFAULT_LIMITS
from spatialme.numerics import blas_threads
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import CorrectedScore, JointMl, SpatialIv

REPLICATES = 500
WITH_WIDTH = 50


def _candidates(cell: Cell, problem):
    """The default method that the rule tries first, and under confounding the fit that allows for it."""
    if not all(problem.errors):
        methods = [SpatialIv()]
    elif problem.with_estimated_margins:
        methods = [CorrectedScore()]
    else:
        methods = [JointMl()]
    if "confounding" in cell.design:
        methods.append(JointMl(label="joint_ml_confounded", confounding=True))
    return dispatch.resolve_all(problem, methods, DEFAULT_LIMITS)


def _judged(cell: Cell, fit, estimate) -> dict[str, Any]:
    row, p_value = fit.coefficient(cell.term), estimate.p_value_at(cell.term, cell.truth)
    low, high = -np.inf if row.ci_low is None else row.ci_low, np.inf if row.ci_high is None else row.ci_high
    covers = low <= cell.truth <= high if p_value is None else p_value > 0.05
    codes = [notice.code for notice in fit.warnings]
    return {"label": fit.label, "estimate": row.estimate, "covers": bool(covers), "width": high - low, "codes": codes}


def _line(cell: Cell, replicate: int) -> dict[str, Any]:
    spec = FitSpec(**cell.request(next(iter(cell.routes))), seed=1)
    problem = assemble(spatialme.read_table(cell.data(replicate)), spec).problem
    if cell.study == "methods":
        fit, estimate = dispatch.run(problem, dispatch.resolve_all(problem, spec.methods, DEFAULT_LIMITS)[0])
        return {"named": estimate and _judged(cell, fit, estimate)}
    problem = replace(problem, wants_intervals=False)
    try:
        methods = _candidates(cell, problem)
    except spatialme.InputError as refusal:
        return {"reason": refusal.message, "recommended": None}
    runs = {options.label: dispatch.run(problem, options) for options in methods}
    residuals = {fit.method: each.standardised() for fit, each in reversed(runs.values()) if each and each.standardised}
    recommended = judge(problem, methods, [fit for fit, _ in runs.values()], residuals).recommended
    labels = {"recommended": recommended.label} | (
        {"confounded": "joint_ml_confounded"} if "confounding" in cell.design else {}
    )
    line: dict[str, Any] = {"reason": recommended.reason}
    for options in methods:
        if options.label in labels.values() and replicate <= WITH_WIDTH:
            runs[options.label] = dispatch.run(replace(problem, wants_intervals=True), options)
    for role, label in labels.items():
        line[role] = _judged(cell, *runs[label]) if label and runs[label][1] else None
    return line


def batch_lines(batch: tuple[Cell, range]) -> list[dict[str, Any]]:
    cell, replicates = batch
    with blas_threads(1):
        key = [vars(cell) | {"replicates": None}, replicates.start]
        return cached("intervals", key, lambda: [_line(cell, replicate) for replicate in replicates])


@dataclass(frozen=True)
class Held:
    """One cell's replicates, for the recommended, the confounded or the named fit. A replicate without one is None."""

    lines: list[dict[str, Any] | None]

    @classmethod
    def of(cls, cell: Cell, role: str = "recommended") -> "Held":
        return cls([line[role] for batch in cell.batches for line in batch_lines(batch)])

    def _values(self, name: str, first: int | None = None) -> np.ndarray:
        return np.array([line[name] for line in self.lines[:first] if line], float)

    @property
    def without(self) -> float:
        return self.lines.count(None) / len(self.lines)

    @property
    def coverage(self) -> float:
        return float(self._values("covers").mean())

    @property
    def median(self) -> float:
        return float(np.median(self._values("estimate")))

    @property
    def width(self) -> float:
        return float(np.median(self._values("width", WITH_WIDTH)))

    @property
    def unbounded(self) -> float:
        return float(np.isinf(self._values("width", WITH_WIDTH)).mean())
