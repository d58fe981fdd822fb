"""The two-stage spline estimator of Huque, Bondell, Carroll & Ryan (2016).

Stage 1 smooths the covariate, x = L2 W. With M = I - (the outcome's smoother), stage 2 gives
b = x'M Y / x'M x. The vectors here are the stand-ins from `compress`, with Y and W centred.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spatialme.errors import not_identified
from spatialme.estimators.semiparametric.knots import splines_for
from spatialme.numerics import Array, fixed_sample, standardise
from spatialme.problem.problem import Problem
from spatialme.regression.estimate import (
    Estimate,
    Inference,
    RowValues,
    coefficient_table,
    per_term,
    towards_joint_ml,
    weak,
)
from spatialme.requests.methods import Semiparametric
from spatialme.results.base import Notice
from spatialme.results.estimates import Diagnostics, Parameter
from spatialme.spatial.smoother import Smoother
from spatialme.spatial.splines import Frame, Spline, compress

_PLANE_EDF = 0.5
_ROUGHNESS_ROWS = 20_000
_QUARTIC_ROWS = 100_000


@dataclass(frozen=True)
class _Stage:
    spline: Spline
    smoother: Smoother
    penalty: float
    gcv: float

    @property
    def shrinkage(self) -> Array:
        return self.smoother.shrinkage(self.penalty)

    def smooth(self, v: Array) -> Array:
        return self.smoother.apply(v, self.shrinkage)

    def rough(self, v: Array) -> Array:
        return v - self.smooth(v)

    def wiggle(self, points: Array, v: Array) -> Array:
        """The centred, penalised part of v's smooth, at the real rows."""
        coefficients = self.smoother.basis_coefficients(v, self.shrinkage)
        return self.spline.evaluate(points, coefficients) - self.smoother.basis_mean @ coefficients


