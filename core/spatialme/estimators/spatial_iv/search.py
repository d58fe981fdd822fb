"""Solve the instrument's estimating equation, and invert its test.

A slope is searched as an angle, c = centre + unit x tan(angle). The statistic is smooth in the angle and
finite at both ends, where it tends to opposite values, so a weak instrument needs no arbitrary search limit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from spatialme.estimators.spatial_iv.instrument import LOOSE, Instrument, Moments
from spatialme.numerics import Array
from spatialme.regression.profile import TIGHT

_END = np.pi / 2
_SCAN = 12
_CLOSE = 30 * TIGHT
# The statistic jumps where the fit of P changes optimum, so look this far beyond each end too.
_BEYOND = (1.12, 1.4)
# Below this multiple of the critical value at infinity, the test may accept slopes far from the estimate.
_STRONG = 2.5


def contrast_for(slopes: Array) -> Array:
    return np.append(-slopes, 1.0)


def slope_covariance(moments: Moments, slopes: Array) -> Array:
    inverse = np.linalg.inv(moments.cross[:, :-1])
    return np.asarray(moments.variance(contrast_for(slopes)) * inverse @ moments.gram @ inverse.T)


def fixed_point(instrument: Instrument, start: Array) -> tuple[Array, Moments, bool]:
    """c = (z'P W)^-1 z'P Y with P refitted at c, by iteration with Anderson's acceleration."""
    slopes, tolerance = start, LOOSE
    history: list[tuple[Array, Array]] = []
    for _ in range(12 if instrument.p == 1 else 40):
        moments = instrument.at(contrast_for(slopes), tolerance)
        target = moments.slopes()
        errors = np.sqrt(np.diag(slope_covariance(moments, slopes)))
        distance = np.abs((target - slopes) / errors).max()
        if distance < 1e-3 and tolerance < LOOSE:
            # The reported parameters and errors come from one last, precise fit.
            moments = instrument.at(contrast_for(target), TIGHT)
            return moments.slopes(), moments, True
        history = [*history[-instrument.p :], (target, target - slopes)]
        targets, gaps = (np.array(part) for part in zip(*history, strict=True))
        mix = np.linalg.lstsq((np.diff(gaps, axis=0) / errors).T, gaps[-1] / errors)[0]
        slopes = target - mix @ np.diff(targets, axis=0) if np.abs(mix).sum() < 3 else target
        tolerance = _CLOSE if distance < 0.3 else tolerance
    return slopes, moments, False


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    in_pieces: bool = False


class SlopeTest:
    """The statistic for slope k, with any other slopes re-estimated, signed to fall through the estimate."""

    def __init__(self, instrument: Instrument, k: int, moments: Moments) -> None:
        self._instrument, self._k, self._reference = instrument, k, moments
        u, v = moments.line(k).T
        self._centre = float(u @ moments.data @ v / (v @ moments.data @ v))
        self._unit = float(np.sqrt(moments.variance(u - self._centre * v) / moments.variance(v)))
        self._known: dict[float, tuple[float, Moments]] = {}

    def angle(self, slope: float) -> float:
        return float(np.arctan((slope - self._centre) / self._unit))

    def slope(self, angle: float) -> float:
        return self._centre + self._unit * float(np.tan(angle))

    def _contrast(self, moments: Moments, angle: float) -> Array:
        return moments.line(self._k) @ [np.cos(angle), -self._centre * np.cos(angle) - self._unit * np.sin(angle)]

    def _frozen(self, moments: Moments, angle: float) -> float:
        return moments.statistic(self._k, self._contrast(moments, angle))

    def evaluate(self, angle: float, tolerance: float = LOOSE) -> tuple[float, Moments]:
        if angle not in self._known:
            instrument, moments = self._instrument, self._reference
            if abs(angle) == _END and instrument.p == 1:
                moments = instrument.under(instrument.covariate_fits[0])
            else:
                for _ in range(1 if instrument.p == 1 else 2):
                    moments = instrument.at(self._contrast(moments, angle), tolerance)
            self._known[angle] = self._frozen(moments, angle), moments
        return self._known[angle]

    def __call__(self, angle: float) -> float:
        return -self.evaluate(_END)[0] if angle == -_END else self.evaluate(angle)[0]

    def p_value(self) -> float:
        """For a slope of zero."""
        return float(2 * ndtr(-abs(self.evaluate(self.angle(0.0), _CLOSE)[0])))

    def root(self, near: float) -> float:
        """The zero closest to the slope `near`. One exists, since the two ends have opposite signs."""
        angles = np.linspace(-_END, _END, _SCAN + 1)
        signs = np.sign([self(angle) for angle in angles])
        cell = min(
            np.flatnonzero(signs[:-1] != signs[1:]), key=lambda i: abs(angles[i : i + 2].mean() - self.angle(near))
        )
        return self.slope(brentq(self, angles[cell], angles[cell + 1], xtol=1e-6))

    def interval(self, estimate: float, critical: float) -> Interval:
        """The hull of the slopes that the test accepts."""
        limit = abs(self(_END))
        if limit <= critical:
            return Interval(-np.inf, np.inf, in_pieces=abs(self(self.angle(0.0))) > critical)
        middle = self.angle(estimate)
        ends = [self._crossing(middle, end, critical) for end in (-_END, _END)]
        checked = [self.angle(0.0), *(np.linspace(-_END, _END, _SCAN + 1)[1:-1] if limit < _STRONG * critical else [])]
        checked += [self.angle(estimate + step * (self.slope(end) - estimate)) for end in ends for step in _BEYOND]
        outside = [angle for angle in checked if not ends[0] <= angle <= ends[1]]
        strays = [angle for angle in outside if abs(self(angle)) < critical]
        if strays and min(strays) < ends[0]:
            ends[0] = self._crossing(min(strays), -_END, critical)
        if strays and max(strays) > ends[1]:
            ends[1] = self._crossing(max(strays), _END, critical)
        return Interval(self.slope(ends[0]), self.slope(ends[1]), bool(strays))

    def _crossing(self, inside: float, outside: float, critical: float) -> float:
        """Where |t| reaches the critical value, between an accepted and a rejected angle.

        With P frozen that is cheap to solve, so each refit proposes the next angle. A secant on those
        proposals speeds it up, and bisection takes over if they leave the bracket.
        """
        origin, moments = inside, self._reference
        angle, previous = None, None
        for attempt in range(40):
            proposal = self._frozen_crossing(moments, inside, outside, critical) if attempt < 8 else None
            if proposal is not None and angle is not None:
                gap = proposal - angle
                if abs(gap) < 1.5e-3 * abs(angle - origin):
                    return proposal
                if previous is not None and gap != previous[1]:
                    secant = angle - gap * (angle - previous[0]) / (gap - previous[1])
                    proposal = secant if min(inside, outside) < secant < max(inside, outside) else proposal
                previous = angle, gap
            angle = (inside + outside) / 2 if proposal is None else proposal
            if abs(outside - inside) < 1e-3 * abs(angle - origin):
                break
            value, moments = self.evaluate(angle, _CLOSE)
            inside, outside = (angle, outside) if abs(value) < critical else (inside, angle)
        return (inside + outside) / 2

    def _frozen_crossing(self, moments: Moments, inside: float, outside: float, critical: float) -> float | None:
        def excess(angle: float) -> float:
            return abs(self._frozen(moments, angle)) - critical

        return float(brentq(excess, inside, outside, xtol=1e-10)) if excess(inside) < 0 < excess(outside) else None
