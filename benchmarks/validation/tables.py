"""The validation page's tables, and whether each target holds."""

from collections.abc import Iterator
from statistics import mean

import numpy as np

from benchmarks.validation import real_tables
from benchmarks.validation.markdown import figures, markdown, verdict
from benchmarks.validation.published import published
from benchmarks.validation.running import result_of
from benchmarks.validation.studies import Run, all_runs
from benchmarks.validation.targets import PAPER_TARGETS
from spatialme.errors import NotIdentifiedError
from spatialme.estimators.spatial_iv.areas import instrument_for
from spatialme.limits import Limits
from spatialme.numerics import blas_threads
from spatialme.regression.structures import structure_for
from spatialme.requests.base import parse
from spatialme.requests.simulation import SimulationSpec
from spatialme.results.simulation import MethodSummary, Summary
from spatialme.simulation.generator import Generator
from spatialme.simulation.presets import PRESETS


def cell_name(run: Run, named: bool = False) -> str:
    settings = [f"{name} {value}" for name, value in run.design.items() if name != "name"]
    return ", ".join([f"`{run.design['name']}`"] * named + settings) or "default"


def measured(study: str) -> Iterator[tuple[Run, MethodSummary]]:
    for run in all_runs():
        if run.study == study:
            yield from ((run, method) for method in result_of(run).cells[0].methods)


def _same_cell(run: Run, design: dict) -> bool:
    return all(run.design.get(name) == value for name, value in design.items())


def targets() -> str:
    rows = []
    for target in PAPER_TARGETS:
        run, method = next(
            p for p in measured(target.preset) if _same_cell(p[0], target.design) and p[1].label == target.label
        )
        summary = target.summary(method)
        holds = abs(summary.mean - target.value) <= target.tolerance
        what = f"`{target.label}` {target.parameter or ''}"
        wanted = f"{target.value} ± {target.tolerance:g}"
        rows.append(
            [
                target.preset,
                target.cell,
                what,
                wanted,
                figures(summary.mean),
                figures(summary.monte_carlo_se),
                run.replicates,
                verdict(holds),
            ]
        )
    return markdown(["Table", "Cell", "Method", "Target", "Mean", "Monte Carlo error", "Replicates", "Holds"], rows)


def _differences(printed: list[float], slope: Summary) -> str:
    """A mean differs beyond three Monte Carlo errors and 0.05; a standard error differs by over a third."""
    names = ["mean"] * (bool(printed) and abs(slope.mean - printed[0]) > max(3 * slope.monte_carlo_se, 0.05))
    ours = {"empirical": slope.empirical_se, "estimated": slope.mean_se, "bootstrap": slope.mean_bootstrap_se}
    names += [
        name
        for (name, value), theirs in zip(ours.items(), printed[1:], strict=False)
        if not 0.75 <= value / theirs <= 4 / 3
    ]
    return ", ".join(names)


def paper_table(preset: str) -> str:
    labels = [options.label or options.name for options in PRESETS[preset].methods]
    rows = []
    for index, design in enumerate(PRESETS[preset].designs):
        found = {
            m.label: (run, m) for run, m in measured(preset) if _same_cell(run, design.model_dump(exclude_unset=True))
        }
        for label in labels:
            run, method = found[label]
            slope, printed = method.coefficient("w"), published(preset, index, label)
            if preset.startswith("li2009"):
                variances = [method.parameter(f"{part}_variance").mean for part in ("spatial", "residual")]
                ours = [method.coefficients[0].mean, slope.mean, *variances, slope.rmse**2]
                differences = "slope" * (abs(slope.mean - printed[1]) > max(3 * slope.monte_carlo_se, 0.015))
            else:
                ours = [slope.mean, slope.empirical_se, slope.mean_se, slope.mean_bootstrap_se]
                differences = _differences(printed, slope)
            lost = f"{method.not_identified} / {method.failed}" if method.not_identified or method.failed else ""
            rows.append(
                [
                    cell_name(run) * (label == labels[0]),
                    f"`{label}`",
                    figures(*printed),
                    figures(*ours),
                    figures(slope.coverage),
                    run.replicates,
                    lost,
                    differences,
                ]
            )
    header = [
        "Cell",
        "Method",
        "Published",
        "Measured",
        "Coverage",
        "Replicates",
        "Unidentified / failed",
        "Differs in",
    ]
    shown = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return markdown([header[column] for column in shown], [[row[column] for column in shown] for row in rows])


def flagged(method: MethodSummary) -> int:
    return method.not_identified + method.warning_counts.get("weak_identification", 0)


