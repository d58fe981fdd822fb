"""Medoids, which serve as knots and as the centres of resampling blocks."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatialme.numerics import Array, Indices, compiled, fixed_sample

_SAMPLE = 1000
_SAMPLES = 4
_JUDGED_ON = 10_000


def medoids(points: Array, count: int) -> Array:
    """`count` of the distinct `points` with a low total distance to the rest.

    Beyond 1,000 points, the best solution from several samples is kept (CLARA; Kaufman & Rousseeuw 2005).
    """
    if count >= len(points):
        return points
    size = max(_SAMPLE, 2 * count)
    if len(points) <= size:
        return _solve(points, count)
    judges = points[fixed_sample(len(points), _JUDGED_ON)]
    candidates = [_solve(points[fixed_sample(len(points), size, 1 + s)], count) for s in range(_SAMPLES)]
    return min(candidates, key=lambda centres: KDTree(centres).query(judges)[0].sum())


def _solve(points: Array, count: int) -> Array:
    distances = cdist(points, points)
    chosen = fixed_sample(len(points), count)
    _swap_until_stable(distances / distances.max(), chosen)
    return points[np.sort(chosen)]


@compiled
def _swap_until_stable(distances: Array, chosen: Indices) -> None:
    """Partitioning around medoids, taking each improving swap at once.

    Gains below 1e-9 count as ties, so that rounding never decides a swap.
    """
    n, count = len(distances), len(chosen)
    owner, runner_up = np.full(n, -1), np.full(n, -1)
    first, second = np.empty(n), np.empty(n)
    removal, change = np.empty(count), np.empty(count)
    swapped, idle, candidate = -1, 0, 0
    while idle < n:
        if idle == 0:
            removal[:] = 0.0
            for i in range(n):
                if swapped < 0 or swapped in (owner[i], runner_up[i]) or distances[chosen[swapped], i] < second[i]:
                    first[i] = second[i] = 2.0
                    for slot in range(count):
                        gap = distances[i, chosen[slot]]
                        if gap < first[i]:
                            second[i], runner_up[i] = first[i], owner[i]
                            first[i], owner[i] = gap, slot
                        elif gap < second[i]:
                            second[i], runner_up[i] = gap, slot
                removal[owner[i]] += second[i] - first[i]
        idle += 1
        candidate = (candidate + 1) % n
        if first[candidate] == 0:
            continue
        change[:] = removal
        gain = 0.0
        for i in range(n):
            gap = distances[candidate, i]
            if gap < first[i]:
                gain += first[i] - gap
                change[owner[i]] += first[i] - second[i]
            elif gap < second[i]:
                change[owner[i]] += gap - second[i]
        best = 0
        for slot in range(1, count):
            if change[slot] < change[best] - 1e-9:
                best = slot
        if change[best] < gain - 1e-9:
            chosen[best], swapped, idle = candidate, best, 0
