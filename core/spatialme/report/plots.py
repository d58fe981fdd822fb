"""The report's figures. Each is an image, so that names from the user's file can never become markup."""

import base64
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spatialme.numerics import fixed_sample
from spatialme.results import AttenuationResult, FitResult, SensitivityResult, SimulationResult
from spatialme.results.fit import Coefficient, Fit, Variogram

STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.hashsalt": "spatialme",
}
_NAIVE, _CORRECTED, _RULE = "#6b7280", "#0b5fa5", "#9ca3af"
# Okabe and Ito's colours, which stay apart under colour blindness.
_SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_WIDTH = 9.0
_MAP_POINTS = 30_000


@dataclass(frozen=True)
class Picture:
    source: str
    caption: str


def _panels(count: int, height: float, most_across: int = 3, **options: Any) -> tuple[Figure, list[Any]]:
    across = min(count, most_across)
    down = -(-count // across)
    figure = Figure(figsize=(_WIDTH, height * down), layout="constrained")
    axes = list(figure.subplots(down, across, squeeze=False, **options).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def _picture(figure: Figure, caption: str, raster: bool = False) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png" if raster else "svg", dpi=150, metadata={} if raster else {"Date": None})
    return Picture(
        f"data:image/{'png' if raster else 'svg+xml'};base64,{base64.b64encode(buffer.getvalue()).decode()}", caption
    )


def _short(text: str, width: int = 32) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return printable if len(printable) <= width else printable[: width - 1] + "…"


def _colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def _window(rows: Sequence[Coefficient]) -> tuple[float, float]:
    ends = [0.0, *(end for row in rows for end in (row.estimate, row.ci_low, row.ci_high) if end is not None)]
    margin = 0.08 * (max(ends) - min(ends)) or 1.0
    return min(ends) - margin, max(ends) + margin


def _ends(row: Coefficient, window: tuple[float, float]) -> tuple[float, float]:
    return window[0] if row.ci_low is None else row.ci_low, window[1] if row.ci_high is None else row.ci_high


def forest(result: FitResult, terms: list[str]) -> Picture:
    figure, axes = _panels(len(terms), 1.1 + 0.38 * len(result.fits), sharey=True)
    for panel, term in zip(axes, terms, strict=True):
        rows = {place: fit.coefficient(term) for place, fit in enumerate(result.fits) if fit.status == "ok"}
        window = _window(list(rows.values()))
        panel.axvline(0, color=_RULE, linewidth=0.8)
        for place, fit in enumerate(result.fits):
            colour = _CORRECTED if fit.corrected else _NAIVE
            if row := rows.get(place):
                panel.plot(
                    _ends(row, window),
                    [place] * 2,
                    ":" if None in (row.ci_low, row.ci_high) else "-",
                    color=colour,
                    linewidth=2,
                )
                panel.plot(
                    row.estimate,
                    place,
                    "o",
                    color=colour,
                    markerfacecolor=colour if fit.corrected else "white",
                    markersize=8,
                )
            else:
                panel.text(np.mean(window), place, fit.status.replace("_", " "), color=_NAIVE, ha="center", va="center")
        panel.set(xlim=window, ylim=(len(result.fits) - 0.5, -0.5), xlabel=f"Slope of {_short(term)}")
        panel.set_yticks(range(len(result.fits)), [_short(fit.label) for fit in result.fits])
    return _picture(
        figure,
        "Slopes and their intervals. Hollow grey points are naive and solid blue ones corrected; a dotted "
        "interval is unbounded.",
    )


def maps(observations: pl.DataFrame, fit: Fit, terms: list[str]) -> Picture:
    rows = observations.filter(pl.col("label") == fit.label)
    if "id" in rows.columns:
        rows = rows.unique("area" if "area" in rows.columns else "id", keep="first", maintain_order=True)
    rows = rows[fixed_sample(rows.height, _MAP_POINTS)]
    layers = []
    for term in terms:
        scale = {"cmap": "viridis", "vmin": rows[f"observed_{term}"].min(), "vmax": rows[f"observed_{term}"].max()}
        layers.append((f"observed_{term}", f"Observed {_short(term, 22)}", scale))
        layers += [(f"estimated_{term}", f"Estimated true {_short(term, 18)}", scale)] * fit.corrected
    reach = float(np.nanmax(np.abs(rows["spatial_effect"].to_numpy()))) or 1.0
    layers.append(("spatial_effect", "Spatial effect", {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}))
    x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
    figure, axes = _panels(len(layers), 1.0 + 2.8 * float(np.clip(np.ptp(y) / (np.ptp(x) or 1), 0.4, 1.3)))
    for panel, (column, title, scale) in zip(axes, layers, strict=True):
        points = panel.scatter(
            x, y, c=rows[column].to_numpy(), s=np.clip(7000 / rows.height, 1, 45), linewidths=0, **scale
        )
        panel.set(title=title, aspect="equal")
        panel.set_axis_off()
        figure.colorbar(points, ax=panel, orientation="horizontal", shrink=0.8, ticks=MaxNLocator(4))
    return _picture(figure, f"One point per place that has a value, as estimated by {fit.label}.", raster=True)


def variograms(fit: Fit) -> Picture:
    found: list[Variogram] = [*(fit.diagnostics.covariate_variograms or [])]
    found += [fit.diagnostics.residual_variogram] if fit.diagnostics.residual_variogram else []
    figure, axes = _panels(len(found), 2.9)
    for panel, each in zip(axes, found, strict=True):
        panel.plot(each.distance, each.semivariance, "o", color=_NAIVE)
        if each.fitted:
            panel.plot(each.distance, each.fitted, color=_CORRECTED)
        top = 1.15 * max([*each.semivariance, *(each.fitted or []), 1e-300])
        panel.set(
            title=_short(each.term or "Residuals"),
            xlabel="Distance",
            ylabel="Semivariance",
            xlim=(0, None),
            ylim=(0, top),
        )
    caption = (
        f"Points are the data and lines the model of {fit.label}. A rise with distance is spatial correlation; "
        "the height near zero is independent variation, which includes measurement error."
    )
    return _picture(figure, caption)


def sensitivity(result: SensitivityResult) -> Picture:
    figure, (panel,) = _panels(1, 4.2)
    points = sorted(result.points, key=lambda point: point.value)
    x = [point.value for point in points]
    curves = [
        [p.fits[m].coefficient(result.term) if p.fits[m].status == "ok" else None for p in points]
        for m in range(len(points[0].fits))
    ]
    window = _window([row for curve in curves for row in curve if row])
    lines = []
    for index, (fit, curve) in enumerate(zip(points[0].fits, curves, strict=True)):
        style = "o-" if fit.corrected else "--"
        lines += panel.plot(x, [row.estimate if row else np.nan for row in curve], style, color=_colour(index))
        if fit.corrected:
            low, high = zip(*(_ends(row, window) if row else (np.nan, np.nan) for row in curve), strict=True)
            panel.fill_between(x, low, high, color=_colour(index), alpha=0.12, linewidth=0)
    panel.axhline(0, color=_RULE, linewidth=0.8)
    panel.set(xlabel=f"Assumed {result.axis}", ylabel=f"Slope of {_short(result.term)}", ylim=window)
    figure.legend(lines, [_short(fit.label) for fit in points[0].fits], loc="outside right upper")
    return _picture(
        figure, "Corrected slopes with their intervals; naive ones are dashed. A gap is a point with no estimate."
    )


def attenuation(result: AttenuationResult) -> Picture:
    panels: dict[str, Callable[[Any], float]] = {
        "Ordinary least squares": lambda point: point.ols_factor,
        "GLS, true covariance": lambda point: point.gls_factor,
    }
    if all(curve.points[0].naive_limits for curve in result.curves):
        panels["Naive maximum likelihood"] = lambda point: point.naive_limits.attenuation_factor
    figure, axes = _panels(len(panels), 3.6, sharey=True)
    for panel, (title, factor) in zip(axes, panels.items(), strict=True):
        for index, curve in enumerate(result.curves):
            points = sorted(curve.points, key=lambda point: point.error_variance)
            x, y = [point.error_variance for point in points], [factor(point) for point in points]
            panel.plot(x, y, ".-", color=_colour(index), label=f"{curve.value:g}")
        panel.set(title=title, xlabel="Error variance", ylim=(0, 1.03))
    axes[0].set_ylabel("Naive slope / true slope")
    figure.legend(*axes[0].get_legend_handles_labels(), title=result.axis.capitalize(), loc="outside right upper")
    return _picture(figure, "The share of the true slope that each naive fit keeps.")


def simulation(result: SimulationResult, term: str) -> Picture:
    methods = result.cells[0].methods
    figure, (bias, coverage) = _panels(2, 1.6 + len(result.cells) * (0.25 + 0.13 * len(methods)), sharey=True)
    marks = []
    for index in range(len(methods)):
        rows = [cell.methods[index].coefficient(term) for cell in result.cells]
        y = np.arange(len(rows)) + 0.7 * ((index + 0.5) / len(methods) - 0.5)
        values = np.array(
            [[r.bias, r.monte_carlo_se, r.coverage, r.coverage_monte_carlo_se] for r in rows], dtype=float
        ).T
        style = {"fmt": "os^D"[index % 4], "color": _colour(index), "markersize": 5}
        marks.append(bias.errorbar(values[0], y, xerr=1.96 * np.nan_to_num(values[1]), **style))
        coverage.errorbar(values[2], y, xerr=1.96 * values[3], **style)
    bias.axvline(0, color=_RULE, linewidth=0.8)
    coverage.axvline(result.provenance.request["confidence_level"], color=_RULE, linewidth=0.8)
    bias.set_yticks(range(len(result.cells)), [textwrap.fill(name, 24) for name in result.cell_names()])
    bias.set(xlabel=f"Bias of the slope of {term}", ylim=(len(result.cells) - 0.5, -0.5))
    coverage.set(xlabel="Coverage of its interval", xlim=(-0.03, 1.03))
    figure.legend(
        marks, [_short(method.label) for method in methods], loc="outside upper center", ncols=min(len(methods), 4)
    )
    return _picture(
        figure, "Bars span 1.96 Monte Carlo standard errors. Grey lines mark no bias and the nominal coverage."
    )
