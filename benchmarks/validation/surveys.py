"""Is the recommended answer right when the margins are made as a survey makes them?"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import spatialme
from benchmarks.validation.markdown import figures, markdown, verdict
from benchmarks.validation.running import cached
from benchmarks.validation.survey_worlds import EXACT_MARGINS, FURTHER_WORLDS, JOINT_WORLDS, MAPS, WORLDS, World
from spatialme.analyses import dispatch
from spatialme.analyses.verdict import judge
from spatialme.limits import DEFAULT_LIMITS
from spatialme.numerics import blas_threads
from spatialme.problem.assembly import assemble
from spatialme.requests.fit import FitSpec
from spatialme.requests.methods import CorrectedScore, JointMl

REPLICATES = 400
_BATCH = 50
_LEAST_COVERAGE = 0.92
_LEAST_RECOMMENDED = 0.95
_MOST_RMSE_RATIO = 1.25


def _recommended(problem, data, request, first):
    """The rule tries one fit `first`, so the other default fits are needed only where that is passed over."""
    methods = dispatch.resolve_all(problem, [first], DEFAULT_LIMITS)
    fit = dispatch.run(problem, methods[0])[0]
    if judge(problem, methods, [fit], {}).recommended.label:
        return fit
    result = spatialme.fit(data, **request)
    return result.recommended.label and result[result.recommended.label]


def line(world: World, place: str, replicate: int, with_joint: bool = False) -> dict[str, Any]:
    data, request = world.data(place, replicate), world.request(place)
    problem = assemble(spatialme.read_table(data), FitSpec(**request)).problem
    first = JointMl(estimated_margins=True) if world in JOINT_WORLDS else CorrectedScore()
    fit = _recommended(problem, data, request, first)
    found: dict[str, Any] = {}
    for row in fit.coefficients if fit else []:
        low = -np.inf if row.ci_low is None else row.ci_low
        found[row.term] = [row.estimate, low, np.inf if row.ci_high is None else row.ci_high]
    if with_joint and not problem.error_features:
        options = dispatch.resolve(problem, JointMl(), DEFAULT_LIMITS)
        joint = dispatch.run(replace(problem, wants_intervals=False), options)[0]
        found["joint_ml"] = joint.coefficient("w").estimate if joint.status == "ok" else None
    return found


def _batch(world: World, place: str, first: int) -> list[dict[str, Any]]:
    with_joint = world == EXACT_MARGINS or (first == 0 and world in WORLDS)

    def compute() -> list[dict[str, Any]]:
        return [line(world, place, replicate, with_joint) for replicate in range(first, first + _BATCH)]

    with blas_threads(1):
        return cached("surveys", [vars(world), place, first], compute)


def _lines(world: World, place: str) -> list[dict[str, Any]]:
    return [each for first in range(0, REPLICATES, _BATCH) for each in _batch(world, place, first)]


def _row(world: World, place: str, term: str) -> list[object]:
    lines = _lines(world, place)
    estimates, lows, highs = np.array([each[term] for each in lines if term in each]).T / world.truth
    truth = float(term == "w")
    coverage = np.mean((lows <= truth) & (truth <= highs))
    recommended = len(estimates) / len(lines)
    holds = abs(np.median(estimates) - truth) <= (0.05 if world.family == "gaussian" else 0.07)
    holds &= coverage >= _LEAST_COVERAGE and recommended >= _LEAST_RECOMMENDED
    joint = [each["joint_ml"] / world.truth for each in lines if each.get("joint_ml")]
    name = world.name if term == "w" else "that second share, whose slope is 0"
    numbers = [np.median(estimates), coverage, np.median(highs - lows), recommended]
    return [name, place, *map(figures, numbers), figures(np.median(joint)) if joint else "", verdict(holds)]


def _table(cells: list[tuple[World, str]]) -> str:
    header = ["World", "Map", "Median", "Coverage", "Width", "Recommended", "`joint_ml`", "Holds"]
    terms = {world.name: ["w"] if world.second_share is None else ["w", "v"] for world, _ in cells}
    rows = [_row(world, place, term) for world, place in cells for term in terms[world.name]]
    shown = [index for index in range(len(header)) if any(row[index] for row in rows)]
    return markdown([header[index] for index in shown], [[row[index] for index in shown] for row in rows])


def _efficiency() -> str:
    rows = []
    for place in MAPS:
        both = [(each["w"][0], each["joint_ml"]) for each in _lines(EXACT_MARGINS, place) if "w" in each]
        ours, joint = np.sqrt(np.nanmean((np.array(both, float) - EXACT_MARGINS.truth) ** 2, axis=0))
        rows.append([place, *map(figures, (ours, joint, ours / joint)), verdict(ours <= _MOST_RMSE_RATIO * joint)])
    return markdown(["Map", "RMSE", "That of `joint_ml`", "Ratio", "Holds"], rows)


def _tasks(cells: list[tuple[World, str]]) -> list[Any]:
    return [partial(_batch, *cell, first) for cell in cells for first in range(0, REPLICATES, _BATCH)]


_MAIN = [(world, place) for world in WORLDS for place in MAPS]
_FURTHER = [(world, "NC") for world in FURTHER_WORLDS]
_JOINT = [(world, "NC") for world in JOINT_WORLDS]
# For each table, the work that it needs and what makes it.
TABLES = {
    "surveys": (_tasks(_MAIN), partial(_table, _MAIN)),
    "surveys-further": (_tasks(_FURTHER), partial(_table, _FURTHER)),
    "surveys-joint": (_tasks(_JOINT), partial(_table, _JOINT)),
    "surveys-exact": (_tasks([(EXACT_MARGINS, place) for place in MAPS]), _efficiency),
}
