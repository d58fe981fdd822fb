"""One self-contained HTML report for any result."""

import json
import threading
import warnings
from dataclasses import dataclass, field
from importlib.resources import files

import jinja2
import matplotlib
import polars as pl

from spatialme.report import plots, wording
from spatialme.results import AttenuationResult, FitResult, Result, SensitivityResult, SimulationResult
from spatialme.results.base import Notice
from spatialme.results.text import Grid, number

_MOST_TERMS = 6
_MOST_REQUEST_CHARACTERS = 20_000
# Matplotlib's settings are global.
_drawing = threading.Lock()


@dataclass
class _Content:
    title: str
    summary: list[str]
    notices: list[tuple[str, Notice]]
    methods: dict[str, str] = field(default_factory=dict)
    opening: list[str] = field(default_factory=list)
    sections: list[tuple[str, plots.Picture | Grid | str]] = field(default_factory=list)


def render_report(result: Result, observations: pl.DataFrame | None = None) -> str:
    """A fit's maps need its observations, which a result made in this process already has."""
    with _drawing, matplotlib.rc_context(plots.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        content = _content(result, result._observations if observations is None else observations)
    paragraph, references = wording.methods_paragraph(result, content.methods)
    request = json.dumps(result.provenance.request, indent=2, ensure_ascii=False)
    template: jinja2.Template = jinja2.Template(
        files(__package__).joinpath("report.html").read_text(encoding="utf-8"), autoescape=True, trim_blocks=True
    )
    return template.render(
        content=content,
        paragraph=paragraph,
        references=references,
        digest=result.provenance.data_sha256,
        request=request[:_MOST_REQUEST_CHARACTERS] + ("\n…" if len(request) > _MOST_REQUEST_CHARACTERS else ""),
    )


def _content(result: Result, observations: pl.DataFrame | None) -> _Content:
    notices = result.all_warnings()
    if isinstance(result, FitResult):
        return _fit(result, observations)
    if isinstance(result, SensitivityResult):
        methods = {fit.label: fit.method for fit in result.points[0].fits}
        content = _Content(
            f"Sensitivity to error in {result.term}", wording.sensitivity_summary(result), notices, methods
        )
        content.sections = [("The slope by assumed error", plots.sensitivity(result))]
    elif isinstance(result, AttenuationResult):
        content = _Content("Expected bias of the naive fit", wording.attenuation_summary(result), notices)
        content.sections = [("Attenuation", plots.attenuation(result))]
    else:
        assert isinstance(result, SimulationResult)
        first = result.cells[0].methods
        content = _Content(
            "Simulation study", wording.simulation_summary(result), notices, {m.label: m.method for m in first}
        )
        content.sections = [
            (f"Bias and coverage: {row.term}", plots.simulation(result, row.term or ""))
            for row in first[0].coefficients[1:]
        ]
    content.sections += [(grid.title, grid) for grid in result.grids()]
    return content


def _fit(result: FitResult, observations: pl.DataFrame | None) -> _Content:
    request, label = result.provenance.request, result.recommended and result.recommended.label
    leading = result[label] if label else wording.leading_fit(result.fits)
    noisy = [item["column"] for item in request["error_prone"]]
    terms = noisy or [row.term for row in (leading.coefficients[1:] if leading else [])][:_MOST_TERMS]
    title = wording.outcome_name(request) + (f" and {', '.join(noisy)}" if noisy else "")
    summary = [f"{result.extent} were used and {result.dropped_rows} dropped.", *wording.fit_summary(result, terms)]
    content = _Content(title, summary, result.all_warnings(), {fit.label: fit.method for fit in result.fits})
    content.opening = wording.recommendation(result, terms)
    if leading and terms:
        content.sections.append(("Naive and corrected slopes", plots.forest(result, terms)))
    if leading and observations is not None and "x" in observations.columns:
        content.sections.append(("Maps", plots.maps(observations, leading, noisy)))
    if leading and leading.diagnostics.residual_variogram:
        content.sections.append(("Variograms", plots.variograms(leading)))
    elif leading:
        content.sections.append(("Maps and variograms", "These need a location for each row, and none was given."))
    content.sections += [(grid.title, grid) for grid in (*result.grids(), _parameters(result)) if grid.rows]
    return content


def _parameters(result: FitResult) -> Grid:
    rows = []
    for fit in result.fits:
        found = fit.diagnostics
        entries: list[tuple[str, str, str, float | None, float | None]] = [
            (
                p.name,
                ", ".join(filter(None, (p.term, p.other_term))),
                "fixed" if p.fixed else "on a boundary" * p.at_boundary,
                p.estimate,
                p.se,
            )
            for p in fit.parameters
        ]
        for name in ("instrument_strength", "spatial_share"):
            entries += [(name, each.term, "", each.value, None) for each in getattr(found, name) or []]
        if found.morans_i:
            entries.append(("morans_i", "", f"p = {number(found.morans_i.p_value, 2)}", found.morans_i.value, None))
        rows += [[fit.label if i == 0 else "", *entry[:3], *map(number, entry[3:])] for i, entry in enumerate(entries)]
    return Grid("Parameters and diagnostics", ("method", "name", "of", "note", "estimate", "se"), rows, text_columns=4)
