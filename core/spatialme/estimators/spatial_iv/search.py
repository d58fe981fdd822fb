"""Solve the instrument's estimating equation, and invert its test.

A slope is searched as an angle, c = centre + unit x tan(angle). The statistic is smooth in the angle and
finite at both ends, where it tends to opposite values, so a weak instrument needs no arbitrary search limit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from spatialme.estimators.spatial_iv.instrument import LOOSE, Instrument, Moments
from spatialme.numerics import Array, optimisers
from spatialme.regression.profile import TIGHT

END = np.pi / 2
_SCAN = 12
CLOSE = 30 * TIGHT
# The statistic jumps where the fit of P changes optimum, so look this far beyond each end too.
_BEYOND = (1.12, 1.4)
# Below this multiple of the critical value at infinity, the test may accept slopes far from the estimate.
_STRONG = 2.5
_MOST_REFITS, _MOST_PROPOSALS = 40, 8
# An end is found once it moves by less than this share of its distance from where the search began.
_SETTLED = 1.5e-3
# One slope has a bracketing search to fall back on, and several have not.
_MOST_STEPS_FOR_ONE, _MOST_STEPS_FOR_SEVERAL = 12, 40
# Moves of the slopes, in standard errors: from which P is fitted closely, and at which the iteration has converged.
_NEARLY_THERE, _CONVERGED = 0.3, 1e-3
# An extrapolation with larger weights than this rests on nearly equal steps, and is not trusted.
_WILDEST_MIX = 3


def contrast_for(slopes: Array) -> Array:
    return np.append(-slopes, 1.0)


def slope_covariance(moments: Moments, slopes: Array) -> Array:
    inverse = np.linalg.inv(moments.cross[:, :-1])
    return np.asarray(moments.variance(contrast_for(slopes)) * inverse @ moments.gram @ inverse.T)


def fixed_point(instrument: Instrument, start: Array) -> tuple[Array, Moments, bool]:
    """c = (z'P W)^-1 z'P Y with P refitted at c, by iteration with Anderson's acceleration."""
    slopes, tolerance = start, LOOSE
    history: list[tuple[Array, Array]] = []
    for _ in range(_MOST_STEPS_FOR_ONE if instrument.p == 1 else _MOST_STEPS_FOR_SEVERAL):
        moments = instrument.moments_for(contrast_for(slopes), tolerance)
        target = moments.slopes()
        errors = np.sqrt(np.diag(slope_covariance(moments, slopes)))
        distance = np.abs((target - slopes) / errors).max()
        if distance < _CONVERGED and tolerance < LOOSE:
            # The reported parameters and errors come from one last, precise fit.
            moments = instrument.moments_for(contrast_for(target), TIGHT)
            return moments.slopes(), moments, True
        history = [*history[-instrument.p :], (target, target - slopes)]
        targets, gaps = (np.array(part) for part in zip(*history, strict=True))
        mix = np.linalg.lstsq((np.diff(gaps, axis=0) / errors).T, gaps[-1] / errors)[0]
        slopes = target - mix @ np.diff(targets, axis=0) if np.abs(mix).sum() < _WILDEST_MIX else target
        tolerance = CLOSE if distance < _NEARLY_THERE else tolerance
    return slopes, moments, False


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    in_pieces: bool = False


# How far an angle is from being accepted, under P held at one fit: it is rejected from 1 up.
Measure = Callable[[Moments, float], float]


def _beyond(statistic: float, misfit: float) -> float:
    """Return how far the statistic lies outside the span from 0 to `misfit`, which is its value at the estimate.

    A misfit that every feasible slope shares is no evidence between them. Counting it would make the interval
    narrower the worse the model fits.
    """
    return max(statistic - max(misfit, 0.0), min(misfit, 0.0) - statistic, 0.0)


class SlopeTest:
    """The statistic for slope k, with any other slopes re-estimated, signed to fall through the estimate."""

    def __init__(self, instrument: Instrument, k: int, moments: Moments) -> None:
        self._instrument, self._k, self._reference = instrument, k, moments
        u, v = moments.contrast_basis(k).T
        self._centre = float(u @ moments.data @ v / (v @ moments.data @ v))
        self._unit = float(np.sqrt(moments.variance(u - self._centre * v) / moments.variance(v)))
        # For each angle, the tolerance of its fit, and the moments.
        self._known: dict[float, tuple[float, Moments]] = {}

    def angle(self, slope: float) -> float:
        return float(np.arctan((slope - self._centre) / self._unit))

    def slope(self, angle: float) -> float:
        return self._centre + self._unit * float(np.tan(angle)) if abs(angle) < END else angle * np.inf

    def contrast(self, moments: Moments, angle: float) -> Array:
        return moments.contrast_basis(self._k) @ [
            np.cos(angle),
            -self._centre * np.cos(angle) - self._unit * np.sin(angle),
        ]

    def _frozen(self, moments: Moments, angle: float) -> float:
        return moments.statistic(self._k, self.contrast(moments, angle))

    def moments_at(self, angle: float, tolerance: float = LOOSE) -> Moments:
        """Both ends are the same fit, to W."""
        angle = END if angle == -END else angle
        if angle not in self._known or self._known[angle][0] > tolerance:
            instrument, moments = self._instrument, self._reference
            if angle == END and instrument.p == 1:
                moments = instrument.moments_under(instrument.covariate_fits[0])
            else:
                for _ in range(1 if instrument.p == 1 else 2):
                    moments = instrument.moments_for(self.contrast(moments, angle), tolerance)
            self._known[angle] = tolerance, moments
        return self._known[angle][1]

    def moments_near(self, angle: float) -> Moments:
        """At the nearest angle that has been fitted."""
        return self._known[min(self._known, key=lambda known: abs(known - angle))][1]

    def __call__(self, angle: float, tolerance: float = LOOSE) -> float:
        return self._frozen(self.moments_at(angle, tolerance), angle)

    def p_value(self, slope: float, misfit: float = 0.0) -> float:
        return float(2 * ndtr(-_beyond(self(self.angle(slope), CLOSE), misfit)))

    def measure(self, critical: float, misfit: float = 0.0) -> Measure:
        return lambda moments, angle: _beyond(self._frozen(moments, angle), misfit) / critical

    def root(self, near: float) -> float:
        """The zero closest to the slope `near`. One exists, since the two ends have opposite signs."""
        angles = np.linspace(-END, END, _SCAN + 1)
        signs = np.sign([self(angle) for angle in angles])
        cells = np.flatnonzero(signs[:-1] != signs[1:])
        if not len(cells) or np.isnan(signs).any():
            raise FloatingPointError("Rounding has hidden the statistic's change of sign.")
        cell = min(cells, key=lambda i: abs(angles[i : i + 2].mean() - self.angle(near)))
        return self.slope(optimisers().brentq(self, angles[cell], angles[cell + 1], xtol=1e-6))

    def interval(self, estimate: float, critical: float) -> Interval:
        """The hull of the slopes that the test accepts."""
        limit, measure = abs(self(END)), self.measure(critical)
        if limit <= critical:
            return Interval(-np.inf, np.inf, in_pieces=abs(self(self.angle(0.0))) > critical)
        middle = self.angle(estimate)
        ends = [self.crossing(middle, end, measure) for end in (-END, END)]
        checked = [self.angle(0.0), *(np.linspace(-END, END, _SCAN + 1)[1:-1] if limit < _STRONG * critical else [])]
        checked += [self.angle(estimate + step * (self.slope(end) - estimate)) for end in ends for step in _BEYOND]
        outside = [angle for angle in checked if not ends[0] <= angle <= ends[1]]
        strays = [angle for angle in outside if abs(self(angle)) < critical]
        if strays and min(strays) < ends[0]:
            ends[0] = self.crossing(min(strays), -END, measure)
        if strays and max(strays) > ends[1]:
            ends[1] = self.crossing(max(strays), END, measure)
        return Interval(self.slope(ends[0]), self.slope(ends[1]), bool(strays))

    def crossing(self, inside: float, outside: float, measure: Measure) -> float:
        """Where `measure` reaches 1, between an accepted and a rejected angle.

        With P frozen that is cheap to solve, so each refit proposes the next angle. A secant on those
        proposals speeds it up, and bisection takes over if they leave the bracket.
        """
        origin, moments = inside, self._known[inside][1] if inside in self._known else self._reference
        angle, previous = None, None
        for attempt in range(_MOST_REFITS):
            proposal = _frozen_crossing(moments, inside, outside, measure) if attempt < _MOST_PROPOSALS else None
            if proposal is not None and angle is not None:
                gap = proposal - angle
                if abs(gap) < _SETTLED * abs(angle - origin):
                    return proposal
                if previous is not None and gap != previous[1]:
                    secant = angle - gap * (angle - previous[0]) / (gap - previous[1])
                    proposal = secant if min(inside, outside) < secant < max(inside, outside) else proposal
                previous = angle, gap
            angle = (inside + outside) / 2 if proposal is None else proposal
            if abs(outside - inside) < _SETTLED * abs(angle - origin):
                break
            moments = self.moments_at(angle, CLOSE)
            inside, outside = (angle, outside) if measure(moments, angle) < 1 else (inside, angle)
        return (inside + outside) / 2


def _frozen_crossing(moments: Moments, inside: float, outside: float, measure: Measure) -> float | None:
    def excess(angle: float) -> float:
        return measure(moments, angle) - 1

    return (
        float(optimisers().brentq(excess, inside, outside, xtol=1e-10))
        if excess(inside) < 0 < excess(outside)
        else None
    )
