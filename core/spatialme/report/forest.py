"""Each method's effect of one covariate, with its interval."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialme.report import drawing, wording
from spatialme.report.drawing import CORRECTED, NAIVE, RULE, Plot
from spatialme.results import FitResult, effects
from spatialme.results.effects import Effect
from spatialme.results.fit import Coefficient, Fit

_DOUBTS = {"weak_identification", "not_converged", "unbounded_interval", "se_understates_interval"}
# A fit and one of its slopes, or None if it has no estimate.
Line = tuple[Fit, Coefficient | None]


def is_doubtful(fit: Fit) -> bool:
    return fit.warns(*_DOUBTS)


def forest(result: FitResult, term: str) -> Plot:
    label = result.recommended and result.recommended.label
    lines: list[Line] = [
        (fit, row) for fit in result.fits for row in (result.main_rows(fit, term) if fit.status == "ok" else [None])
    ]
    # A weak fit that is not to be reported does not set the scale.
    sound = [row for fit, row in lines if row and (fit.label == label or not is_doubtful(fit))]
    whole = [result.effect(row) for fit, row in lines if row and fit.label == label]
    limits = drawing.window([result.effect(row) for row in sound or [row for _, row in lines if row]], whole)
    caption = _caption(result, [result.effect(row) for _, row in lines if row], limits)
    return Plot(f"Effect of {term}", partial(_figure, result, term, lines, limits), caption)


def _figure(result: FitResult, term: str, lines: list[Line], limits: tuple[float, float]) -> Figure:
    figure, panel = drawing.canvas(0.75 + 0.46 * len(lines))
    panel.axvline(0, color=RULE, linewidth=0.8, zorder=0)
    for height, (fit, row) in enumerate(lines):
        _draw_name(panel, height, result, (fit, row), term)
        if row is not None:
            _draw_effect(panel, height, result.effect(row), fit.corrected, limits)
    panel.set(xlim=limits, ylim=(len(lines) - 0.6, -0.65), yticks=[])
    panel.spines.left.set_visible(False)
    drawing.label_effects(panel.xaxis, result, term, limits)
    return figure


def _draw_name(panel: Axes, height: int, result: FitResult, line: Line, term: str) -> None:
    """Above its line, which leaves the whole width for the interval."""
    fit, row = line
    name = f"{wording.plain_name(result, fit)} ({drawing.short(fit.label, 19)})"
    if row and (group := row.name.removeprefix(term)):
        name = f"{drawing.short(fit.label, 22)}{drawing.short(group)}"
    colour, across = CORRECTED if fit.corrected else NAIVE, panel.get_yaxis_transform()
    weight = "bold" if result.recommended and fit.label == result.recommended.label else "normal"
    behind = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
    panel.text(0, height - 0.25, name, weight=weight, bbox=behind, fontsize=8.5, color=colour, transform=across)
    if row is None:
        panel.text(
            0.5, height + 0.15, "no estimate", ha="center", style="italic", fontsize=8.5, color=colour, transform=across
        )


def _draw_effect(panel: Axes, height: int, effect: Effect, corrected: bool, limits: tuple[float, float]) -> None:
    colour, dashes = CORRECTED if corrected else NAIVE, ":" if None in (effect.low, effect.high) else "-"
    panel.plot(drawing.ends(effect, limits), [height] * 2, dashes, color=colour, linewidth=2)
    for end, edge, arrow in zip(drawing.ends(effect, limits), limits, "<>", strict=True):
        if not limits[0] < end < limits[1]:
            panel.plot(edge, height, arrow, clip_on=False, color=colour, markersize=5)
    marker = "<" if effect.value < limits[0] else ">" if effect.value > limits[1] else "o"
    fill = colour if corrected else "white"
    panel.plot(np.clip(effect.value, *limits), height, marker, clip_on=False, color=colour, markerfacecolor=fill)


def _caption(result: FitResult, shown: list[Effect], limits: tuple[float, float]) -> str:
    sentences = [f"Estimates and {effects.level(result.provenance.request)} intervals."]
    if result.recommended and result.recommended.label:
        sentences.append("The one to report is in bold.")
    ends = [end for effect in shown for end in drawing.ends(effect, limits)]
    if min(ends) < limits[0] or max(ends) > limits[1]:
        sentences.append("An arrow marks what lies beyond the edge.")
    if any(None in (effect.low, effect.high) for effect in shown):
        sentences.append("A dotted interval is unbounded.")
    return " ".join(sentences)
