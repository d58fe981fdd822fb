"""No size may be much slower than a larger one: python -m benchmarks.performance.cliffs [METHOD ...]

Each method is timed on both sides of every size at which it changes its way of working. Both sides have the same rows
but one, and are timed in turn.
"""

import statistics
import sys
import time
from itertools import product

import polars as pl

import spatialme
from benchmarks.performance.adapters.spatialme_adapter import request_for
from benchmarks.performance.datasets import KINDS

MOST_RATIO = 1.5
# Some data take longer than others, so each size has the median of several sets. It leaves out loading the kernels too.
DATA_SETS = 5
# Up to this size a fit is short enough for the machine's noise to matter, so each set is timed several times.
SHORT_SIZE, SHORT_REPEATS = 1199, 3
_JOINT, _COVARIANCE = (160, 300, 1199), (400, 1199, 3000)
_SPLINES = (1000, 1199, 2000, 3000, 20_000)
# For each method and kind of data, the last size before each change.
CHANGES = {
    ("ols", "survey"): (3000, 20_000),
    ("glm", "counts"): (3000, 20_000),
    ("gam", "smooth"): _SPLINES,
    ("semiparametric", "smooth"): _SPLINES,
    ("gls", "survey"): _COVARIANCE,
    ("spatial_iv", "rough"): _COVARIANCE,
    ("moments", "survey"): _COVARIANCE,
    ("transformation", "survey"): _COVARIANCE,
    ("glmm", "counts"): _JOINT,
    ("joint_ml", "survey"): _JOINT,
    ("joint_ml", "counts"): _JOINT,
}


def both_sides(kind: str, size: int, seed: int) -> list[pl.DataFrame]:
    larger = KINDS[kind](size + 1, seed)
    return [larger.head(size), larger]


def timings(method: str, kind: str) -> dict[int, float]:
    seconds: dict[int, list[float]] = {}
    for size, seed in product(CHANGES[method, kind], range(DATA_SETS)):
        frames = both_sides(kind, size, seed)
        if method in ("moments", "transformation"):  # They take one error variance for all rows.
            frames = [frame.with_columns(pl.col("w_se").mean()) for frame in frames]
        request = request_for(method, frames[0])
        for frame in frames * (SHORT_REPEATS if size <= SHORT_SIZE else 1):
            started = time.perf_counter()
            spatialme.fit(frame, **request)
            seconds.setdefault(len(frame), []).append(time.perf_counter() - started)
    return {size: statistics.median(each) for size, each in seconds.items()}


if __name__ == "__main__":
    missed = False
    for method, kind in (each for each in CHANGES if each[0] in sys.argv[1:] or not sys.argv[1:]):
        timed = timings(method, kind)
        ratio, small, large = max((timed[n] / timed[m], n, m) for n in timed for m in timed if n < m)
        listed = ", ".join(f"{size} {seconds:.2g} s" for size, seconds in timed.items())
        print(f"{method}, {kind}: at worst {ratio:.2f}, for {small} against {large}; {listed}", flush=True)
        missed |= ratio > MOST_RATIO
    sys.exit(missed)
