"""EM for the joint model with one covariate and a Gaussian outcome (after Li, Tang & Lin 2009, section 4).

X is the missing data. Given Y and W it is Gaussian, with precision Sx^-1 + Su^-1 + b^2 Sy^-1 (the E-step).
The expected log-likelihood then splits into one spatial regression for Y and one for X, each diagonal in its
eigenbasis (the M-step). The paper also treats both spatial effects as missing; integrating them out reaches
the same maximum in far fewer steps, and lets a variance reach zero.

The paper holds the range or dependence fixed. Where it is free, each cycle ends by maximising the likelihood
itself over it and the spatial variances, which never lowers the likelihood either (ECME).
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from spatialme.joint.curvature import Curvature
from spatialme.joint.layout import Box, to_variance, variance_slope
from spatialme.joint.maximum import Maximum, watch
from spatialme.joint.model import JointModel
from spatialme.joint.objective import E, Objective, Point
from spatialme.joint.search import LONGEST_STEP, best_step, maximise
from spatialme.joint.tolerances import MOST_ITERATIONS, NO_GAIN, PRECISION, SMALL_GAIN
from spatialme.numerics import Array
from spatialme.spatial.shortcuts import Spectrum


@dataclass(frozen=True)
class _Regression:
    """This is one field's expected log-likelihood, at its best `coefficients`."""

    log_likelihood: float
    gradient: Array
    coefficients: Array
    error: float = 0.0


def _maximum_from(objective: Objective[E], vector: Array) -> Point[E]:
    point = objective.at(vector, None, 0.0)
    return maximise(objective, point, Curvature.at(objective, point).information, NO_GAIN * PRECISION**3).point


class _Em:
    def __init__(self, model: JointModel) -> None:
        self._model = model
        self._spectrum = lru_cache(maxsize=4)(partial(Spectrum, model.structure))

    def value(self, vector: Array) -> float:
        return self._model.objective().at(vector, None, 0.0).value

    def step(self, vector: Array) -> Array:
        model, data = self._model, self._model.data
        state = model.evaluate(vector, None, 0.0).state
        quantities = state.quantities
        outcome, covariate = spectra = [self._spectrum(float(theta)) for theta in quantities.thetas]
        nuggets = to_variance(vector[model.nuggets.variances])
        variances = [quantities.variances[j] * spectra[j].values + nuggets[j] for j in range(2)]
        errors = np.broadcast_to(data.errors[0].variances, model.structure.n)

        mean = state.true_means()[1]
        # Scaled by the errors' deviations, so that a row measured exactly needs no infinite precision.
        roots = [np.sqrt(errors)[:, None] * spectrum.vectors for spectrum in spectra]
        precision = np.eye(len(errors)) + (roots[1] / variances[1]) @ roots[1].T
        precision += quantities.slopes[0] ** 2 * (roots[0] / variances[0]) @ roots[0].T
        spreads = [np.sum(root * np.linalg.solve(precision, root), axis=0) for root in roots]

        updated = vector.copy()
        rotated = outcome.vectors.T @ np.column_stack([data.design, mean, data.outcomes.observed])
        updated[model.slopes.indices] = self._regress(updated, 0, outcome, rotated, spreads[0])[-1]
        self._regress(updated, 1, covariate, covariate.vectors.T @ np.column_stack([data.design, mean]), spreads[1])
        return updated

    def _regress(self, vector: Array, field: int, spectrum: Spectrum, columns: Array, spread: Array) -> Array:
        """Take one M-step: the last column on the others, where X's column has the extra variance `spread`.

        Update the field's two variances in `vector`, and return the coefficients.
        """
        model = self._model
        index = [model.spatial.variances[field], model.nuggets.variances[field]]
        shapes = np.array([model.structure.unit_variance * spectrum.values, np.ones(len(spread))])
        x = model.data.design.shape[1]

        def evaluate(point: Array, near: _Regression | None, tolerance: float) -> _Regression:
            variances = to_variance(point) @ shapes
            gram = columns.T @ (columns / variances[:, None])
            gram[x, x] += np.sum(spread / variances)
            pick = np.append(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), -1.0)
            squares = ((columns @ pick) ** 2 + pick[x] ** 2 * spread) / variances
            gradient = shapes @ ((squares - 1) / variances) * variance_slope(point) / 2
            return _Regression(-float(np.sum(np.log(variances) + squares)) / 2, gradient, pick[:-1])

        box = Box(model.layout.box.low[index], model.layout.box.high[index])
        best = _maximum_from(Objective(evaluate, box), vector[index])
        vector[index] = best.vector
        return best.evaluation.coefficients

    def cycle(self, vector: Array) -> Array:
        stepped, spatial, box = self.step(vector), self._model.spatial, self._model.layout.box
        if not box.free[spatial.thetas].any():
            return stepped
        others = np.setdiff1d(np.arange(len(vector)), np.r_[spatial.thetas, spatial.variances])
        objective = replace(self._model.objective(), box=box.holding(others, stepped), noise=0.0)
        return _maximum_from(objective, stepped).vector


def _run(model: JointModel, start: Array) -> tuple[Array, list[float]]:
    """Return the optimum, and the log-likelihood after each cycle.

    Every third cycle starts from an extrapolation of the two before (SQUAREM), if that is no worse.
    """
    em = _Em(model)
    vector, trace = start, [em.value(start)]
    for _ in range(MOST_ITERATIONS):
        first = em.cycle(vector)
        second = em.cycle(first)
        trace += [em.value(first), em.value(second)]
        move, bend = first - vector, second - 2 * first + vector
        length = min(float(np.linalg.norm(move) / (np.linalg.norm(bend) + np.finfo(float).tiny)), MOST_ITERATIONS)
        origin, vector = vector, second
        while length > 1:
            leap = model.layout.box.clip(origin + 2 * length * move + length**2 * bend)
            if em.value(leap) >= trace[-1]:
                vector = leap
                break
            length /= 3
        vector = em.cycle(vector)
        trace.append(em.value(vector))
        if trace[-1] - trace[-4] < NO_GAIN * PRECISION:
            break
    return vector, trace


def by_em(model: JointModel, starts: list[Array]) -> Maximum:
    vector, trace = max((_run(model, start) for start in starts), key=lambda run: run[1][-1])
    objective = model.objective()
    curvature = Curvature.at(objective, objective.at(vector, None, 0.0), watch=watch)
    remaining = best_step(objective, curvature.point, curvature.information, LONGEST_STEP).gain
    return Maximum(model, curvature, remaining < SMALL_GAIN, len(trace) - 1, trace)