def estimate(problem: Problem, options: Semiparametric) -> Estimate:
    frame = Frame.of(problem.places.located)
    points = frame(problem.places.located)
    splines = splines_for(problem, frame, options)
    exact, restore = standardise(problem.exact)
    n, q = exact.shape
    w_mean, y_mean = problem.noisy.mean(), problem.outcome.mean()
    real = np.column_stack([exact, points, problem.noisy - w_mean, problem.outcome - y_mean])
    (outcome_basis, covariate_basis), columns = compress(points, splines, real)
    fixed, w, y = columns[:, :-2], columns[:, -2], columns[:, -1]

    first = _first_stage(splines[1], Smoother(fixed, covariate_basis, n), w, real, options)
    x = first.smooth(w)
    error_variance = float(np.sum((w - x) ** 2)) / first.smoother.residual_freedom(first.shrinkage)
    if first.shrinkage.sum() < _PLANE_EDF:
        raise not_identified(
            f"'{problem.noisy_terms[0]}' shows no spatial pattern beyond a plane, so its smooth cannot be told from "
            f"the outcome's. {towards_joint_ml(problem)}"
        )

    second = _second_stage(splines[0], Smoother(fixed, outcome_basis, n), x, y, options.outcome_penalty)
    d = second.rough(x)
    denominator = float(d @ x)
    if denominator <= 1e-10 * (w @ w):
        raise not_identified("The outcome's smooth absorbs the covariate's. Give the outcome fewer knots.")
    slope = float(d @ y) / denominator
    residual = second.rough(y - slope * x)
    # Equation (13): L1 = d d' / x'Mx + the outcome's smoother.
    leverage = float(d @ d) / denominator
    freedom = second.smoother.residual_freedom(second.shrinkage) - 2 * leverage + leverage**2
    freedom += 2 * float(d @ second.smooth(d)) / denominator
    residual_variance = float(residual @ residual) / freedom

    # Theorem 1. The slope is (numerator + a'U + d'e) / (denominator + f'U), to first order.
    fitted = y - residual
    numerator = float(d @ fitted)
    a, f = first.smooth(second.rough(fitted)), 2 * first.smooth(d)
    by_residual, by_error = d / denominator, a / denominator - numerator * f / denominator**2

    # The other coefficients are weights @ (Y - b x); the same expansion gives their errors.
    weights = second.smoother.fixed_weights(second.shrinkage)
    others = weights @ (y - slope * x)
    others[0] += y_mean - slope * w_mean
    pull = weights[:q] @ x + w_mean * np.eye(q)[0]
    on_residual = np.vstack([restore @ (weights[:q] - np.outer(pull, by_residual)), by_residual])
    on_error = np.vstack([restore @ (-slope * first.smooth(weights[:q].T).T - np.outer(pull, by_error)), by_error])
    covariance = residual_variance * on_residual @ on_residual.T + error_variance * on_error @ on_error.T

    bootstrap_se = None
    if options.bootstrap:
        rng = np.random.default_rng(problem.seed)
        shifts = np.sqrt(error_variance) * _normal_forms(a, f, rng, options.bootstrap)
        noise = np.sqrt(residual_variance * (d @ d)) * rng.standard_normal(options.bootstrap)
        bootstrap_se = float(np.std((numerator + shifts[0] + noise) / (denominator + shifts[1]), ddof=1))

    trend = first.smoother.fixed_coefficients(w, first.shrinkage)
    covariate = w_mean + real[:, :-2] @ trend + first.wiggle(points, w)
    rough = _is_rough(points, problem.noisy[:, 0] - covariate, error_variance)

    def rows() -> RowValues:
        effect = points @ others[q:] + second.wiggle(points, y - slope * x)
        return RowValues(covariate[:, None], effect, exact @ others[:q] + slope * covariate + effect)

    term = problem.noisy_terms[0]
    estimates = np.append(restore @ others[:q], slope)
    # Theorem 1 takes the spatial effect as fixed. Under the spline's own prior for it, it adds this much.
    total_se = np.sqrt(covariance[-1, -1] + residual_variance * max(1 - leverage, 0) / denominator)
    total = Inference.from_total(problem, slope, total_se)
    table = coefficient_table(problem, estimates, covariance, infer=lambda terms, *_: total if term in terms else None)
    table.rows[1].bootstrap_se = bootstrap_se
    return Estimate(
        coefficients=table,
        parameters=[
            Parameter(name="error_variance", term=term, estimate=error_variance),
            Parameter(name="residual_variance", estimate=residual_variance),
            Parameter(name="outcome_penalty", estimate=second.penalty, fixed=options.outcome_penalty is not None),
            Parameter(
                name="covariate_penalty", term=term, estimate=first.penalty, fixed=options.covariate_penalty is not None
            ),
        ],
        diagnostics=Diagnostics(
            outcome_edf=float(second.smoother.edf(second.shrinkage)) + leverage,
            outcome_gcv=second.gcv,
            covariate_edf=per_term(problem, [first.smoother.edf(first.shrinkage)]),
            covariate_gcv=per_term(problem, [first.gcv]),
            spatial_share=per_term(problem, [_spatial_share(w, fixed[:, :q], error_variance, n)]),
        ),
        warnings=_warnings(problem, options, first, second, denominator / max(error_variance, 1e-300), rough),
        rows=rows,
    )


def _first_stage(spline: Spline, smoother: Smoother, w: Array, real: Array, options: Semiparametric) -> _Stage:
    gcv = smoother.gcv(w)
    penalty = options.covariate_penalty
    if penalty is None and options.smoothing == "quartic":
        penalty = smoother.best_penalty(_quartic(spline, smoother, w, real), coarse=60, zooms=3)
    elif penalty is None:
        penalty = smoother.best_penalty(gcv)
    return _Stage(spline, smoother, penalty, float(gcv(smoother.shrinkage(penalty))))


def _quartic(spline: Spline, smoother: Smoother, w: Array, real: Array) -> Callable[[Array], Array]:
    """mean(residual^4) / (1 - tr L2 / n)^2 (JSM 2014). Fourth powers need the real rows, [H, s, W, Y]."""

    def criterion(shrinkage: Array) -> Array:
        wiggle = smoother.basis_coefficients(w, shrinkage)
        trend = smoother.fixed_coefficients(w, shrinkage)
        total = np.zeros(len(shrinkage))
        for start in range(0, len(real), _QUARTIC_ROWS):
            part = real[start : start + _QUARTIC_ROWS]
            smooth = part[:, :-2] @ trend + spline.evaluate(part[:, -4:-2], wiggle) - smoother.basis_mean @ wiggle
            total += np.square(np.square(part[:, -2, None] - smooth)).sum(axis=0)
        return smoother.score(total / len(real), smoother.edf(shrinkage))

    return criterion


