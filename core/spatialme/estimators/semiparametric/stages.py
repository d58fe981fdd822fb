"""The two-stage spline estimator of Huque, Bondell, Carroll & Ryan (2016).

Stage 1 smooths the covariate, x = L2 W. With M = I - (the outcome's smoother), stage 2 gives b = x'M Y / x'M x.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialme.errors import NotIdentifiedError
from spatialme.estimators.semiparametric.knots import splines_for
from spatialme.numerics import Array, standardise
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import towards_joint_ml
from spatialme.requests.methods import Semiparametric
from spatialme.spatial.smoother import Smoother
from spatialme.spatial.splines import Frame, Spline, compress

# With fewer degrees of freedom than this beyond a plane, the covariate's smooth is a plane.
_PLANE_EDF = 0.5
# x'M x below this share of W'W is rounding.
_ABSORBED = 1e-10
# The quartic criterion reads every row, so it takes them in parts, and tries fewer penalties.
_QUARTIC_ROWS, _QUARTIC_GRID, _QUARTIC_ZOOMS = 100_000, 60, 3


@dataclass(frozen=True)
class Data:
    """`rows` (n, q + 4) are [H, s, W, Y], with H standardised and W and Y centred. `restore` undoes H's scaling.

    `fixed` ([H, s]), `w` and `y` are the stand-ins from `compress`, which have the same inner products.
    """

    rows: Array
    restore: Array
    w_mean: float
    y_mean: float
    fixed: Array
    w: Array
    y: Array

    @property
    def q(self) -> int:
        return len(self.restore)

    @property
    def points(self) -> Array:
        return self.rows[:, -4:-2]


@dataclass(frozen=True)
class Stage:
    """One spline's smoother, at the penalty chosen for it."""

    spline: Spline
    smoother: Smoother
    penalty: float
    gcv: float

    @property
    def shrinkage(self) -> Array:
        return self.smoother.shrinkage(self.penalty)

    def smooth(self, v: Array) -> Array:
        return self.smoother.apply(v, self.shrinkage)

    def residual(self, v: Array) -> Array:
        return v - self.smooth(v)

    def wiggle(self, points: Array, v: Array) -> Array:
        """The centred, penalised part of v's smooth, at the real rows."""
        coefficients = self.smoother.basis_coefficients(v, self.shrinkage)
        return self.spline.evaluate(points, coefficients) - self.smoother.basis_mean @ coefficients


@dataclass(frozen=True)
class TwoStages:
    """The fit. Its vectors are among the stand-ins, unless they say otherwise."""

    data: Data
    first: Stage
    second: Stage
    x: Array

    @cached_property
    def mx(self) -> Array:
        return self.second.residual(self.x)

    @cached_property
    def xmx(self) -> float:
        return float(self.mx @ self.x)

    @cached_property
    def slope(self) -> float:
        return float(self.mx @ self.data.y) / self.xmx

    @cached_property
    def beyond_slope(self) -> Array:
        """Y - b x."""
        return self.data.y - self.slope * self.x

    @cached_property
    def residual(self) -> Array:
        return self.second.residual(self.beyond_slope)

    @cached_property
    def leverage(self) -> float:
        """The degrees of freedom that the slope takes."""
        return float(self.mx @ self.mx) / self.xmx

    @cached_property
    def error_variance(self) -> float:
        return float(np.sum((self.data.w - self.x) ** 2)) / self.first.smoother.residual_freedom(self.first.shrinkage)

    @cached_property
    def residual_variance(self) -> float:
        """Equation (13), for L1 = M x x'M / x'M x + the outcome's smoother."""
        second = self.second
        freedom = second.smoother.residual_freedom(second.shrinkage) - 2 * self.leverage + self.leverage**2
        freedom += 2 * float(self.mx @ second.smooth(self.mx)) / self.xmx
        return float(self.residual @ self.residual) / freedom

    @cached_property
    def fixed_weights(self) -> Array:
        """Times Y - b x, these give the coefficients of [H, s]."""
        return self.second.smoother.fixed_weights(self.second.shrinkage)

    @cached_property
    def fixed_coefficients(self) -> Array:
        coefficients = self.fixed_weights @ self.beyond_slope
        coefficients[0] += self.data.y_mean - self.slope * self.data.w_mean
        return coefficients

    @cached_property
    def smooth_covariate(self) -> Array:
        """x at the real rows, in W's own units."""
        data, first = self.data, self.first
        trend = first.smoother.fixed_coefficients(data.w, first.shrinkage)
        return data.w_mean + data.rows[:, :-2] @ trend + first.wiggle(data.points, data.w)


