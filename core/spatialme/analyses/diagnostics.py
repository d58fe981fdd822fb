"""Checks that say when not to trust a fit."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from spatialme.errors import listing
from spatialme.numerics import Array, Indices, compiled, fixed_sample
from spatialme.problem.neighbours import Graph, nearest_graph
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import Curve, Estimate, RowValues
from spatialme.regression.families import counts_of
from spatialme.regression.least_squares import least_squares
from spatialme.results.base import Notice
from spatialme.results.fit import DataDiagnostics, Disagreement, Fit, MoransI, SharedValues, Variogram

_VARIOGRAM_ROWS = 3000
_BINS = 15
_MORAN_ROWS = 20_000
_MORAN_NEIGHBOURS = 6
_DISAGREEMENT = 1.96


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
    sample = fixed_sample(len(points), _VARIOGRAM_ROWS)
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
    if n < 8 or squares == 0:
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
    """Adds to each fit the diagnostics that come from its residuals."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _neighbourhood(self) -> tuple[Indices, Graph]:
        places = self._problem.places
        if places.graph is not None:
            return np.arange(self._problem.n), places.graph
        sample = fixed_sample(self._problem.n, _MORAN_ROWS)
        return sample, nearest_graph(places.located[sample], _MORAN_NEIGHBOURS)

    def examine(self, fit: Fit, estimate: Estimate, rows: RowValues) -> None:
        problem, points = self._problem, self._problem.places.points
        if points is None and problem.places.graph is None:
            return
        residuals = problem.outcome - rows.fitted
        if counts := counts_of(problem):
            share = rows.fitted / counts.exposure if counts.binomial else 0
            residuals = residuals / np.sqrt(np.maximum(rows.fitted * (1 - share), 1e-12))
        sample, graph = self._neighbourhood
        # Without a nugget the residuals are zero but for rounding.
        if residuals.std() > 1e-6 * (1 if counts else problem.outcome.std()):
            fit.diagnostics.morans_i = moran = morans_i(graph, residuals[sample])
            if moran and moran.p_value is not None and moran.p_value < 0.01:
                message = (
                    f"Neighbouring residuals are alike (Moran's I = {moran.value:.2g}), so this method misses some "
                    "spatial structure and its standard errors may be too small."
                )
                fit.warnings.append(Notice(code="residual_autocorrelation", message=message))
        if points is None:
            return
        if counts is None:
            residuals = residuals + rows.spatial_effect
            if estimate.residuals_use_observed:
                slopes = [fit.coefficient(term).estimate for term in problem.noisy_terms]
                residuals = residuals + (rows.covariates - problem.noisy) @ slopes
        fit.diagnostics.residual_variogram = variogram(points, residuals, estimate.residual_curve)
        if fit.corrected:
            detrended = least_squares(problem.exact, problem.noisy)[2]
            curves: Sequence[Curve | None] = estimate.covariate_curves or [None] * len(problem.noisy_terms)
            fit.diagnostics.covariate_variograms = [
                variogram(points, *each) for each in zip(detrended.T, curves, problem.noisy_terms, strict=True)
            ]


def shared_values(problem: Problem) -> tuple[list[SharedValues], list[Notice]]:
    """Rows that inherit one area's value share its error, which every correction assumes they do not."""
    places = problem.places
    if places.points is None or places.starts_location.all():
        return [], []
    location, found = np.cumsum(places.starts_location), []
    for term, values in zip(problem.noisy_terms, problem.noisy.T, strict=True):
        order = np.lexsort((values, location))
        same = (np.diff(location[order]) == 0) & (np.diff(values[order]) == 0)
        if same.any():
            found.append(SharedValues(term=term, rows=int(np.sum(np.r_[same, False] | np.r_[False, same]))))
    message = (
        "{0.rows} rows share both their location and their value of '{0.term}' with another row. Their errors are "
        "not independent, so the corrections fall short. Aggregate to one row per area."
    )
    return found, [Notice(code="shared_covariate_values", message=message.format(each)) for each in found]


def compare(problem: Problem, fits: list[Fit]) -> tuple[DataDiagnostics, list[Notice]]:
    shared, notices = shared_values(problem)
    disagreements = []
    for first, second in combinations([fit for fit in fits if fit.corrected and fit.status == "ok"], 2):
        for term in problem.noisy_terms:
            a, b = first.coefficient(term), second.coefficient(term)
            errors = [row.jackknife_se or row.se or np.inf for row in (a, b)]
            z = float((a.estimate - b.estimate) / np.linalg.norm(errors))
            if abs(z) > _DISAGREEMENT:
                disagreements.append(Disagreement(term=term, labels=(first.label, second.label), z=z))
    for term in dict.fromkeys(each.term for each in disagreements):
        pairs = [" and ".join(each.labels) for each in disagreements if each.term == term]
        message = (
            f"Corrected slopes of '{term}' differ by more than their errors allow ({listing(pairs, len(pairs), 4)}). "
            "The assumptions of at least one method do not hold here."
        )
        notices.append(Notice(code="methods_disagree", message=message))
    return DataDiagnostics(disagreements=disagreements, shared_values=shared), notices
