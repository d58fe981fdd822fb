"""What would move a corrected slope: the spatial scale it is read at, confounding, and errors other than stated.

The slopes by scale and by correlation hold the residuals' covariance at its fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from spatialme.errors import NotIdentifiedError
from spatialme.estimators.corrected_score.equations import Equations, SlopeTest, Solution
from spatialme.estimators.corrected_score.instruments import Smoother
from spatialme.estimators.corrected_score.model import ScoreModel, Weighting
from spatialme.estimators.corrected_score.solving import Inversion, Root, solve
from spatialme.numerics import Array, fixed_sample
from spatialme.problem.known_errors import ErrorCorrelation
from spatialme.regression.projection import Projection
from spatialme.results.robustness import (
    MOST_ERROR_SCALE,
    ScaleSlope,
    SlopeAtCorrelation,
    SlopeAtErrorScale,
    TermRobustness,
)
from spatialme.spatial.kernels import PointStructure

_SCALES: tuple[Literal["broad", "middle", "fine"], ...] = ("broad", "middle", "fine")
# The variance of a field between neighbours, over that of its noise, for the smoothers that part those scales.
_ROUGHNESSES = (0.03, 0.3)
_HIGH_DEPENDENCE = 0.999
_SPACING_SAMPLE = 2000
_ERROR_SCALES_SHOWN = (0.5, 1.5)
_ERROR_SCALES_TRIED = (0.8, 1.25, 0.5, 1.5, 0.25, 2.0, 0.0, 3.0, MOST_ERROR_SCALE)
_BISECTIONS = 6
_CORRELATIONS_SHOWN = (-0.5, 0.5)


class Examination:
    def __init__(self, model: ScoreModel, root: Root) -> None:
        self._model = model
        self._root = root

    def of_terms(self, inversions: dict[int, Inversion]) -> list[TermRobustness]:
        """`inversions` are those of the covariates' slopes, by number, with whatever they interact with at its mean."""
        forms = [each.form for each in inversions.values()]
        refitted = {scale: self._slopes_at(scale, forms) for scale in _ERROR_SCALES_SHOWN}
        return [
            self._of_term(k, inversion, {scale: slopes[index] for scale, slopes in refitted.items()})
            for index, (k, inversion) in enumerate(inversions.items())
        ]

    def _of_term(self, k: int, inversion: Inversion, refitted: dict[float, float | None]) -> TermRobustness:
        found = inversion.inference
        scales, p_value = self._by_scale(k, inversion.form) if self._model.sample.whole.solver else ([], None)
        return TermRobustness(
            term=self._model.problem.noisy_terms[k],
            estimate=inversion.at_estimate.estimate,
            se=inversion.at_estimate.se,
            ci_low=found.ci_low,
            ci_high=found.ci_high,
            scales=scales,
            scales_p_value=p_value,
            confounding=self._confounding_to_zero(k, inversion),
            error_scale=self._error_scale_to_zero(inversion),
            largest_error_scale=_nearest_scale(lambda scale: not self._is_identified(scale)),
            by_error_scale=[SlopeAtErrorScale(error_scale=scale, estimate=slope) for scale, slope in refitted.items()],
            by_error_correlation=list(self._by_correlation(k, inversion.form)),
        )

    def _slopes_at(self, error_scale: float, forms: list[Array]) -> list[float | None]:
        """Fit the slopes anew, at another size of the errors."""
        try:
            solution = solve(self._model.with_error_scale(error_scale)).solution
        except NotIdentifiedError:
            return [None] * len(forms)
        return [self._slope(solution, form) for form in forms]

    @cached_property
    def _smoothers(self) -> list[Smoother]:
        """Smoothers that keep the broad patterns, the middle ones too, and everything."""
        sample = self._model.sample
        structure = sample.structure
        if isinstance(structure, PointStructure):
            theta = structure.unbounded(structure.diameter / 4)
            unit = 1 / float(np.median(structure.semivariance(theta, _spacings(structure.points))))
        else:
            theta = structure.unbounded(_HIGH_DEPENDENCE)
            unit = structure.unit_variance
        ones = np.ones(len(sample.seen))
        design = self._model.place_design[sample.seen]
        projections = [Projection(structure.factor(theta, each * unit, 1.0), design) for each in _ROUGHNESSES]
        return [*(Smoother(each, ones) for each in projections), Smoother(projections[0], 0 * ones)]

    def _with_scales(self, k: int) -> Equations:
        """Return the equations, followed by those that have covariate k's patterns of each scale as instruments."""
        model, main = self._model, self._root.weighting
        own = [each for each in main.instruments if each.covariate == k]
        smoothed = Weighting.of(main.precision, [replace(each, smoother=s) for s in self._smoothers for each in own])
        instruments = main.instruments + smoothed.instruments
        both = Weighting(main.precision, instruments, np.hstack([main.own_slopes, smoothed.own_slopes]))
        equations = model.equations_with_sources(both, self._root.solution.coefficients)
        # Each scale is what a smoother keeps beyond the one before it.
        differences = np.eye(len(instruments))
        differences[len(main.instruments) :, len(main.instruments) :] -= np.eye(len(own) * len(_SCALES), k=-len(own))
        return equations.recombined(differences)

    def _by_scale(self, k: int, form: Array) -> tuple[list[ScaleSlope], float]:
        model, equations = self._model, self._with_scales(k)
        main = np.arange(len(form))
        own = model.exact_count + np.flatnonzero(np.array(model.covariate_of) == k)
        spans = [len(each.noise) / each.diagonal.sum() for each in self._smoothers]
        slopes, solutions = [], []
        for index, (largest, smallest) in enumerate(pairwise([len(model.sample.seen), *spans])):
            used = main.copy()
            used[own] = len(main) + index * len(own) + np.arange(len(own))
            solutions.append(Solution(equations, used))
            slope = ScaleSlope(scale=_SCALES[index], smallest=smallest, largest=largest, estimate=None)
            if solutions[-1].has_signal:
                test = solutions[-1].test(form)
                low, high = (test.end(side, model.problem.confidence_level) for side in (-1, 1))
                slope = ScaleSlope(**vars(slope) | {"estimate": test.estimate, "ci_low": low, "ci_high": high})
            slopes.append(slope)
        return slopes, _agreement(Solution(equations, main), solutions[0], form)

    def _confounding_to_zero(self, k: int, inversion: Inversion) -> float | None:
        """An unmeasured cause g x (the covariate's spatial part) biases the slope by g x that part's own slope."""
        found, model, solution = inversion.inference, self._model, self._root.solution
        nearest = float(np.clip(0, found.ci_low, found.ci_high))
        if not (nearest and model.sample.whole.solver):
            return nearest
        fit = model.covariate_fits[k]
        if fit.components.spatial_variance == 0:
            return None
        spatial = replace(fit.smoother, noise=fit.smoother.noise + fit.components.nugget)
        part = self._root.weighting.precision.by_row(spatial(model.centred(model.readings.values)[:, [k]]))[:, 0]
        share = float(solution.mix_for(inversion.form) @ (solution.equations.weights.T @ part))
        return nearest / share if share > 0 else None

    def _is_identified(self, error_scale: float) -> bool:
        return Solution(self._root.solution.equations.with_error_scale(error_scale)).has_signal

    def _error_scale_to_zero(self, inversion: Inversion) -> float | None:
        level = self._model.problem.confidence_level

        def loses_finding(scale: float) -> bool:
            return not self._is_identified(scale) or inversion.p_value(0.0, scale) > 1 - level

        if inversion.inference.ci_low <= 0 <= inversion.inference.ci_high:
            return 1.0
        found = _nearest_scale(loses_finding)
        return found if found is not None and self._is_identified(found) else None

    def _slope(self, solution: Solution, form: Array) -> float | None:
        """Return the slope if the data bound it. Beside a denominator of zero, an estimate means nothing."""
        if not solution.has_signal:
            return None
        test = solution.test(form)
        ends = [test.end(side, self._model.problem.confidence_level) for side in (-1, 1)]
        return test.estimate if np.isfinite(ends).all() else None

    def _by_correlation(self, k: int, form: Array) -> Iterator[SlopeAtCorrelation]:
        model, problem = self._model, self._model.problem
        with_margins = [j for j in problem.classical if (error := problem.errors[j]) and error.has_margins]
        given = [{each.first, each.second} for each in problem.error_correlations]
        others = [j for j in with_margins if k in with_margins and j != k and {j, k} not in given]
        for other in others:
            for correlation in _CORRELATIONS_SHOWN:
                supposed = [*problem.error_correlations, ErrorCorrelation(k, other, np.full(problem.n, correlation))]
                readings = replace(model.readings, problem=replace(problem, error_correlations=supposed))
                equations = model.equations(self._root.weighting, self._root.solution.coefficients, readings)
                name = problem.noisy_terms[other]
                slope = self._slope(Solution(equations), form)
                yield SlopeAtCorrelation(other_term=name, correlation=correlation, estimate=slope)


def _spacings(points: Array) -> Array:
    """Return the distances from some of the distinct points to their nearest neighbours."""
    distinct = np.unique(points, axis=0)
    chosen = points[fixed_sample(len(points), _SPACING_SAMPLE)]
    return np.asarray(KDTree(distinct).query(chosen, [2])[0][:, 0])


def _nearest_scale(holds: Callable[[float], bool]) -> float | None:
    """Return about the multiple of the error variances, nearest to 1, at which something starts to hold."""
    if (holding := next(filter(holds, _ERROR_SCALES_TRIED), None)) is None:
        return None
    failing = 1.0
    for _ in range(_BISECTIONS):
        middle = (holding + failing) / 2
        holding, failing = (middle, failing) if holds(middle) else (holding, middle)
    return holding


def _agreement(overall: Solution, broad: Solution, form: Array) -> float:
    """Return the p-value of the difference between two solutions of one set of equations, if they have one slope."""
    difference = broad.mix_for(form) - overall.mix_for(form)
    gap = float(form @ (broad.coefficients - overall.coefficients))
    return SlopeTest.of(overall.equations, difference, overall.contrast, 0 * overall.contrast, gap).p_value(0.0)
