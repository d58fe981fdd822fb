"""The profile of any parameter, or of any linear form in the parameters.

At each trial value everything else is refitted, so an interval carries the variances' uncertainty, and is as lopsided
as the likelihood. The signed root of the likelihood ratio is nearly linear in the value, so each limit takes only a few
refits. Where the likelihood is quadratic, the first trial is Wald's limit, and one evaluation confirms it.
"""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from spatialme.errors import NumericalError
from spatialme.joint.objective import LEAST_LEFT, E, Objective, Point
from spatialme.joint.search import Ascent, maximise
from spatialme.joint.tolerances import MOST_TRIES, SMALL_CHANGE, SMALL_GAIN
from spatialme.numerics import Array

# In the signed root: close enough for one last step of Newton's to finish the job.
_NEAR = 0.05
# No refit starts further than this from the last, in standard errors or as a multiple of the way already gone.
_STRIDE = 3.0
# This many standard errors out, a limit counts as infinite.
_FARTHEST = 200
# A root beyond this gives a p-value below 1e-15.
_DECISIVE = 8.0


@dataclass(frozen=True)
class _Refit:
    """This is the profile at `distance` standard errors from its peak: the root's size and its rate of growth."""

    distance: float
    root: float
    growth: float
    vector: Array
    information: Array
    penalty_curvature: Array