def comparison(study: str) -> str:
    rows, previous = [], None
    for run, method in measured(study):
        for slope in method.coefficients[1:]:
            name = f"`{method.label}`" + (f" {slope.term}" if len(method.coefficients) > 2 else "")
            numbers = [figures(value) for value in (slope.mean, slope.median, slope.rmse, slope.coverage)]
            cell, previous = f"{cell_name(run, named=True)} ({run.replicates})" * (run != previous), run
            rows.append([cell, name, *numbers, flagged(method), slope.unbounded, method.failed])
    return markdown(
        [
            "Cell (replicates)",
            "Method",
            "Mean",
            "Median",
            "RMSE",
            "Coverage",
            "Weak or unidentified",
            "Unbounded",
            "Failed",
        ],
        rows,
    )


def _slopes(study: str, *labels: str) -> list[tuple[Run, MethodSummary, Summary]]:
    return [(run, m, slope) for run, m in measured(study) if m.label in labels for slope in m.coefficients[1:]]


def checks() -> str:
    cells = _slopes("coverage", "spatial_iv")
    unequal = next(slope.coverage for run, _, slope in cells if run.design["name"] == "unequal_error")
    others = [slope.coverage for run, _, slope in cells if run.design["name"] != "unequal_error"]
    _, paper_method, paper = next(cell for cell in cells if cell[0].design == {"name": "huque2016", "n": 500})
    ((null_run, null, _),) = _slopes("null", "spatial_iv")
    two, joint, naive = (
        [s for *_, s in _slopes(*which)]
        for which in (("two", "spatial_iv"), ("health", "joint_ml"), ("health", "gls", "glmm"))
    )
    entries = [
        ("`spatial_iv` coverage in the lowest cell", [min(others)], 0.925, 0.98),
        ("`spatial_iv` coverage in the highest cell", [max(others)], 0.925, 0.98),
        ("`spatial_iv` coverage on average", [mean(others)], 0.94, 0.965),
        ("`spatial_iv` coverage on `unequal_error`", [unequal], 0.93, 1),
        ("`spatial_iv` RMSE on `huque2016`, n 500 (published for `semiparametric`: 0.077)", [paper.rmse], 0, 0.05),
        ("`spatial_iv` share flagged as weak there", [flagged(paper_method) / paper.count], 0, 0),
        (
            "`spatial_iv` share flagged when the covariate has no spatial structure",
            [flagged(null) / null_run.replicates],
            0.93,
            1,
        ),
        ("`spatial_iv`, two covariates: median over truth", [s.median / s.truth for s in two], 0.97, 1.03),
        ("`spatial_iv`, two covariates: coverage", [s.coverage for s in two], 0.92, 1),
        (
            "`spatial_iv` coverage on the Vecchia path",
            [s.coverage for *_, s in _slopes("vecchia", "spatial_iv")],
            0.92,
            1,
        ),
        ("`joint_ml` on health data: mean over truth", [s.mean / s.truth for s in joint], 0.95, 1.05),
        ("`joint_ml` on health data: coverage", [s.coverage for s in joint], 0.92, 0.98),
        ("The naive fit on those data: mean over truth", [s.mean / s.truth for s in naive], 0, 0.8),
    ]
    rows = [
        [
            name,
            f"{low} to {high}",
            " to ".join(dict.fromkeys(map(figures, (min(values), max(values))))),
            verdict(low <= min(values) and max(values) <= high),
        ]
        for name, values, low, high in entries
    ]
    return markdown(["Check", "Target", "Measured", "Holds"], rows)


def weakest() -> str:
    """In the weakest cell, the reported hull beside the test that it comes from, on the same replicates."""
    run, _, slope = max(_slopes("coverage", "spatial_iv"), key=lambda cell: cell[2].unbounded)
    generator, covered = Generator(parse(SimulationSpec, run.request).design, None, Limits()), 0
    truth = np.array([-slope.truth, 1.0])
    with blas_threads(1):
        for replicate in range(1, run.replicates + 1):
            problem = generator.draw(run.seed, 1, replicate).problem
            try:
                instrument = instrument_for(problem, structure_for(problem.places, generator.design.covariance, None))
                covered += abs(instrument.at(truth, 0.03).statistic(0, truth)) < 1.959964
            except NotIdentifiedError:
                covered += 1
    row = [cell_name(run, named=True), slope.unbounded, figures(slope.coverage), figures(covered / run.replicates)]
    return markdown(["Cell", "Unbounded", "The hull covers", "The accepted set covers"], [row])


def studies_behind(name: str) -> set[str]:
    return {
        "targets": {target.preset for target in PAPER_TARGETS},
        "checks": {"coverage", "null", "two", "vecchia", "health"},
        "weakest": {"coverage"},
        "guards": {"guards", "cures"},
    }.get(name, {name})


def table(name: str) -> str:
    if name in PRESETS:
        return paper_table(name)
    return {"targets": targets, "checks": checks, "weakest": weakest, **real_tables.TABLES}.get(
        name, lambda: comparison(name)
    )()
