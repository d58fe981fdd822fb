"""What a fit's residuals say of its model, and how the fits compare."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from spatialme.errors import listing
from spatialme.numerics import Array, compiled, fixed_sample, independent_columns
from spatialme.problem.neighbours import Graph, nearest_graph
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import Curve, Estimate, RowValues
from spatialme.regression.families import counts_of
from spatialme.regression.least_squares import least_squares
from spatialme.results.base import Notice
from spatialme.results.estimates import Fit, MoransI, Variogram
from spatialme.results.fit import Disagreement

_VARIOGRAM_ROWS = 3000
_BINS = 15
_MORAN_ROWS = 20_000
_MORAN_NEIGHBOURS = 6
_DISAGREEMENT = 1.96
# Below this, Moran's I is far from normal.
_FEWEST_MORAN_PLACES = 8
# Strict, since every fit of a request is tested.
_MORAN_LEVEL = 0.01
# Of the outcome's standard deviation.
_MERE_ROUNDING = 1e-6


@compiled
def _bin_pairs(points: Array, values: Array, reach: float) -> Array:
    """Per distance bin: pairs, summed distance, summed half squared difference."""
    totals = np.zeros((3, 4 * _BINS))
    # Slightly more than the bins, so that a regular grid's distances never fall on an edge.
    scale = _BINS / reach * 1.0000123
    x, y, distance = points[:, 0].copy(), points[:, 1].copy(), np.empty(len(points))
    for i in range(len(points)):
        for j in range(i):
            distance[j] = np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2)
        for j in range(i):
            # Pairs out of reach go to spare bins, which is quicker than a branch that cannot be predicted.
            k = min(int(distance[j] * scale), 4 * _BINS - 1)
            totals[0, k] += 1
            totals[1, k] += distance[j]
            totals[2, k] += (values[i] - values[j]) ** 2 / 2
    return totals[:, :_BINS]


def variogram(points: Array, values: Array, curve: Curve | None, term: str | None = None) -> Variogram:
    """Matheron's estimator, out to a third of the map's diameter."""
    seen = np.flatnonzero(~np.isnan(values))
    sample = seen[fixed_sample(len(seen), _VARIOGRAM_ROWS)]
    reach = 2 / 3 * np.hypot(*(points[sample] - points[sample].mean(axis=0)).T).max()
    totals = _bin_pairs(points[sample], values[sample], max(reach, 1e-200))
    pairs, distance, semivariance = totals[:, totals[0] > 0]
    fitted = curve(distance / pairs) if curve else None
    return Variogram(
        term=term,
        distance=(distance / pairs).tolist(),
        semivariance=(semivariance / pairs).tolist(),
        pairs=pairs.astype(int).tolist(),
        fitted=None if fitted is None else fitted.tolist(),
    )


def morans_i(graph: Graph, values: Array) -> MoransI | None:
    """With Cliff & Ord's moments under randomisation."""
    n, centred = len(values), values - values.mean()
    squares = float(centred @ centred)
    if n < _FEWEST_MORAN_PLACES or squares == 0 or graph.nnz == 0:
        return None
    total, s1, s2 = graph.sum(), 2 * np.sum(graph.data**2), 4 * np.sum(graph.sum(axis=1) ** 2)
    value, expected = n / total * float(centred @ (graph @ centred)) / squares, -1 / (n - 1)
    kurtosis = n * np.sum((centred**2 / squares) ** 2)
    second = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * total**2) - kurtosis * (
        (n * n - n) * s1 - 2 * n * s2 + 6 * total**2
    )
    variance = second / ((n - 1.0) * (n - 2) * (n - 3) * total**2) - expected**2
    return MoransI(
        value=value, expected=expected, p_value=ndtr((expected - value) / np.sqrt(variance)) if variance > 0 else None
    )


