"""Maximise the joint likelihood, and take the observed information at the optimum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from spatialme.errors import NumericalError
from spatialme.joint.likelihood import Likelihood, State
from spatialme.joint.model import Box
from spatialme.numerics import Array, Indices

_STEP = 3e-5
_MOST_ITERATIONS = 500
_POLISHES = 6


@dataclass(frozen=True)
class Climb:
    vector: Array
    log_likelihood: float
    iterations: int


def climb(likelihood: Likelihood, start: Array, box: Box, gain: float = 1e-7) -> Climb:
    """L-BFGS-B with analytic gradients, until an iteration gains less than `gain`."""
    free = box.low < box.high
    best = Climb(start, likelihood.evaluate(start).log_likelihood, 0)
    if not free.any():
        return best
    stretch, origin = box.stretch[free], best.log_likelihood

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal best
        vector = start.copy()
        vector[free] = point / stretch
        vector = np.clip(vector, box.low, box.high)
        try:
            state = likelihood.evaluate(vector)
        except (NumericalError, np.linalg.LinAlgError):
            # Finite, so that the line search backs off rather than gives up.
            return 2 * abs(origin - best.log_likelihood) + 100, np.zeros(len(point))
        if state.log_likelihood > best.log_likelihood:
            best = Climb(vector, state.log_likelihood, 0)
        return origin - state.log_likelihood, -likelihood.gradient(vector, state)[free] / stretch

    values: list[float] = []

    def stop_when_flat(_: Array) -> None:
        values.append(best.log_likelihood)
        if len(values) > 2 and values[-1] - values[-3] < gain:
            raise StopIteration

    result = minimize(
        objective,
        start[free] * stretch,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(box.low[free] * stretch, box.high[free] * stretch, strict=True)),
        callback=stop_when_flat,
        options={"maxiter": _MOST_ITERATIONS, "maxcor": 30, "ftol": 0, "gtol": 1e-7},
    )
    return Climb(best.vector, best.log_likelihood, int(result.nit))


@dataclass(frozen=True)
class Curvature:
    """`spread` times its transpose is the covariance of `point`, zero for parameters held fixed or on a boundary.

    It is None if the observed information is not positive definite.
    """

    vector: Array
    state: State
    spread: Array | None
    converged: bool

    @property
    def point(self) -> Array:
        """The parameter vector, then the means."""
        return np.concatenate([self.vector, self.state.means])


def curvature(likelihood: Likelihood, vector: Array, box: Box, polish: bool) -> Curvature:
    """Differentiate the gradient. If `polish`, first take the Newton steps that are still worth taking."""
    state = likelihood.evaluate(vector)
    for attempt in range(_POLISHES + 1):
        gradient = likelihood.gradient(vector, state)
        free = np.flatnonzero((vector > box.low + 1e-8) & (vector < box.high - 1e-8) & ~likelihood.layout.idle(vector))
        information, drift = np.zeros((len(free), len(free))), np.zeros((state.means.size, len(free)))
        for column, index in enumerate(free):
            moved = vector.copy()
            moved[index] += _STEP
            nearby = likelihood.evaluate(moved)
            information[:, column] = (gradient - likelihood.gradient(moved, nearby))[free] / _STEP
            drift[:, column] = (nearby.means - state.means) / _STEP
        # A range far below the spacing has no effect either.
        matters = np.abs(information.diagonal()) > 1e-4
        information = (information + information.T)[np.ix_(matters, matters)] / 2
        free, drift = free[matters], drift[:, matters]
        values, axes = np.linalg.eigh(information)
        step = axes @ (axes.T @ gradient[free] / np.maximum(np.abs(values), 1e-6))
        remaining = float(gradient[free] @ step) / 2
        if not polish or attempt == _POLISHES or remaining < 1e-7:
            break
        better = _step(likelihood, vector, state, free, step, box)
        if better is None:
            break
        vector, state = better
        if remaining < 1e-5:
            break

    spread = None
    if (values > 0).all():
        spread = np.vstack([np.eye(len(vector))[:, free], drift]) @ (axes / np.sqrt(values))
        if state.mean_information is not None:
            of_means = np.linalg.inv(np.linalg.cholesky(state.mean_information)).T
            spread = np.hstack([spread, np.vstack([np.zeros((len(vector), len(of_means))), of_means])])
    return Curvature(vector, state, spread, remaining < 1e-3)


def _step(
    likelihood: Likelihood, vector: Array, state: State, free: Indices, step: Array, box: Box
) -> tuple[Array, State] | None:
    for length in np.array([1, 0.3, 0.1]) * min(1, 2 / np.abs(step).max()):
        moved = vector.copy()
        moved[free] += length * step
        moved = np.clip(moved, box.low, box.high)
        try:
            reached = likelihood.evaluate(moved)
        except NumericalError:
            continue
        if reached.log_likelihood > state.log_likelihood:
            return moved, reached
    return None
