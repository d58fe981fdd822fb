"""The validation page's tables, and whether each target holds."""

from collections.abc import Iterator

from benchmarks.validation import real_tables
from benchmarks.validation.markdown import figures, markdown, verdict
from benchmarks.validation.published import published
from benchmarks.validation.running import result_of
from benchmarks.validation.studies import NOISY_BUMPS, Run, all_runs, bootstrap_runs
from benchmarks.validation.targets import PAPER_TARGETS
from spatialme.results.simulation import MethodSummary, Summary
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
        "Replicates",
        "Unidentified / failed",
        "Differs in",
    ]
    shown = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return markdown([header[column] for column in shown], [[row[column] for column in shown] for row in rows])


def comparison(study: str) -> str:
    rows, previous = [], None
    for run, method in measured(study):
        for slope in method.coefficients[1:]:
            name = f"`{method.label}`" + (f" {slope.term}" if len(method.coefficients) > 2 else "")
            numbers = [figures(value) for value in (slope.mean, slope.median, slope.rmse)]
            cell, previous = f"{cell_name(run, named=True)} ({run.replicates})" * (run != previous), run
            rows.append([cell, name, *numbers])
    return markdown(["Cell (replicates)", "Method", "Mean", "Median", "RMSE"], rows)


def _slopes(study: str, *labels: str) -> list[tuple[Run, MethodSummary, Summary]]:
    return [(run, m, slope) for run, m in measured(study) if m.label in labels for slope in m.coefficients[1:]]


def checks() -> str:
    joint, naive = ([s for *_, s in _slopes("health", *labels)] for labels in (["joint_ml"], ["gls", "glmm"]))
    entries = [
        ("`joint_ml`: mean over truth", [s.mean / s.truth for s in joint], 0.95, 1.05),
        ("The naive fit: mean over truth", [s.mean / s.truth for s in naive], 0, 0.8),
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


def bootstrap() -> str:
    runs, rows = bootstrap_runs(), []
    for plain, drawn in zip(runs[::2], runs[1::2], strict=True):
        whole, short = (result_of(run).cells[0].methods[0] for run in (plain, drawn))
        spread, mean = whole.coefficient("w").empirical_se, short.coefficient("w").mean_bootstrap_se
        numbers = map(figures, (spread, mean, mean / spread))
        design = plain.design["name"] + f", error variance {plain.design.get('error_variance')}" * (
            "error_variance" in plain.design
        )
        holds = "" if plain.design == NOISY_BUMPS else verdict(abs(mean / spread - 1) <= 0.15)
        rows.append([f"`{whole.label}`", design, *numbers, holds])
    return markdown(["Method", "Design", "Empirical error", "Mean `bootstrap_se`", "Ratio", "Holds"], rows)


def studies_behind(name: str) -> set[str]:
    return {
        "targets": {target.preset for target in PAPER_TARGETS},
        "checks": {"health"},
        "guards": {"guards", "cures"},
    }.get(name, {name})


def table(name: str) -> str:
    if name in PRESETS:
        return paper_table(name)
    special = {"targets": targets, "checks": checks, "bootstrap": bootstrap, **real_tables.TABLES}
    return special.get(name, lambda: comparison(name))()
