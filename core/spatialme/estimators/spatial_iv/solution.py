"""From a problem to its slopes and their intervals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from spatialme.errors import NotIdentifiedError
from spatialme.estimators.spatial_iv import counts
from spatialme.estimators.spatial_iv.areas import place_stack
from spatialme.estimators.spatial_iv.bounds import Bounds
from spatialme.estimators.spatial_iv.instrument import Instrument, Moments
from spatialme.estimators.spatial_iv.search import Interval, SlopeTest, contrast_for, fixed_point
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import towards_joint_ml
from spatialme.regression.least_squares import least_squares
from spatialme.regression.profile import TIGHT
from spatialme.regression.sample import Sample
from spatialme.spatial.structure import Structure

# Where the fit of P jumps between optima, the statistic may pass close to zero without a root.
_NEAR_ROOT = 0.05


@dataclass(frozen=True)
class Root:
    """Where the estimating equation is solved, or the naive slopes if there is no instrument."""

    instrument: Instrument
    slopes: Array
    moments: Moments
    solved: bool
    # The normal quantile of the intervals.
    critical: float

    @cached_property
    def tests(self) -> list[SlopeTest]:
        return [SlopeTest(self.instrument, k, self.moments) for k in range(self.instrument.p)]

    @cached_property
    def bounds(self) -> Bounds | None:
        return Bounds(self.tests[0], self.critical) if self.instrument.p == 1 else None


@dataclass(frozen=True)
class Solution:
    """`moments` are at the `slopes`, which are the root's unless the bounds moved them."""

    root: Root
    slopes: Array
    moments: Moments
    intervals: list[Interval] | None
    contradicted: bool = False
    # The instrument's statistic at slopes that the bounds moved.
    misfit: float = 0.0

    def p_value(self, k: int, slope: float) -> float:
        return (self.root.bounds or self.root.tests[k]).p_value(slope, self.misfit)


def _no_instrument(problem: Problem, term: str) -> Exception:
    return NotIdentifiedError.of("no_instrument", towards_joint_ml(problem), term=term)


def _root(problem: Problem, instrument: Instrument, start: Array) -> Root:
    critical = float(ndtri((1 + problem.confidence_level) / 2))
    if instrument.blind.any():
        if instrument.p > 1:
            raise _no_instrument(problem, problem.noisy_terms[int(instrument.blind.argmax())])
        return Root(instrument, start, instrument.moments_for(contrast_for(start)), True, critical)
    slopes, moments, solved = fixed_point(instrument, start)
    if not solved and instrument.p == 1:
        slopes = np.array([SlopeTest(instrument, 0, moments).root(start[0])])
        moments = instrument.moments_for(contrast_for(slopes))
        solved = abs(moments.statistic(0, contrast_for(slopes))) < _NEAR_ROOT
    return Root(instrument, slopes, moments, solved, critical)


def _gaussian_root(problem: Problem, structure: Structure) -> Root:
    stack, p = place_stack(problem, structure), len(problem.noisy_terms)
    start = least_squares(np.hstack([stack.design, stack.responses[:, :p]]), stack.responses[:, p])[0][-p:]
    return _root(problem, Instrument(Sample.of(problem, structure).structure, stack), start)


def _count_root(problem: Problem, structure: Structure, start: Array) -> Root:
    linear, ratios = counts.linearised(problem, start)
    sample = Sample.of(linear, structure)
    instrument = counts.CountInstrument(sample.structure, place_stack(linear, structure), sample.means(ratios), start)
    return _root(problem, instrument, start)


def solve(problem: Problem, structure: Structure) -> Solution:
    if not problem.kind.is_count:
        return _bounded(problem, _gaussian_root(problem, structure))
    root = _count_root(problem, structure, counts.naive_slopes(problem))
    slopes = _bounded(replace(problem, wants_intervals=False), root).slopes
    counts.require_credible(problem, slopes)
    # Far from the estimate r's tail grows until the test has no power, so it is made on r held linear.
    linear = counts.linearised(problem, slopes)[0]
    solution = _bounded(problem, _gaussian_root(linear, structure))
    counts.require_near(problem, solution.slopes, slopes)
    return solution


def _bounded(problem: Problem, root: Root) -> Solution:
    critical, first = root.critical, float(root.slopes[0])
    if root.bounds is None:
        pairs = zip(root.tests, root.slopes, strict=True)
        intervals = [test.interval(slope, critical) for test, slope in pairs] if problem.wants_intervals else None
        return Solution(root, root.slopes, root.moments, intervals)
    if root.instrument.blind[0]:
        found = root.bounds.alone()
        if np.isinf(found.interval.high - found.interval.low):
            raise _no_instrument(problem, problem.noisy_terms[0])
    elif not problem.wants_intervals and root.bounds.allows(first, root.moments):
        return Solution(root, root.slopes, root.moments, None)
    else:
        found = root.bounds.around(first, root.tests[0].interval(first, critical), critical)
    slopes = np.array([found.estimate])
    moments = root.moments if found.estimate == first else root.instrument.moments_for(contrast_for(slopes), TIGHT)
    return Solution(root, slopes, moments, [found.interval], found.contradicted, found.misfit)
