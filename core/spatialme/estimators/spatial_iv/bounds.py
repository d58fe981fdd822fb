"""Variances are not negative, which bounds one slope between the naive and the reverse regression (Frisch).

At the true slope c, with r = Y - c W and P fitted to r:

- sign(c) W'P r has a mean of at most 0, since the error variance is not negative;
- Y'P r has a mean of at least 0, since the outcome's own variance is not;
- c has the sign of the naive slope.

These hold however weak the instrument is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from spatialme.estimators.spatial_iv.instrument import Moments
from spatialme.estimators.spatial_iv.search import CLOSE, END, Interval, SlopeTest

# One in a thousand, one-sided: the bounds take next to nothing from the instrument's coverage.
_CRITICAL = 3.09
_SCAN = 6
_NAIVE_REFITS = 3


@dataclass(frozen=True)
class Bounded:
    """`contradicted` says that the instrument accepts no slope within the bounds, which are then the interval."""

    estimate: float
    interval: Interval
    contradicted: bool = False


class Bounds:
    def __init__(self, test: SlopeTest, critical: float) -> None:
        self._test, self._critical = test, max(critical, _CRITICAL)
        zero = test.moments_at(test.angle(0.0), CLOSE)
        self._naive_score = zero.score(0, np.array([0.0, 1.0]))

    def _breach(self, moments: Moments, angle: float) -> float:
        """By how many standard errors the slope breaks the worst of the three."""
        contrast = self._test.contrast(moments, angle)
        sign = -np.sign(contrast[0])
        against_naive = abs(self._naive_score) if sign * self._naive_score <= 0 else 0.0
        return float(max(sign * moments.score(0, contrast), -moments.score(1, contrast), against_naive))

    def _measure(self, moments: Moments, angle: float) -> float:
        return self._breach(moments, angle) / self._critical

    def allows(self, slope: float, moments: Moments) -> bool:
        return self._measure(moments, self._test.angle(slope)) < 1

    def p_value(self, slope: float) -> float:
        """The instrument's, unless the bounds reject that slope more firmly."""
        angle = self._test.angle(slope)
        breach = self._breach(self._test.moments_at(angle, CLOSE), angle) if slope else abs(self._naive_score)
        return min(self._test.p_value(slope), float(2 * ndtr(-breach)) if breach >= _CRITICAL else 1.0)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """As angles, searched outwards from the naive GLS slope."""
        test, naive = self._test, 0.0
        for _ in range(_NAIVE_REFITS):
            data = test.moments_at(naive).data
            naive = test.angle(float(data[0, 1] / data[0, 0]))
        if self._measure(test.moments_at(naive), naive) >= 1:
            return -END, END
        low, high = (
            end if self._measure(test.moments_at(end), end) < 1 else test.crossing(naive, end, self._measure)
            for end in (-END, END)
        )
        return low, high

    def alone(self) -> Bounded:
        """With no instrument. The estimate is their middle as an angle, which treats W and Y alike."""
        (low, high), slope = self._ends, self._test.slope
        return Bounded(slope((low + high) / 2), Interval(slope(low), slope(high)))

    def around(self, root: float, interval: Interval, critical: float) -> Bounded:
        """What is left of the instrument's `interval`, and the estimate kept inside that."""
        test = self._test
        ends = interval.low, interval.high
        if np.isfinite(ends).all() and all(self.allows(end, test.moments_near(test.angle(end))) for end in ends):
            return Bounded(root, interval)
        low, high = self._ends
        inside = low <= test.angle(root) <= high
        angles = sorted({*np.linspace(low, high, _SCAN + 1).tolist(), *[test.angle(root)] * inside})
        sizes = np.array([0.0 if inside and angle == test.angle(root) else abs(test(angle)) for angle in angles])
        finite = np.abs(angles) < END
        estimate = root if inside else test.slope(angles[int(np.where(finite, sizes, np.inf).argmin())])
        if not len(accepted := np.flatnonzero(sizes < critical)):
            return Bounded(estimate, self.alone().interval, contradicted=True)
        first, last, measure = accepted[0], accepted[-1], test.measure(critical)
        low = test.crossing(angles[first], angles[first - 1], measure) if first else low
        high = test.crossing(angles[last], angles[last + 1], measure) if last < len(angles) - 1 else high
        in_pieces = len(accepted) <= last - first
        return Bounded(estimate, Interval(min(test.slope(low), estimate), max(test.slope(high), estimate), in_pieces))
