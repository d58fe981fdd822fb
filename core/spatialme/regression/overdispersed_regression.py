"""A count regression whose family has a dispersion d, by maximum likelihood in the coefficients and in d.

Newton's method gives the coefficients at any one d. The profile likelihood's slope there is the sum of the rows'
scores for d, so each maximum is d = 0 or a root of that sum.
"""

from dataclasses import dataclass

import numpy as np

from spatialme.errors import NumericalError
from spatialme.numerics import Array, optimisers, standardise
from spatialme.regression import count_regression
from spatialme.regression.count_regression import CountFit
from spatialme.regression.families import Counts

# One huge count that a coefficient fits exactly makes zero a local maximum, so all of these are tried up to 1.
_DISPERSIONS = 10.0 ** np.arange(-6, 5)
_MOST_STEPS = 100
# Moves of a row's linear predictor: the last, one whose gain rounding could hide, and the longest near zero.
_CONVERGED = 1e-6
_TOO_SHORT_TO_CHECK = 1e-3
_LONGEST_MOVE = 3.0
# The dispersion's share by which it is moved for a derivative.
_STEP = 1e-3


@dataclass(frozen=True)
class _Point:
    """The best coefficients at the dispersion of `counts`, and the profile likelihood's `slope` there."""

    counts: Counts
    coefficients: Array
    slope: float


class _Profile:
    def __init__(self, counts: Counts, design: Array, start: Array) -> None:
        self._counts = counts
        self._design = design
        self._latest = start
        self._points: dict[float, _Point] = {}
        self.iterations = 0

    def at(self, dispersion: float) -> _Point:
        if dispersion not in self._points:
            counts = self._counts.with_dispersion(dispersion)
            self._latest = self._maximise(counts, self._latest)
            slope = counts.dispersion_scores(self._design @ self._latest).sum()
            self._points[dispersion] = _Point(counts, self._latest, float(slope))
        return self._points[dispersion]

    def maxima(self) -> list[_Point]:
        low = 0.0
        found = [self.at(low)] if self.at(low).slope <= 0 else []
        for high in map(float, _DISPERSIONS):
            falls = self.at(high).slope <= 0
            if falls and self.at(low).slope > 0:
                root = optimisers().brentq(lambda each: self.at(each).slope, low, high, xtol=1e-8 * high)
                found.append(self.at(root))
            if falls and high >= 1:
                return found
            low = high
        return [*found, self.at(low)]

    def _maximise(self, counts: Counts, coefficients: Array) -> Array:
        design = self._design
        for _ in range(_MOST_STEPS):
            self.iterations += 1
            eta = design @ coefficients
            step = _newton_step(counts, design, eta)
            move = design @ step
            longest = np.abs(move).max()
            if longest < _CONVERGED:
                return coefficients + step
            # At far too small a dispersion the best predictors can be in the hundreds, so steps grow with them.
            length = min(1.0, max(_LONGEST_MOVE, np.abs(eta).max()) / longest)
            before = counts.log_kernels(eta)
            while length * longest > _TOO_SHORT_TO_CHECK:
                if np.sum(counts.log_kernels(eta + length * move) - before) >= 0:
                    break
                length /= 2
            coefficients = coefficients + length * step
        raise NumericalError("numerical_failure", "The coefficients did not converge. Check for extreme counts.")


def _newton_step(counts: Counts, design: Array, eta: Array) -> Array:
    """Use the true curvature where it points uphill. Floored weights always do, but they converge slowly."""
    derivatives = counts.exact_derivatives(eta)
    information = design.T * derivatives.weight @ design
    if not _is_positive(information):
        information = design.T * counts.derivatives(eta).weight @ design
    return np.asarray(np.linalg.solve(information, design.T @ derivatives.score))


def _is_positive(matrix: Array) -> bool:
    # A dispersion's information can be 1e15 times a coefficient's, which Cholesky's factorisation does not mind.
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _information(counts: Counts, design: Array, eta: Array) -> Array:
    """Return the observed information of the coefficients and, unless it is on a boundary, of the dispersion."""
    information = design.T * counts.exact_derivatives(eta).weight @ design
    if counts.dispersion in (0, _DISPERSIONS[-1]):
        return information
    step = _STEP * counts.dispersion
    below = counts.with_dispersion(counts.dispersion - step)
    above = counts.with_dispersion(counts.dispersion + step)
    cross = design.T @ (below.scores(eta) - above.scores(eta)) / (2 * step)
    own = np.sum(below.dispersion_scores(eta) - above.dispersion_scores(eta)) / (2 * step)
    joint = np.block([[information, cross[:, None]], [cross, own]])
    return joint if _is_positive(joint) else information


def solve(counts: Counts, columns: Array) -> CountFit:
    """Return the fit with its dispersion. Separation raises an error, as it does for the plainer family."""
    plain = count_regression.solve(counts, columns)
    design, restore = standardise(columns)
    profile = _Profile(counts, design, np.asarray(np.linalg.solve(restore, plain.coefficients)))
    best = max(profile.maxima(), key=lambda point: point.counts.log_density(design @ point.coefficients))
    eta = design @ best.coefficients
    information = _information(best.counts, design, eta)
    to_columns = np.eye(len(information))
    to_columns[: len(restore), : len(restore)] = restore
    covariance = to_columns @ np.linalg.inv(information) @ to_columns.T
    iterations = plain.iterations + profile.iterations
    return CountFit(restore @ best.coefficients, covariance, eta, iterations, best.counts.dispersion)
