"""Times to an event, with a Weibull baseline, and what a study's follow-up sees of them."""

import numpy as np

from spatialme.errors import InputError
from spatialme.numerics import Array
from spatialme.problem.follow_up import FollowUp
from spatialme.requests.design import Model

# Of the log of a time, so that sums and ratios of times stay finite.
_LARGEST_LOG = 300


def draw_follow_up(design: Model, linear: Array, rng: np.random.Generator) -> FollowUp:
    """Draw times whose cumulative hazard is t^k exp(`linear`), for the `weibull_shape` k.

    A row that enters at a > 0 has survived until then. So its time T has T^k = a^k + E / exp(linear), where E is a
    standard exponential.
    """
    shape = design.weibull_shape
    assert shape is not None, "the design's defaults are filled in"
    log_waits = np.log(rng.standard_exponential(len(linear))) - linear
    if np.abs(log_waits).max() > _LARGEST_LOG * min(shape, 1):
        raise InputError("invalid_design", "The design's hazards overflow. Bring its intercept or slope nearer to 0.")
    waits = np.exp(log_waits)
    entry = _entries(design.late_entry or 0, float(np.median(waits)) ** (1 / shape), len(waits), rng)
    times = (entry**shape + waits) ** (1 / shape)

    ends = entry + _lengths(design.censored or 0, times - entry, rng)
    # Rounding must not swallow a very short time at risk.
    stop = np.maximum(np.minimum(times, ends), np.nextafter(entry, np.inf))
    if design.distinct_times:
        stop = _rounded_up(stop, design.distinct_times)
    return FollowUp(entry, stop, (times <= ends).astype(float))


def _entries(share: float, latest: float, rows: int, rng: np.random.Generator) -> Array:
    is_late = rng.permutation(rows) < round(share * rows)
    return np.where(is_late, rng.uniform(0, latest, rows), 0.0)


def _lengths(share: float, at_risk: Array, rng: np.random.Generator) -> Array:
    """Draw lengths of follow-up that are uniform from 0 to the longest, which is set to censor this share of rows."""
    fractions = 1 - rng.uniform(size=len(at_risk))
    if not share:
        return np.full(len(at_risk), np.inf)
    return np.asarray(fractions * np.quantile(at_risk / fractions, 1 - share))


def _rounded_up(times: Array, count: int) -> Array:
    """Round to the ends of `count` intervals that hold equally many of the times."""
    ends = np.quantile(times, np.arange(1, count + 1) / count, method="inverted_cdf")
    return np.asarray(ends[np.searchsorted(ends, times)])
