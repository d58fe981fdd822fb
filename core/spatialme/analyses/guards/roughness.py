"""Independent errors make a covariate rough. One that is smoother than its errors allow is a model's prediction.

Each place is compared with the mean of its neighbours. However smooth the true covariate, that contrast has at least
the variance that the stated errors give it. So the test needs no model of the covariate.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import chdtr

from spatialme.numerics import Array, Indices
from spatialme.problem.neighbours import nearest_graph
from spatialme.problem.problem import Problem
from spatialme.results.base import Notice

_NEIGHBOURS = 3
# Places are kept in order from the map's centre, so the first ones make a patch with its density intact.
_PATCH = 20_000
_FEWEST_CONTRASTS = 8
# The true covariate's own roughness hides least where neighbours are close and errors large. Those go first.
_SHARES = (0.25, 0.5, 1.0)
_LEVEL = 0.02
# On a large map, standard errors that are only a little too high would be significant too.
_CLEARLY_SMOOTHER = 0.8
# With more than this share set aside, the rest are truncated, and vary less than their errors say.
_MOST_AT_LIMIT = 0.1


def _neighbours(problem: Problem, seen: Indices) -> tuple[Indices, Any, Array]:
    """The places compared, the weights of their neighbours' means, and how far those neighbours are."""
    places = problem.places
    if places.points is None:
        assert places.graph is not None
        graph = places.graph[seen][:, seen]
    else:
        seen = seen[:_PATCH]
        graph = nearest_graph(places.points[seen], _NEIGHBOURS)
    weights = (sparse.diags_array(1 / np.maximum(graph.sum(axis=1), 1e-300)) @ graph).tocoo()
    lengths = (
        1.0
        if places.points is None
        else np.hypot(*(places.points[seen[weights.row]] - places.points[seen[weights.col]]).T)
    )
    return seen, weights.tocsr(), np.bincount(weights.row, weights.data * lengths, len(seen)).astype(float)


def _share_of_least_variance(problem: Problem, k: int) -> float | None:
    """The contrasts' mean square over the least that it could be, if it is significantly below 1."""
    seen = problem.measured_cells(k)
    # Surveys give an estimate of zero a margin all the same, so values at a floor or a ceiling are set aside.
    for limit in (problem.measured[seen, k].min(), problem.measured[seen, k].max()):
        tied = np.count_nonzero(at_limit := problem.measured[seen, k] == limit)
        if tied > max(_MOST_AT_LIMIT * len(seen), 1):
            return None
        if tied > 1:
            seen = seen[~at_limit]
    if len(seen) < _FEWEST_CONTRASTS:
        return None
    seen, weights, distances = _neighbours(problem, seen)
    error = problem.errors[k]
    assert error is not None
    deviations = np.sqrt(error.subset(seen).variances) * np.ones(len(seen))
    contrasts = sparse.eye_array(len(seen)) - weights
    by_error = (contrasts @ sparse.diags_array(deviations)).tocsr()
    least, values = by_error.power(2).sum(axis=1), contrasts @ problem.measured[seen, k]
    usable = np.flatnonzero((least > 0) & (weights.sum(axis=1) > 0))
    ranked = usable[np.argsort(distances[usable] / least[usable], kind="stable")]
    for count in (int(share * len(ranked)) for share in _SHARES):
        if count >= _FEWEST_CONTRASTS:
            chosen = ranked[:count]
            unit = sparse.diags_array(least[chosen] ** -0.5) @ by_error[chosen]
            # The contrasts overlap, so their mean square is a chi-square with fewer degrees of freedom (Satterthwaite).
            ratio, freedom = (
                float(np.mean(values[chosen] ** 2 / least[chosen])),
                count**2 / (unit @ unit.T).power(2).sum(),
            )
            if ratio < _CLEARLY_SMOOTHER and chdtr(freedom, freedom * ratio) < _LEVEL / len(_SHARES):
                return ratio
    return None


def check(problem: Problem, shared: list[str]) -> list[Notice]:
    """Covariates whose values are `shared` between rows are smooth for that reason, and have their own warning."""
    notices = []
    for k in problem.classical if problem.places.mapped else []:
        term, error = problem.noisy_terms[k], problem.errors[k]
        if error is None or error.freedom is not None or error.calibration is not None or term in shared:
            continue
        if (ratio := _share_of_least_variance(problem, k)) is not None:
            notices.append(Notice.of("error_exceeds_roughness", term=term, share=ratio))
    return notices
