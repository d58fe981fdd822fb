"""A fit's maps: choropleths where the file had polygons, and points otherwise."""

from dataclasses import dataclass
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
from spatialme.report import drawing
from spatialme.report.content import Part
from spatialme.report.drawing import Plot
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
    """`rows` are the observations that its marks show: `polygons` if there are any, and else `points`."""

    rows: pl.Series
    points: Array
    polygons: list[Path] | None = None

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
        means = rows.select("row", value=pl.col(column).mean().over(_PLACE))
        return np.asarray(self.rows.replace_strict(means["row"], means["value"], default=None).to_numpy(), dtype=float)

    def draw(
        self, title: str, values: Array, colours: str, norm: Normalize, caption: str, ratios: bool = False
    ) -> Plot:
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
    names = ("row",) if result.places in (None, result.n) else ("area", "id", "row")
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
    for term in result.error_prone_terms:
        observed = chart.values(own, f"observed_{term}")
        scale = Normalize(np.nanmin(observed), np.nanmax(observed))
        found.append(chart.draw(f"Observed {term}", observed, "viridis", scale, "As in the data."))
        if fit.corrected:
            true = chart.values(own, f"estimated_{term}")
            found.append(
                chart.draw(f"Estimated true {term}", true, "viridis", scale, f"By {fit.label}, on the same scale.")
            )
    if "relative_risk" in observations.columns:
        smoothed = [label for label in rows if rows[label]["relative_risk"].count()]
        found += _risks(chart, rows[smoothed[0]], smoothed[0]) if smoothed else []
    if fit.diagnostics.solver or fit.diagnostics.outcome_edf:
        found.append(_spatial_effect(result, chart, own, fit))
    if result.places not in (None, result.n):
        found.append("An area with several rows shows their mean.")
    return found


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
    caption = f"What the covariates leave of the outcome's pattern, by {fit.label}{', as a ratio' * counts}."
    return chart.draw("Spatial effect", effect, "RdBu_r", _about_zero(effect), caption, counts)
