"""Variances are not negative, which bounds one slope between the naive and the reverse regression (Frisch).

At the true slope c, with r = Y - c W and P fitted to r:

- sign(c) W'P r has a mean of at most 0, since the error variance is not negative;
- Y'P r has a mean of at least 0, since the outcome's own variance is not;
- c has the sign of the naive slope.

These hold however weak the instrument is. They give two sets of slopes. The feasible ones break none of the three in
the sample, and an estimate that must be moved is moved there. The allowed ones break none by more than chance could,
and their ends are confidence limits, which only an interval may use.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from spatialme.estimators.spatial_iv.instrument import Moments
from spatialme.estimators.spatial_iv.search import CLOSE, END, Interval, Measure, SlopeTest

# One in a thousand, one-sided: the bounds take next to nothing from the instrument's coverage.
BEYOND_CHANCE = 3.09
_SCAN = 6
_REFITS = 3


@dataclass(frozen=True)
class Bounded:
    """`contradicted` says that the instrument accepts no slope within the bounds, which are then the interval.

    `misfit` is the instrument's statistic at the estimate, which is 0 unless the bounds moved it.
    """

    estimate: float
    interval: Interval
    contradicted: bool = False
    misfit: float = 0.0


class Bounds:
    def __init__(self, test: SlopeTest, critical: float) -> None:
        self._test, self._critical = test, max(critical, BEYOND_CHANCE)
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

    def p_value(self, slope: float, misfit: float) -> float:
        """The instrument's, unless the bounds reject that slope more firmly."""
        angle = self._test.angle(slope)
        breach = self._breach(self._test.moments_at(angle, CLOSE), angle) if slope else abs(self._naive_score)
        return min(self._test.p_value(slope, misfit), float(2 * ndtr(-breach)) if breach >= BEYOND_CHANCE else 1.0)

    def _regression(self, column: int, start: float) -> float:
        """Return the angle of the slope with W (0) or Y (1) as the instrument: the naive or the reverse slope."""
        angle = start
        for _ in range(_REFITS):
            data = self._test.moments_at(angle).data
            angle = self._test.angle(float(data[column, 1] / data[column, 0]))
        return angle

    @cached_property
    def _naive(self) -> float:
        return self._regression(0, start=0.0)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """As angles, searched outwards from the naive GLS slope."""
        test, naive = self._test, self._naive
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
        """Cut the instrument's `interval` to the allowed slopes, and move a root that is not among them."""
        test = self._test
        ends = interval.low, interval.high
        if np.isfinite(ends).all() and all(self.allows(end, test.moments_near(test.angle(end))) for end in ends):
            return Bounded(root, interval)
        low, high = self._ends
        scan = np.linspace(low, high, _SCAN + 1).tolist()
        if low < test.angle(root) < high:
            return Bounded(root, self._accepted(scan, test.angle(root), test.measure(critical)))
        moved = self._nearest_feasible(test.angle(root))
        misfit = test(moved, CLOSE)
        if all(abs(test(angle)) >= critical for angle in [*scan, moved]):
            return Bounded(test.slope(moved), self.alone().interval, contradicted=True, misfit=misfit)
        return Bounded(test.slope(moved), self._accepted(scan, moved, test.measure(critical, misfit)), misfit=misfit)

    def _nearest_feasible(self, root: float) -> float:
        """Return the angle of the naive or the reverse slope, whichever is nearer the angle `root`."""
        low, high = self._ends
        reverse = self._regression(1, start=self._naive)
        # The reverse slope's refits need not converge.
        candidates = [self._naive, reverse] if low < reverse < high else [self._naive]
        return min(candidates, key=lambda angle: abs(angle - root))

    def _accepted(self, scan: list[float], estimate: float, measure: Measure) -> Interval:
        """Return the hull of the slopes that `measure` accepts within the ends of `scan`. The estimate is an angle."""
        test = self._test
        angles = sorted({*scan, estimate})
        accepted = np.flatnonzero([angle == estimate or measure(test.moments_at(angle), angle) < 1 for angle in angles])
        first, last = accepted[0], accepted[-1]
        low = test.crossing(angles[first], angles[first - 1], measure) if first else angles[0]
        high = test.crossing(angles[last], angles[last + 1], measure) if last < len(angles) - 1 else angles[-1]
        return Interval(test.slope(low), test.slope(high), in_pieces=bool(len(accepted) <= last - first))
