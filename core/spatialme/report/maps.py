"""A fit's maps: choropleths where the file had polygons, and points otherwise."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from spatialme.numerics import Array, fixed_sample
from spatialme.report import drawing, structure
from spatialme.report.content import Part
from spatialme.report.drawing import Plot
from spatialme.requests.families import TIMES
from spatialme.results import FitResult
from spatialme.results.fit import Fit

_MOST_POINTS = 30_000
# With more marks or corners than this, the map is a picture within its SVG, which keeps the report small.
_MOST_VECTORS = 4000
_MOST_BORDERED = 1000
# A spatial effect below this share of the outcome's spread is rounding.
_NO_EFFECT = 1e-3
_EXCEEDANCE_BANDS = [0, 0.05, 0.2, 0.8, 0.95, 1]
_NO_VALUE = "#d1d5db"
# A point's marker takes as much of an SVG as this many of a polygon's corners.
_MARKER_SIZE = 5
_PLACE = "place"


@dataclass(frozen=True)
class _Map:
    """`rows` are the observations that its marks show: `polygons` if there are any, and else `points`.

    A panel's map shows one `period`.
    """

    rows: pl.Series
    points: Array
    polygons: list[Path] | None = None
    period: str | None = None

    @classmethod
    def of(cls, outlines: pl.DataFrame | None, rows: pl.DataFrame) -> "_Map | None":
        if outlines is None:
            if "x" not in rows.columns:
                return None
            rows = rows.unique(["x", "y", _PLACE], keep="first", maintain_order=True)
            rows = rows[fixed_sample(rows.height, _MOST_POINTS)]
            return cls(rows["row"], rows.select("x", "y").to_numpy())
        import shapely

        shapes = shapely.from_wkb(outlines["wkb"].to_list())
        if not (shapely.get_dimensions(shapes) == 2).any():
            return cls(outlines["row"], shapely.bounds(shapely.centroid(shapes))[:, :2])
        paths = []
        for shape in shapely.orient_polygons(shapes):
            rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
            paths.append(Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings)))
        return cls(outlines["row"], shapely.get_coordinates(shapes), paths)

    @cached_property
    def _height(self) -> float:
        width, height = np.nanmax(self.points, axis=0) - np.nanmin(self.points, axis=0)
        return 1.0 + 0.95 * drawing.WIDTH * float(np.clip(height / (width or 1), 0.15, 0.8))

    def values(self, rows: pl.DataFrame, column: str) -> Array:
        """An area with several rows shows their mean."""
        shown = pl.col(column) if self.period is None else pl.when(pl.col("period") == self.period).then(column)
        means = rows.select("row", value=shown.mean().over(_PLACE))
        return np.asarray(self.rows.replace_strict(means["row"], means["value"], default=None).to_numpy(), dtype=float)

    def draw(
        self, title: str, values: Array, colours: str, norm: Normalize, caption: str, ratios: bool = False
    ) -> Plot:
        if self.period is not None:
            title = f"{title}, {self.period}"
        caption += " Grey marks no value." * bool(np.isnan(values).any())
        return Plot(title, partial(self._figure, title, values, colours, norm, ratios), caption)

    def _figure(self, title: str, values: Array, colours: str, norm: Normalize, ratios: bool) -> Figure:
        figure, panel = drawing.canvas(self._height)
        style: dict[str, Any] = {"norm": norm, "cmap": colormaps[colours].with_extremes(bad=_NO_VALUE)}
        if self.polygons is None:
            size = np.clip(9000 / len(values), 1, 45)
            rim = 0.25 * (len(values) <= _MOST_BORDERED)
            marks = panel.scatter(
                *self.points.T, c=values, s=size, linewidths=rim, edgecolors="#4b5563", plotnonfinite=True, **style
            )
        else:
            bordered = len(values) <= _MOST_BORDERED
            marks = PathCollection(
                self.polygons, linewidths=0.25, edgecolors="#4b5563" if bordered else "face", **style
            )
            marks.set_array(values)
            panel.add_collection(marks)
            panel.autoscale_view()
        marks.set_rasterized(len(self.points) * (_MARKER_SIZE if self.polygons is None else 1) > _MOST_VECTORS)
        panel.set(title=drawing.wrapped(title, 48), aspect="equal")
        panel.set_axis_off()
        ticks: dict[str, Any] = {"ticks": _EXCEEDANCE_BANDS if isinstance(norm, BoundaryNorm) else MaxNLocator(4)}
        if ratios:
            ticks = dict(zip(("ticks", "format"), drawing.ratio_ticks(norm.vmin or 0, norm.vmax or 0), strict=True))
        figure.colorbar(marks, ax=panel, orientation="horizontal", shrink=0.8, aspect=30, **ticks)
        return figure


def specimen() -> Plot:
    """The least map whose drawing loads all that a real one needs."""
    return _Map(pl.Series([1, 2]), np.eye(2)).draw("Map", np.arange(2.0), "viridis", Normalize(0, 1), "")


def _with_places(result: FitResult, observations: pl.DataFrame) -> pl.DataFrame:
    """Rows are pooled only as the fit pooled them. An `id` may be a mere label, which repeats or is blank."""
    request = result.provenance.request
    is_pooled = result.places not in (None, result.n)
    if is_pooled and "area" not in request and "id" not in request.get("neighbours", {}):
        # A panel that names no areas has a place at each location.
        return observations.with_columns(pl.struct("x", "y").rank("dense").alias(_PLACE))
    names = ("area", "id", "row") if is_pooled else ("row",)
    return observations.with_columns(pl.col(next(n for n in names if n in observations.columns)).alias(_PLACE))


def _about_zero(values: Array) -> Normalize:
    reach = float(np.max(np.abs(values[np.isfinite(values)]), initial=0)) or 1.0
    return Normalize(-reach, reach)


def parts(result: FitResult, ranked: list[Fit], observations: pl.DataFrame | None) -> list[Part]:
    """Each map is that of the first of the `ranked` fits that has its column."""
    if observations is None:
        return ["Maps need the result's observations."]
    observations = _with_places(result, observations)
    rows = {fit.label: observations.filter(pl.col("label") == fit.label) for fit in ranked}
    fit = ranked[0]
    if (chart := _Map.of(result._outlines, own := rows[fit.label])) is None:
        return ["Maps need boundaries or coordinates, and the data had neither."]
    found: list[Part] = []
    periods = _well_covered_periods(result, own)
    if periods:
        chart = replace(chart, period=periods[-1])
        found.append(
            f"A place has values for each period. The maps show {periods[-1]}, the last period that is well covered. "
            "The table of observations has every period."
        )
    for item in result.provenance.request["error_prone"]:
        found += _covariate(chart, own, fit, item)
        if structure.changes(result, item["column"]):
            found += _change(chart, own, fit, item["column"], periods[0])
    # A person's hazard is relative to a baseline that has no meaning of its own, so it is no risk to map.
    if "relative_risk" in observations.columns and result.kind != TIMES:
        smoothed = [label for label in rows if rows[label]["relative_risk"].count()]
        found += _risks(chart, rows[smoothed[0]], smoothed[0]) if smoothed else []
    if fit.diagnostics.solver or fit.diagnostics.outcome_edf:
        found.append(_spatial_effect(result, chart, own, fit))
    if own.select([_PLACE, "period"] if periods else _PLACE).is_duplicated().any():
        found.append("An area with several rows shows their mean.")
    return found


def _well_covered_periods(result: FitResult, rows: pl.DataFrame) -> list[str]:
    """Return, in order, the periods whose outcome and covariates cover at least half as many places as the best."""
    if result.periods is None:
        return []
    columns = ["outcome", *(f"observed_{term}" for term in result.error_prone_terms)]
    places = [pl.col(_PLACE).filter(pl.col(column).is_not_null()).n_unique() for column in columns]
    covered = dict(rows.group_by("period").agg(pl.min_horizontal(places)).iter_rows())
    return [period for period in result.periods if 2 * covered[period] >= max(covered.values())]


def _covariate(chart: _Map, rows: pl.DataFrame, fit: Fit, item: dict[str, Any]) -> list[Part]:
    term = item["column"]
    observed = chart.values(rows, f"observed_{term}")
    if np.isnan(observed).all():
        return []
    scale = Normalize(np.nanmin(observed), np.nanmax(observed))
    pooled = ""
    if item.get("per") == "row":
        pooled = " Each row has its own value, so a place shows their mean, and not their spread."
    found: list[Part] = [chart.draw(f"Observed {term}", observed, "viridis", scale, f"As in the data.{pooled}")]
    if fit.corrected:
        true = chart.values(rows, f"estimated_{term}")
        caption = f"By {fit.label}, on the same scale.{pooled}"
        found.append(chart.draw(f"Estimated true {term}", true, "viridis", scale, caption))
    return found


def _change(chart: _Map, rows: pl.DataFrame, fit: Fit, term: str, first: str) -> list[Part]:
    """Return the map of a covariate's change from the `first` period to the chart's own, if it has any."""
    column = f"estimated_{term}" if fit.corrected else f"observed_{term}"
    change = chart.values(rows, column) - replace(chart, period=first).values(rows, column)
    if not (np.abs(change) > _NO_EFFECT * np.nanstd(rows[column].to_numpy())).any():
        return []
    title = f"Change in {term}, {first} to {chart.period}"
    caption = f"Of the true value, as {fit.label} estimates it." if fit.corrected else "As in the data."
    return [replace(chart, period=None).draw(title, change, "PuOr_r", _about_zero(change), caption)]


def _risks(chart: _Map, rows: pl.DataFrame, label: str) -> list[Part]:
    logs = np.log(np.maximum(chart.values(rows, "relative_risk"), 1e-300))
    bands = BoundaryNorm(_EXCEEDANCE_BANDS, 256, clip=True)
    caption = "The probability that the relative risk is above 1. Beyond 0.95, or below 0.05, the evidence is strong."
    return [
        chart.draw(
            "Smoothed relative risk", logs, "RdBu_r", _about_zero(logs), f"By {label}; 1 is the expected risk.", True
        ),
        chart.draw("Probability of raised risk", chart.values(rows, "exceedance"), "RdBu_r", bands, caption),
    ]


def _spatial_effect(result: FitResult, chart: _Map, rows: pl.DataFrame, fit: Fit) -> Part:
    effect = chart.values(rows, "spatial_effect")
    counts = result.kind.is_count
    spread = 1.0 if counts else float(np.nanstd(rows["outcome"].to_numpy()))
    if not (np.abs(effect) > _NO_EFFECT * spread).any():
        return f"{fit.label} estimates the spatial effect at zero: the covariates leave no pattern to map."
    scale = ""
    if counts:
        scale = f", as a {result.kind.measure}" if result.kind == TIMES else ", as a ratio"
    caption = f"What the covariates leave of the outcome's pattern, by {fit.label}{scale}."
    if groups := result.provenance.request.get("groups"):
        caption += f" It includes the intercepts of {' and '.join(groups)}."
    return chart.draw("Spatial effect", effect, "RdBu_r", _about_zero(effect), caption, counts)