class Profile(Generic[E]):
    """It profiles `form` @ vector about the objective's `peak`. A `side` is -1 or 1.

    A `guide` is the same profile of a cheaper objective. It makes the long searches, and this one finishes them.
    """

    def __init__(
        self, objective: Objective[E], peak: Ascent[E], form: Array, guide: "Profile[E] | None" = None
    ) -> None:
        self._objective = objective
        self._peak = peak
        self._form = form
        self._guide = guide
        self.centre = float(form @ peak.point.vector)
        self._top = _Refit(0.0, 0.0, 1.0, peak.point.vector, peak.information, peak.point.penalty_curvature)
        self.se: float = guide.se if guide else float(np.sqrt(form @ self._ridge(self._top)))
        self._refits = {side: [self._top] for side in (-1, 1)}
        self._latest = peak.point

    def _ridge(self, near: _Refit) -> Array:
        """Return the direction in which the other parameters follow the form."""
        box = self._objective.box
        inside = (box.low < near.vector) & (near.vector < box.high) | (self._form != 0)
        curvature = near.information + np.diag(near.penalty_curvature)
        direction = np.zeros(len(self._form))
        direction[inside] = np.linalg.solve(curvature[inside][:, inside], self._form[inside])
        return direction

    def _moved(self, vector: Array, move: Array) -> Array:
        """Return the vector after a move, in which a variance falls in proportion so that it stays above zero."""
        moved, positive = vector + move, self._objective.kept_positive
        shares = np.clip(move[positive] / vector[positive], np.log(LEAST_LEFT), 0)
        moved[positive] = np.where(shares < 0, vector[positive] * np.exp(shares), moved[positive])
        return self._objective.box.clip(moved)

    def _nearest(self, side: int, distance: float) -> _Refit:
        """Return the nearest known point of the profile. One of the guide's is moved as the peak was."""
        own = min(self._refits[side], key=lambda refit: abs(refit.distance - distance))
        if self._guide is None or own is not self._top:
            return own
        other = self._guide._nearest(side, distance)
        return replace(other, vector=self._moved(other.vector, self._top.vector - self._guide._top.vector))

    def _start_at(self, vector: Array, tolerance: float) -> Point[E]:
        """Evaluate from the peak or the latest refit, whichever is nearer. That refit's memory is then let go."""
        near = min(self._peak.point, self._latest, key=lambda point: abs(self._form @ (point.vector - vector)))
        self._latest = self._peak.point
        return self._objective.at(vector, near, tolerance)

    def _refit(self, side: int, distance: float) -> _Refit:
        near = self._nearest(side, distance)
        ridge = self._ridge(near)
        start = self._moved(near.vector, ridge * side * (distance - near.distance) * self.se / (self._form @ ridge))
        # The further out, the less a given error in the log-likelihood moves its root.
        tolerance = SMALL_GAIN * max(near.root + near.growth * (distance - near.distance), 1.0) ** 2
        ascent = maximise(self._objective, self._start_at(start, tolerance), near.information, tolerance, self._form)
        self._latest = ascent.point
        if ascent.remaining > tolerance / _NEAR**2:
            raise NumericalError("not_converged", "A refit of the profile stopped far from its maximum.")
        root = float(np.sqrt(max(2 * (self._peak.value - ascent.value), 0)))
        growth = -side * ascent.rate * self.se / root if root else 0.0
        refit = _Refit(distance, root, growth, ascent.point.vector, ascent.information, ascent.point.penalty_curvature)
        self._refits[side].append(refit)
        return refit

    def _farthest(self, side: int) -> _Refit:
        return max(self._refits[side], key=lambda refit: refit.distance)

    def _reach(self, side: int) -> float:
        distance = self._farthest(side).distance
        return max(distance + _STRIDE, _STRIDE * distance)

    def distance_to(self, side: int, critical: float) -> float:
        """Return how far out the root reaches `critical`, in the form's units. It is NaN if that cannot be computed."""
        inside, outside, distance, failed = 0.0, np.inf, critical, False
        if self._guide and np.isfinite(guess := self._guide.distance_to(side, critical)):
            distance = guess / self.se
        for _ in range(MOST_TRIES):
            try:
                refit = self._refit(side, distance)
            except (NumericalError, np.linalg.LinAlgError):
                # A computation that breaks down says nothing against a value, but the limit may lie before it.
                outside, distance, failed = distance, (inside + distance) / 2, True
                continue
            if refit.root < critical:
                inside = distance
            else:
                outside, failed = distance, False
            proposal = distance + (critical - refit.root) / refit.growth if refit.growth > 0 else np.inf
            if abs(refit.root - critical) < _NEAR and abs(proposal - distance) < _NEAR * distance:
                return proposal * self.se
            if np.isfinite(outside):
                distance = proposal if inside < proposal < outside else (inside + outside) / 2
            elif (distance := min(proposal, self._reach(side))) > _FARTHEST:
                break
        return np.nan if failed else outside * self.se

    def _bend(self, side: int) -> float:
        """Return how far the root has left a straight line, as a share of itself for each standard error."""
        last = self._farthest(side)
        return abs(last.growth / last.root - 1 / last.distance) if last.root > 1 else np.inf

    def wald_is_decisive(self, side: int, offset: float) -> bool:
        """Return whether Wald's test is decisive at `offset`, and the refits so far show that it holds that far out."""
        return offset > _DECISIVE * self.se and self._bend(side) * _DECISIVE < SMALL_CHANGE

    def root_at(self, side: int, offset: float) -> float:
        """Return the root at `offset` from the peak. A decisive one is a lower bound, from where the search stopped."""
        distance = offset / self.se
        if self._guide and (root := self._guide.root_at(side, offset)) > _DECISIVE / 2:
            return root
        try:
            while (refit := self._refit(side, self._next_stop(side, distance))).distance < distance:
                if refit.root > _DECISIVE:
                    break
        except (NumericalError, np.linalg.LinAlgError):
            return max(refit.root for refit in self._refits[side] if refit.distance <= distance)
        return refit.root

    def _next_stop(self, side: int, distance: float) -> float:
        """Return the next distance to try: one stride out, but no further than looks decisive."""
        last = self._farthest(side)
        decisive = last.distance + (_DECISIVE + 1 - last.root) / last.growth if last.growth > 0 else np.inf
        return min(distance, max(self._reach(side), _DECISIVE + 1), max(decisive, last.distance + 1))