class Examiner:
    """Adds to each fit the diagnostics that come from its residuals, averaged within each place."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._graphs: dict[bytes, Graph] = {}

    def examine(self, fit: Fit, estimate: Estimate, rows: RowValues) -> None:
        if self._problem.places.mapped:
            residuals = self._residuals(fit, rows)
            self._add_morans_i(fit, residuals)
            if self._problem.places.points is not None:
                self._add_variograms(fit, estimate, rows, residuals)

    def _residuals(self, fit: Fit, rows: RowValues) -> Array:
        """For counts, Pearson's."""
        problem = self._problem
        if (counts := counts_of(problem)) is None:
            return problem.places.means(problem.outcome - rows.fitted, problem.precisions)
        own = (each.estimate for each in fit.parameters if each.name == counts.distribution.dispersion_name)
        counts = counts.with_dispersion(next(own, 0.0))
        residuals = problem.places.means(counts.filled_in(rows.fitted) - rows.fitted)
        variances = np.where(np.isnan(problem.outcome), np.nan, counts.variance(counts.predictor(rows.fitted)))
        sizes = np.maximum(np.bincount(problem.places.of_row, ~np.isnan(variances)), 1)
        return residuals / np.sqrt(np.maximum(problem.places.means(variances) / sizes, 1e-12))

    def _add_morans_i(self, fit: Fit, residuals: Array) -> None:
        problem, seen = self._problem, np.flatnonzero(~np.isnan(residuals))
        # Without a nugget the residuals are zero but for rounding.
        scale = 1 if problem.kind.is_count else np.nanstd(problem.outcome)
        if residuals[seen].std() <= _MERE_ROUNDING * scale:
            return
        graph = problem.places.graph
        if graph is None:
            seen = seen[fixed_sample(len(seen), _MORAN_ROWS)]
        if (key := seen.tobytes()) not in self._graphs:
            self._graphs[key] = (
                nearest_graph(problem.places.located[seen], _MORAN_NEIGHBOURS)
                if graph is None
                else graph[seen][:, seen]
            )
        fit.diagnostics.morans_i = moran = morans_i(self._graphs[key], residuals[seen])
        if moran and moran.p_value is not None and moran.p_value < _MORAN_LEVEL:
            fit.warnings.append(Notice.of("residual_autocorrelation", morans_i=moran.value))

    def _add_variograms(self, fit: Fit, estimate: Estimate, rows: RowValues, residuals: Array) -> None:
        problem, places = self._problem, self._problem.places
        if not problem.kind.is_count:
            effect = rows.spatial_effect
            if estimate.residuals_use_observed:
                coefficients = [fit.coefficient(term).estimate for term in problem.terms]
                effect = effect + np.nan_to_num(problem.design_with(rows.covariates) - problem.design) @ coefficients
            residuals = residuals + places.means(effect)
        fit.diagnostics.residual_variogram = variogram(places.located, residuals, estimate.residual_curve)
        if fit.corrected:
            curves: Sequence[Curve | None] = estimate.covariate_curves or [None] * len(problem.noisy_terms)
            fit.diagnostics.covariate_variograms = [
                variogram(places.located, self._detrended(k), curves[k], term)
                for k, term in enumerate(problem.noisy_terms)
            ]

    def _detrended(self, k: int) -> Array:
        problem = self._problem.cross_section
        seen = problem.measured_cells(k)
        design = problem.unit_means(problem.exact)[seen]
        design = design[:, ~np.isnan(design).any(axis=0)]
        residuals = problem.measured[:, k].copy()
        residuals[seen] = least_squares(design[:, np.r_[True, independent_columns(design[:, 1:])]], residuals[seen])[2]
        return residuals


def compare(problem: Problem, fits: list[Fit]) -> tuple[list[Disagreement], list[Notice]]:
    disagreements, notices = [], []
    for first, second in combinations([fit for fit in fits if fit.corrected and fit.status == "ok"], 2):
        for term in problem.noisy_terms:
            a, b = first.coefficient(term), second.coefficient(term)
            errors = [row.jackknife_se or row.se or np.inf for row in (a, b)]
            z = float((a.estimate - b.estimate) / np.linalg.norm(errors))
            if abs(z) > _DISAGREEMENT:
                disagreements.append(Disagreement(term=term, labels=(first.label, second.label), z=z))
    for term in dict.fromkeys(each.term for each in disagreements):
        pairs = [" and ".join(each.labels) for each in disagreements if each.term == term]
        notices.append(Notice.of("methods_disagree", term=term, pairs=listing(pairs, len(pairs), 4)))
    return disagreements, notices + _confounding(fits)


def tests_confounding(fit: Fit) -> bool:
    """Return whether a fit has a test of confounding. Margins that follow the estimate set it off, and so void it."""
    return fit.diagnostics.confounding_p_value is not None and not fit.warns("margins_follow_estimate")


def _confounding(fits: list[Fit]) -> list[Notice]:
    for fit in filter(tests_confounding, fits):
        if fit.warns("spatial_confounding"):
            return [Notice.of("spatial_confounding", "other_fits", label=fit.label)]
    return []
