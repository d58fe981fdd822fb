"""Solve the equations, and find intervals that allow for the residuals' covariance being estimated.

At the estimate, the slope has taken up any chance likeness between the covariate and the spatial effect, so that
effect looks too small. On 100 areas an interval that trusts that one fit covers only about 90% of the time. So
the covariance is fitted again near each end, and unequal variances are judged there too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.estimators.corrected_score.equations import Equations, SlopeTest, Solution
from spatialme.estimators.corrected_score.model import ScoreModel, Weighting
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import Inference
from spatialme.regression.profile import ProfileFit

_MOST_NEWTON_STEPS = 50
# Root mean squares of a step in the counts' linear predictor: the longest allowed, and the last, which leaves
# an error of about its square.
_LONGEST_STEP = 0.5
_LAST_STEP = 1e-4
_MOST_REFITS = 12
# In standard errors: a move that leaves the covariance as good as refitted. Going on would only chase noise, since a
# slope that is too steep leaves the covariate's pattern in the residuals, and so weights that lose its signal.
_SMALL_MOVE = 1.0
# In standard errors from the estimate: about where an interval ends.
_REFITTED_AT = 2.0


@dataclass(frozen=True)
class Root:
    """The `solution` under the `weighting` that the residuals' covariance `fit` gives."""

    solution: Solution
    weighting: Weighting
    fit: ProfileFit
    refits: int
    converged: bool


def solve(model: ScoreModel) -> Root:
    """Start from independent places, and refit the residuals' covariance until that hardly moves the slopes."""
    coefficients = _newton(model, model.weighting(None), model.naive).coefficients
    slopes = slice(model.exact_count, None)
    refits = 0
    while True:
        refits += 1
        fit = model.residual_fit(coefficients)
        weighting = model.weighting(fit)
        solution = _newton(model, weighting, coefficients)
        step = solution.coefficients - coefficients
        move = np.abs(step / np.sqrt(solution.covariance.diagonal()))[slopes].max()
        if move < _SMALL_MOVE or refits == _MOST_REFITS:
            break
        # Shorter steps end a swing between two optima of the covariance.
        coefficients = coefficients + step / max(1, refits - 2)
    equations = model.equations_with_sources(weighting, solution.coefficients)
    return Root(Solution(equations), weighting, fit, refits, bool(move < _SMALL_MOVE))


def _newton(model: ScoreModel, weighting: Weighting, coefficients: Array) -> Solution:
    """Solve the equations under one weighting. The first step is exact for a Gaussian outcome."""
    design = model.design(model.readings.values)
    for _ in range(_MOST_NEWTON_STEPS):
        solution = Solution(model.equations(weighting, coefficients))
        step = solution.coefficients - coefficients
        length = float(np.sqrt(np.mean((design @ step) ** 2)))
        if not solution.has_signal:
            break
        if model.residuals.are_linear or length < _LAST_STEP:
            return solution
        coefficients = coefficients + step * min(1.0, _LONGEST_STEP / length)
    raise _no_signal(model.problem)


def _no_signal(problem: Problem) -> NotIdentifiedError:
    names = " or ".join(f"'{problem.noisy_terms[k]}'" for k in problem.classical)
    return NotIdentifiedError.of("no_signal", terms=names)


class Inversion:
    """The interval and the p-values of one linear `form` of the coefficients.

    A value is rejected only if the test rejects it under both covariances: the estimate's, and that of its own side.
    """

    def __init__(self, model: ScoreModel, root: Root, form: Array) -> None:
        self._model = model
        self._solution = root.solution
        self._refitted: dict[int, Equations] = {}
        self.form = form
        self.at_estimate = root.solution.test(form)

    def _tests(self, side: int, error_scale: float = 1.0) -> list[SlopeTest]:
        model, estimates = self._model, self._solution.coefficients
        trial = estimates + side * _REFITTED_AT * self.at_estimate.se * self._solution.following(self.form)
        if side not in self._refitted:
            weighting = model.weighting(model.residual_fit(trial))
            self._refitted[side] = model.equations_with_sources(weighting, estimates)
        return [
            Solution(equations.with_error_scale(error_scale)).test(self.form, judged_at=np.append(-point, 1.0))
            for equations, point in [(self._solution.equations, estimates), (self._refitted[side], trial)]
        ]

    def p_value(self, value: float, error_scale: float = 1.0) -> float:
        """`error_scale` multiplies the covariates' error variances."""
        side = 1 if value > self.at_estimate.estimate else -1
        return max(test.p_value(value) for test in self._tests(side, error_scale))

    @cached_property
    def inference(self) -> Inference:
        level = self._model.problem.confidence_level
        low = min(test.end(-1, level) for test in self._tests(-1))
        high = max(test.end(1, level) for test in self._tests(1))
        p_value = self.p_value(0.0)
        if p_value > 1 - level:  # The accepted values may come in pieces, and the interval spans them.
            return Inference(min(low, 0.0), max(high, 0.0), p_value, kind="test_inversion")
        return Inference(low, high, p_value, kind="test_inversion")
