"""The one search: a quasi-Newton ascent within bounds, from a guess at the information.

Each step maximises a quadratic model within the bounds and a trust radius, and is shortened until it gains. The model's
curvature is the penalty's own, plus the likelihood's as BFGS updates it (Nocedal & Wright 2006, sections 16.5, 18.3).
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from spatialme.errors import NumericalError
from spatialme.joint.layout import Box
from spatialme.joint.objective import E, Objective, Point
from spatialme.joint.tolerances import MOST_ITERATIONS, MOST_TRIES, PRECISION, SMALL_CHANGE
from spatialme.numerics import Array

# On the vector's scale, where 1 is a large change in any parameter.
LONGEST_STEP = 2.0
# Powell's damping: one update leaves at least this share of the curvature along its step.
_LEAST_KEPT = 0.2


@dataclass(frozen=True)
class Ascent(Generic[E]):
    """A search ended at `point`, where the `information` still promises the gain `remaining`.

    `rate` is how fast the maximum would change with the value of the form that was held.
    """

    point: Point[E]
    information: Array
    iterations: int
    remaining: float
    rate: float

    @property
    def value(self) -> float:
        return self.point.value + self.remaining


@dataclass(frozen=True)
class Step:
    move: Array
    gain: float
    rate: float

    @classmethod
    def best(cls, gradient: Array, curvature: Array, room: Box, held: Array | None = None) -> "Step":
        """Maximise a concave quadratic in a box, keeping `held` @ move at zero, by the method of active sets."""
        move, rate = np.zeros(len(gradient)), 0.0
        free = np.where(gradient > 0, room.high > 0, room.low < 0)
        for _ in range(4 * len(gradient)):
            slope = gradient - curvature @ move
            sides = slope[:, None] if held is None else np.column_stack([slope, held])
            solved = np.zeros(sides.shape)
            solved[free] = np.linalg.solve(curvature[free][:, free], sides[free])
            if held is not None and held[free].any():
                rate = float(held @ solved[:, 0] / (held @ solved[:, 1]))
            direction = solved[:, 0] if held is None else solved[:, 0] - rate * solved[:, 1]
            ends = np.where(direction > 0, room.high, room.low)
            lengths = np.divide(ends - move, direction, out=np.full(len(move), np.inf), where=direction != 0)
            if lengths[blocking := lengths.argmin()] < 1:
                move += lengths[blocking] * direction
                move[blocking] = ends[blocking]
                free[blocking] = False
                continue
            move += direction
            pull = gradient - curvature @ move - (0.0 if held is None else rate * held)
            leaving = ~free & np.where(pull > 0, move < room.high, move > room.low) & (pull != 0)
            if not leaving.any():
                break
            free[np.argmax(np.abs(pull) * leaving)] = True
        return cls(move, float(move @ (gradient - curvature @ move / 2)), rate)


def best_step(
    objective: Objective[E], point: Point[E], information: Array, radius: float, held: Array | None = None
) -> Step:
    curvature = information + np.diag(point.penalty_curvature)
    return Step.best(point.gradient, curvature, objective.room(point.vector, radius), held)


def maximise(
    objective: Objective[E], point: Point[E], information: Array, tolerance: float, held: Array | None = None
) -> Ascent[E]:
    """Ascend until no step promises more than `tolerance`. The linear form `held` @ vector keeps its value.

    `information` is a positive definite guess at the likelihood's, without the penalty's.
    """
    radius, iterations, highest = LONGEST_STEP / 2, 0, point.value
    while iterations < MOST_ITERATIONS:
        step = best_step(objective, point, information, LONGEST_STEP, held)
        if step.gain < tolerance:
            return Ascent(point, information, iterations, step.gain, step.rate)
        if np.abs(step.move).max() > radius:
            step = best_step(objective, point, information, radius, held)
        reached, length = _line_search(objective, point, step, highest - objective.noise)
        if reached is None or np.array_equal(reached.vector, point.vector):
            break
        move = reached.vector - point.vector
        radius = max(2 * float(np.abs(move).max()), radius * length)
        scales = objective.rescaling(length * step.move)
        change = point.evaluation.gradient - reached.evaluation.gradient / scales
        information = _updated(information, length * step.move, change) * np.outer(scales, scales)
        point = reached
        highest = max(highest, point.value)
        iterations += 1
    step = best_step(objective, point, information, LONGEST_STEP, held)
    return Ascent(point, information, iterations, step.gain, step.rate)


def _line_search(objective: Objective[E], point: Point[E], step: Step, least: float) -> tuple[Point[E] | None, float]:
    """Return the first point along the step that gains anything, and the share of the step that leads to it."""
    length, slope = 1.0, float(point.gradient @ step.move)
    for _ in range(MOST_TRIES):
        vector = objective.moved(point.vector, length * step.move)
        try:
            reached = objective.at(vector, point, PRECISION * min(length * step.gain, 1.0))
        except (NumericalError, np.linalg.LinAlgError):
            length /= 4
            continue
        gain = reached.value - point.value
        if gain > 0:
            return reached, length
        # Where the values cannot tell, the gradients still can. But such steps must not add up to a real loss.
        if gain > -objective.noise and slope + reached.gradient @ step.move > 0:
            return (reached if reached.value > least else None), length
        length *= max(length * slope / (2 * (length * slope - gain)), SMALL_CHANGE)
    return None, 0.0


def _updated(information: Array, move: Array, change: Array) -> Array:
    """Return the BFGS update, damped so that it stays positive definite where the surface is not concave."""
    expected = information @ move
    assumed = move @ expected
    if (found := move @ change) < _LEAST_KEPT * assumed:
        change = change + (expected - change) * (_LEAST_KEPT * assumed - found) / (assumed - found)
    return np.asarray(information + np.outer(change, change) / (move @ change) - np.outer(expected, expected) / assumed)
