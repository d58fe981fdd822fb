"""The reports of an attenuation analysis and of a simulation. Both rest on assumptions, and say which."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spatialme.report import drawing
from spatialme.report.content import Content, Part
from spatialme.report.drawing import RULE, Plot
from spatialme.requests.families import LISTINGS
from spatialme.results import AttenuationResult, SimulationResult
from spatialme.results.text import Grid, number

# Each is mentioned only where a design has it.
_FEATURES = {
    "confounding": "the spatial effect has a correlation of {} with the covariate's pattern",
    "dispersion": "the counts have a dispersion of {}",
    "error_spatial_share": "a share {} of the error is spatially correlated",
    "error_spread": "error variances spread by a share {} about their mean",
    "population_spread": "log populations have a standard deviation of {}",
    "interaction": "the slope is greater by {} in one of two groups",
    "kriged_from": "the covariate is kriged from a share {} of the places",
    "missing_covariate": "a share {} of the measurements are missing",
    "missing_outcome": "a share {} of the places lack an outcome",
    "monitors": "a share {} of the places are monitors",
    "missing_periods": "a share {} of the places' periods have no rows",
    "nested_groups": "the places lie in {} groups",
    "crossed_groups": "the rows fall into {} groups that cut across places",
    "censored": "a share {} of the times are censored",
    "late_entry": "a share {} of the rows enter late",
}


def _span(values: list[Any], factor: float = 1, digits: int = 3) -> str:
    known = sorted(factor * value for value in values if value is not None)
    return " to ".join(dict.fromkeys(number(value, digits) for value in known[:1] + known[-1:])) or "unknown"


def _variances(designs: list[dict[str, Any]], prefix: str) -> str:
    spatial, own = (
        _span([each.get(f"{prefix}{name}_variance") for each in designs]) for name in ("spatial", "residual")
    )
    return f"a spatial variance of {spatial} and an independent one of {own}"


def attenuation(result: AttenuationResult) -> Content:
    request = result.provenance.request
    worst = [max(curve.points, key=lambda point: point.error_variance) for curve in result.curves]
    plain, spatial = (_span([getattr(point, name) for point in worst], 100, 2) for name in ("ols_factor", "gls_factor"))
    finding = (
        f"On this map of {result.n} places, at an error variance of {number(worst[0].error_variance)}, ordinary "
        f"least squares keeps {plain}% of the true slope, and a fit that adjusts for space keeps {spatial}%."
    )
    own = request.get(f"outcome_{result.axis}")
    assumed = (
        f"Nothing here is estimated from data. It assumes a true slope of {number(request['slope'])}; a true covariate "
        f"with {_variances([request], 'covariate_')}, and a {result.axis} of "
        f"{_span([c.value for c in result.curves])}; an outcome with {_variances([request], '')}, and "
        f"{f'the same {result.axis}' if own is None else f'a {result.axis} of {number(own)}'}; errors that are "
        "independent between places; and no confounding. Set these to match your study."
    )
    factors: dict[str, Callable[[Any], float]] = {
        "Ordinary least squares": lambda point: point.ols_factor,
        "Adjusting with the true covariance": lambda point: point.gls_factor,
    }
    if all(curve.points[0].naive_limits for curve in result.curves):
        factors["Adjusting with a fitted covariance"] = lambda point: point.naive_limits.attenuation_factor
    plots: list[Part] = [
        Plot(title, partial(_attenuation_figure, result, title, factor)) for title, factor in factors.items()
    ]
    sections: dict[str, list[Part]] = {"The share of the slope that is kept": plots, "In full": [*result.grids()]}
    return Content("Expected bias of the naive fit", [finding], [assumed], sections)


def _attenuation_figure(result: AttenuationResult, title: str, factor: Callable[[Any], float]) -> Figure:
    figure, panel = drawing.canvas(3.2)
    for index, curve in enumerate(result.curves):
        points = sorted(curve.points, key=lambda point: point.error_variance)
        x, y = [point.error_variance for point in points], [factor(point) for point in points]
        panel.plot(x, y, ".-", color=drawing.colour(index), label=f"{curve.value:g}")
    panel.set(title=title, xlabel="Error variance", ylabel="Naive slope / true slope", ylim=(0, 1.03))
    figure.legend(title=result.axis.capitalize(), loc="outside right upper")
    return figure


def simulation(result: SimulationResult) -> Content:
    methods, findings = result.cells[0].methods, []
    for index, method in enumerate(methods):
        rows = [cell.methods[index].coefficient("w") for cell in result.cells]
        ends = result.coverage_interval(rows[0]) if len(rows) == 1 else None
        findings.append(
            f"With {method.label}, the slope's bias is {_span([row.bias for row in rows])}, and its interval covers "
            f"the truth {_span([row.coverage for row in rows], 100)}% of the time"
            + (f" (95% interval {_span([*ends], 100, 2)}%)." if ends else ".")
        )
    report = Content("Simulation study", findings, [*_assumed(result)], methods={m.label: m.method for m in methods})
    for row in methods[0].coefficients[1:]:
        report.sections[f"The slope of {row.term}"] = [*_simulation_plots(result, row.term or "")]
    report.sections["In full"] = [*result.grids(), _designs(result)]
    return report


def _assumed(result: SimulationResult) -> list[str]:
    designs = [cell.design for cell in result.cells]
    first = designs[0]

    def each(name: str) -> str:
        return _span([design.get(name) for design in designs])

    places = f"{each('n')} places" if "n" in first else "your own map"
    covariate = f"a Gaussian field with {_variances(designs, 'covariate_')}"
    if first.get("covariate") or first["covariate_shape"] == "bumps":
        covariate = f"the column {first['covariate']}" if first.get("covariate") else "a smooth surface of bumps"
    elif first.get("sample_size"):
        covariate = f"a share with a mean of {each('share_mean')}, whose log odds are {covariate}"
    features = [text.format(each(name)) for name, text in _FEATURES.items() if any(d.get(name) for d in designs)]
    if any(design.get("periods", 1) > 1 for design in designs):
        features.append(f"each place is seen in {each('periods')} periods, over which the effects change")
    if first.get("per") == "row":
        features.append("each row has a true covariate and a reading of its own")
    kind = "Berkson" if first.get("error_kind") == "berkson" else "classical"
    error = f"Its {kind} error has a variance of {each('error_variance')}."
    if first.get("sample_size"):
        error = _survey(first)
    return [
        f"These figures hold for data like those simulated, {result.replicates} times for each of {len(designs)} "
        f"design(s). There, on {places}, the outcome is {LISTINGS[first['family']].title} with a true slope of "
        f"{each('slope')}, {_variances(designs, '')}. The true covariate is {covariate}. {error}"
        + (f" Also, {'; '.join(features)}." if features else ""),
        "A fit that reports that it is not identified counts as covering, and one that fails as a miss.",
    ]


def _survey(design: dict[str, Any]) -> str:
    unit = "percentage" if design["share_unit"] == "percent" else "proportion"
    uneven = design["population"] or design["population_spread"]
    where = "in the average place, and more where more people live" if uneven else "in each place"
    return (
        f"A survey estimates it as a {unit}, from a sample of {design['sample_size']:,.10g} {where}. The published "
        f"margins come from the same samples, on {design['margin_freedom']:,.10g} degrees of freedom, so they are "
        "noisy and follow the estimates."
    )


def _designs(result: SimulationResult) -> Grid:
    rows = []
    for name in result.cells[0].design:
        values = dict.fromkeys(str(cell.design.get(name)) for cell in result.cells)
        rows += [[name, drawing.short(", ".join(values), 80)]] if set(values) - {"None"} else []
    return Grid("The design's settings", ("setting", "values"), rows)


def _simulation_plots(result: SimulationResult, term: str) -> list[Plot]:
    plots = []
    for name, target in (("Bias", 0.0), ("Coverage", result.provenance.request["confidence_level"])):
        caption = "Bars are Wilson's 95% intervals." if target else "Bars span 1.96 Monte Carlo standard errors."
        draw = partial(_simulation_figure, result, term, name, target)
        plots.append(Plot(f"{name} for {term}", draw, f"{caption} The grey line is the aim."))
    return plots


def _simulation_figure(result: SimulationResult, term: str, name: str, target: float) -> Figure:
    methods = result.cells[0].methods
    figure, panel = drawing.canvas(
        1.0 + 0.22 * ((len(methods) + 1) // 2) + len(result.cells) * (0.3 + 0.13 * len(methods))
    )
    marks = []
    for index in range(len(methods)):
        rows = [cell.methods[index].coefficient(term) for cell in result.cells]
        y = np.arange(len(rows)) + 0.7 * ((index + 0.5) / len(methods) - 0.5)
        values = np.array([row.bias if name == "Bias" else row.coverage for row in rows], dtype=float)
        reach = 1.96 * np.array([row.monte_carlo_se or 0 for row in rows])
        if name == "Coverage":
            ends = np.array([result.coverage_interval(row) or (np.nan, np.nan) for row in rows])
            reach = np.abs(ends.T - values)
        marks.append(panel.errorbar(values, y, xerr=reach, fmt="os^D"[index % 4], color=drawing.colour(index), ms=5))
    panel.locator_params(axis="x", nbins=4)
    panel.axvline(target, color=RULE, linewidth=0.8)
    panel.set_yticks(range(len(result.cells)), [drawing.wrapped(each, 18) for each in result.cell_names()], size=8)
    panel.set(xlabel=name, ylim=(len(result.cells) - 0.5, -0.5), xlim=(-0.03, 1.03) if target else None)
    figure.legend(marks, [drawing.short(method.label, 22) for method in methods], loc="outside upper center", ncols=2)
    return figure
