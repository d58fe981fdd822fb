"""The observed information, from differences of the gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from spatialme.joint.layout import Box
from spatialme.joint.objective import E, Objective, Point, Shortcut
from spatialme.joint.tolerances import PRECISION, SMALL_CHANGE
from spatialme.numerics import Array, Mask

STEP = 2e-5
# Information below this is no information: its standard error would dwarf any parameter on the vector's scale.
FLAT = 1e-3


def _cheap_rows(shortcut: Shortcut[E], point: Point[E], watch: Callable[[E], Array]) -> tuple[Array, Array]:
    """Return some rows of the information, and of the watched derivatives. The shortcut's own error cancels."""
    centre = shortcut.evaluate(point.vector, point.evaluation)
    observed, watched = [], []
    for move in STEP * np.eye(len(point.vector))[shortcut.indices]:
        nearby = shortcut.evaluate(point.vector + move, point.evaluation)
        observed.append(centre.gradient - nearby.gradient)
        watched.append(watch(nearby) - watch(centre))
    return np.array(observed) / STEP, np.array(watched) / STEP


@dataclass(frozen=True)
class Curvature(Generic[E]):
    """`observed` is the likelihood's information at `point`, and zero for a parameter that the `box` fixes.

    `watched` (parameters, ...) is the derivative of whatever was watched on the way.
    """

    point: Point[E]
    box: Box
    observed: Array
    watched: Array

    @classmethod
    def at(
        cls,
        objective: Objective[E],
        point: Point[E],
        precision: float = PRECISION,
        watch: Callable[[E], Array] = lambda evaluation: np.zeros(0),
    ) -> "Curvature[E]":
        """Take the differences, with evaluations that are right to the share `precision` of what a step changes."""
        tolerance = precision * objective.size * STEP**2
        # The point's own error is in every difference, so it is made smaller still.
        if point.evaluation.error > PRECISION * tolerance:
            point = objective.at(point.vector, point, PRECISION * tolerance)
        box, size, centre = objective.box, len(point.vector), watch(point.evaluation)
        observed, watched = np.zeros((size, size)), np.zeros((size, *centre.shape))
        dear = box.free.copy()
        if shortcut := objective.shortcut:
            dear[shortcut.indices] = False
        for index in np.flatnonzero(dear):
            move = STEP if point.vector[index] + STEP <= box.high[index] else -STEP
            moved = point.vector.copy()
            moved[index] += move
            nearby = objective.at(moved, point, tolerance).evaluation
            observed[index] = (point.evaluation.gradient - nearby.gradient) * box.free / move
            watched[index] = (watch(nearby) - centre) / move
        if shortcut:
            observed[shortcut.indices], watched[shortcut.indices] = _cheap_rows(shortcut, point, watch)
            observed[np.ix_(~dear, dear)] = observed[np.ix_(dear, ~dear)].T
            observed[:, ~box.free] = 0.0
        observed += np.diag(objective.straightening(point.evaluation.gradient) * box.free)
        return cls(point, box, (observed + observed.T) / 2, watched)

    @cached_property
    def information(self) -> Array:
        """This is a positive definite version to search with. It is the observed one wherever that is concave."""
        vector, gradient = self.point.vector, self.point.gradient
        pressed = np.where(gradient > 0, vector >= self.box.high, vector <= self.box.low)
        # A bound can hide any shape, which must not bend the others' curvature.
        matrix = np.where(pressed[:, None] | pressed, np.diag(self.observed.diagonal()), self.observed)
        scales = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1.0))
        values, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
        axes = axes * scales[:, None]
        return np.asarray(axes * np.abs(values) @ axes.T + FLAT * np.eye(len(vector)))

    def spreads(self) -> tuple[Array, Mask]:
        """Return a root of the vector's covariance, and the columns of it along which the objective is flat.

        A parameter on its bound is taken as fixed, and so is one with no effect, such as the range of no variance.
        """
        vector, whole = self.point.vector, self.observed + np.diag(self.point.penalty_curvature)
        inside = (self.box.low < vector) & (vector < self.box.high) & (np.abs(whole.diagonal()) > FLAT * SMALL_CHANGE)
        values, axes = np.linalg.eigh(whole[inside][:, inside])
        spread = np.eye(len(vector))[:, inside] @ (axes / np.sqrt(np.maximum(np.abs(values), FLAT)))
        return spread, values < FLAT
