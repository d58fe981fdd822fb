"""A fit's survival curves, at a low and a high value of each error-prone covariate."""

from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from spatialme.report import drawing
from spatialme.report.content import Part
from spatialme.report.drawing import Plot
from spatialme.results import FitResult
from spatialme.results.estimates import Fit, SurvivalCurve
from spatialme.results.text import Grid, number

# The curves differ in more than colour, for print and for colour blindness.
_LINES = ("-", "--")
# The table gives the curves at these quantiles of their times.
_QUANTILES = (0.25, 0.5, 0.75, 0.9)


def parts(result: FitResult, fit: Fit) -> list[Part]:
    terms = dict.fromkeys(curve.term for curve in fit.survival_curves)
    if not terms:
        return []
    by_term = [[curve for curve in fit.survival_curves if curve.term == term] for term in terms]
    plots = [_plot(result, fit, curves) for curves in by_term]
    return [_guide(result, fit), *plots, *map(_table, by_term)]


def _guide(result: FitResult, fit: Fit) -> str:
    request = result.provenance.request
    sentences = [f"Each curve is the modelled chance of no event ({request['event']}) by each time."]
    if "entry" in request:
        sentences.append("It is for someone who was followed from the earliest entry.")
    if fit.corrected:
        sentences.append("It takes a percentile of the covariate's observed values as the true value.")
    sentences += [
        "The other covariates are at their means, and any random effect is zero, so it is no population's average.",
        "The curves have no intervals: judge their gap by the hazard ratio's. Their ends may rest on few rows.",
    ]
    return " ".join(sentences)


def _label(curve: SurvivalCurve) -> str:
    return f"{number(curve.value, 3)} ({curve.percentile}th percentile)"


def _plot(result: FitResult, fit: Fit, curves: list[SurvivalCurve]) -> Plot:
    low, high = curves
    correction = "corrected" if fit.corrected else "not corrected"
    caption = (
        f"By {fit.label}, {correction} for measurement error. The solid line is for {low.term} at {_label(low)}, "
        f"and the dashed line at {_label(high)}."
    )
    return Plot(f"Survival by {low.term}", partial(_figure, result, curves), caption)


def _figure(result: FitResult, curves: list[SurvivalCurve]) -> Figure:
    request = result.provenance.request
    figure, panel = drawing.canvas(3.6)
    # With late entry, as on a scale of age, nobody need have been followed from time 0.
    start = curves[0].times[0] if "entry" in request else 0.0
    for index, (curve, line) in enumerate(zip(curves, _LINES, strict=True)):
        panel.step([start, *curve.times], [1.0, *curve.survival], line, where="post", color=drawing.colour(index))
    panel.set_xlim(left=start)
    panel.set_ylim(bottom=max(panel.get_ylim()[0], 0.0))
    panel.set(
        xlabel=f"Time, in the units of “{drawing.short(request['outcome'], 24)}”", ylabel="Chance of no event yet"
    )
    panel.yaxis.set_major_formatter(PercentFormatter(1.0))
    labels = [f"{drawing.short(curve.term, 24)} = {_label(curve)}" for curve in curves]
    figure.legend(panel.lines, labels, loc="outside lower center")
    return figure


def _table(curves: list[SurvivalCurve]) -> Grid:
    times = curves[0].times
    shown = dict.fromkeys(round(quantile * (len(times) - 1)) for quantile in _QUANTILES)
    rows = [[number(times[index]), *(f"{curve.survival[index]:.1%}" for curve in curves)] for index in shown]
    header = ("time", *(f"at {_label(curve)}" for curve in curves))
    return Grid(f"Chance of no event yet, by {curves[0].term}", header, rows, text_columns=1)