def _second_stage(spline: Spline, smoother: Smoother, x: Array, y: Array, penalty: float | None) -> _Stage:
    """Choose the outcome's penalty by the GCV of the whole fit, slope included (section 2.5)."""
    pair = smoother.beyond_fixed(np.column_stack([x, y]))
    along = smoother.directions.T @ pair
    outside = pair - smoother.directions @ along
    products = np.column_stack([along[:, 0] ** 2, along[:, 0] * along[:, 1], along[:, 1] ** 2])
    base = (outside.T @ outside).ravel()[[0, 1, 3]]

    def gcv(shrinkage: Array) -> Array:
        xmx, xmy, _ = (base + (1 - shrinkage) @ products).T
        xmmx, xmmy, ymmy = (base + (1 - shrinkage) ** 2 @ products).T
        xmx = np.maximum(xmx, 1e-300)
        slope = xmy / xmx
        squares = ymmy - 2 * slope * xmmy + slope**2 * xmmx
        return smoother.score(squares / smoother.n, smoother.edf(shrinkage) + xmmx / xmx)

    penalty = smoother.best_penalty(gcv) if penalty is None else penalty
    return _Stage(spline, smoother, penalty, float(gcv(smoother.shrinkage(penalty))))


def _normal_forms(a: Array, f: Array, rng: np.random.Generator, draws: int) -> Array:
    """Draws of (a'U, f'U) for standard normal U, without drawing U (section 2.4.2)."""
    length = np.sqrt(f @ f)
    along = a @ f / length
    across = np.sqrt(np.maximum(a @ a - along**2, 0))
    return np.asarray(np.array([[along, across], [length, 0]]) @ rng.standard_normal((2, draws)))


def _spatial_share(w: Array, exact: Array, error_variance: float, n: int) -> float:
    residual = w - exact @ np.linalg.lstsq(exact, w)[0]
    return max(0.0, 1 - error_variance * (n - exact.shape[1]) / float(residual @ residual))


def _is_rough(points: Array, errors: Array, variance: float) -> bool:
    """If the errors are independent, even the closest pairs differ by their full variance."""
    sample = fixed_sample(len(points), _ROUGHNESS_ROWS)
    distance, other = KDTree(points[sample]).query(points[sample], [2])
    own, other = np.arange(len(sample)), other[:, 0]
    close = (distance[:, 0] <= 1.0001 * np.quantile(distance, 0.6)) & (own != other)
    close &= (own < other) | (other[other] != own)
    halves = (errors[sample][close] - errors[sample][other[close]]) ** 2 / 2
    return bool(close.any() and halves.mean() < variance * min(0.9, 1 - 2 * np.sqrt(2 / len(halves))))


def _warnings(
    problem: Problem, options: Semiparametric, first: _Stage, second: _Stage, signal: float, rough: bool
) -> list[Notice]:
    """`signal` is x'Mx over the error variance. Were W pure noise, it would be a form in L2 M L2."""
    term = problem.noisy_terms[0]
    overlap = second.smoother.directions.T @ first.smoother.directions * first.shrinkage
    form = np.diag(first.shrinkage**2) - overlap.T @ (second.shrinkage[:, None] * overlap)
    chance, spread = np.trace(form), np.sqrt(2 * np.sum(form**2))
    notices = []
    if signal - chance < max(10, 6 * spread) or first.smoother.residual_freedom(first.shrinkage) < 5:
        notices.append(
            weak(
                f"The smooth of '{term}' explains little beyond the outcome's own smooth, or cannot be told from "
                f"noise, so the slope and its error are unreliable. {towards_joint_ml(problem)}"
            )
        )
    if options.smoothing == "gcv" and rough:
        message = (
            f"Close neighbours share part of what is taken for error in '{term}', so the true covariate is rougher "
            "than its smooth and the slope may be overcorrected. Compare with `spatial_iv`. Try `smoothing: quartic`."
        )
        notices.append(Notice(code="rough_covariate", message=message))
    if problem.errors[0] is not None:
        message = f"This method estimates the error variance of '{term}' itself, and ignores the one given."
        notices.append(Notice(code="error_variance_ignored", message=message))
    return notices