def fit(problem: Problem, options: Semiparametric) -> TwoStages:
    frame = Frame.of(problem.places.located)
    points, splines = frame(problem.places.located), splines_for(problem, frame, options)
    exact, restore = standardise(problem.exact)
    w_mean, y_mean = float(problem.noisy.mean()), float(problem.outcome.mean())
    rows = np.column_stack([exact, points, problem.noisy - w_mean, problem.outcome - y_mean])
    (outcome_basis, covariate_basis), columns = compress(points, splines, rows)
    data = Data(rows, restore, w_mean, y_mean, columns[:, :-2], columns[:, -2], columns[:, -1])

    first = _first_stage(splines[1], Smoother(data.fixed, covariate_basis, problem.n), data.w, rows, options)
    if first.shrinkage.sum() < _PLANE_EDF:
        raise NotIdentifiedError.of("only_a_plane", towards_joint_ml(problem), term=problem.noisy_terms[0])
    x, smoother = first.smooth(data.w), Smoother(data.fixed, outcome_basis, problem.n)
    stages = TwoStages(data, first, _second_stage(splines[0], smoother, x, data.y, options.outcome_penalty), x)
    if stages.xmx <= _ABSORBED * (data.w @ data.w):
        raise NotIdentifiedError.of("absorbed")
    return stages


def _first_stage(spline: Spline, smoother: Smoother, w: Array, rows: Array, options: Semiparametric) -> Stage:
    gcv = smoother.gcv(w)
    penalty = options.covariate_penalty
    if penalty is None and options.smoothing == "quartic":
        penalty = smoother.best_penalty(_quartic(spline, smoother, w, rows), _QUARTIC_GRID, _QUARTIC_ZOOMS)
    elif penalty is None:
        penalty = smoother.best_penalty(gcv)
    return Stage(spline, smoother, penalty, float(gcv(smoother.shrinkage(penalty))))


def _quartic(spline: Spline, smoother: Smoother, w: Array, rows: Array) -> Callable[[Array], Array]:
    """mean(residual^4) / (1 - tr L2 / n)^2 (JSM 2014). Fourth powers need the real rows, [H, s, W, Y]."""

    def criterion(shrinkage: Array) -> Array:
        wiggle = smoother.basis_coefficients(w, shrinkage)
        trend = smoother.fixed_coefficients(w, shrinkage)
        total = np.zeros(len(shrinkage))
        for start in range(0, len(rows), _QUARTIC_ROWS):
            part = rows[start : start + _QUARTIC_ROWS]
            smooth = part[:, :-2] @ trend + spline.evaluate(part[:, -4:-2], wiggle) - smoother.basis_mean @ wiggle
            total += np.square(np.square(part[:, -2, None] - smooth)).sum(axis=0)
        return smoother.score(total / len(rows), smoother.edf(shrinkage))

    return criterion


def _second_stage(spline: Spline, smoother: Smoother, x: Array, y: Array, penalty: float | None) -> Stage:
    """Choose the outcome's penalty by the GCV of the whole fit, slope included (section 2.5)."""
    pair = smoother.beyond_fixed(np.column_stack([x, y]))
    projected = smoother.directions.T @ pair
    outside = pair - smoother.directions @ projected
    products = np.column_stack([projected[:, 0] ** 2, projected[:, 0] * projected[:, 1], projected[:, 1] ** 2])
    base = (outside.T @ outside).ravel()[[0, 1, 3]]

    def gcv(shrinkage: Array) -> Array:
        xmx, xmy, _ = (base + (1 - shrinkage) @ products).T
        xmmx, xmmy, ymmy = (base + (1 - shrinkage) ** 2 @ products).T
        xmx = np.maximum(xmx, 1e-300)
        slope = xmy / xmx
        squares = ymmy - 2 * slope * xmmy + slope**2 * xmmx
        return smoother.score(squares / smoother.n, smoother.edf(shrinkage) + xmmx / xmx)

    penalty = smoother.best_penalty(gcv) if penalty is None else penalty
    return Stage(spline, smoother, penalty, float(gcv(smoother.shrinkage(penalty))))
