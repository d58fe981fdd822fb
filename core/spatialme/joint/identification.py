"""Whether the measurements say enough of the true covariates to give a slope."""

import numpy as np

from spatialme.errors import NotIdentifiedError, listing
from spatialme.joint.kriging import Kriged
from spatialme.joint.likelihood import State
from spatialme.joint.observations import Observations
from spatialme.numerics import Array, Indices
from spatialme.regression.profile import CLEAR_EVIDENCE, SOME_EVIDENCE
from spatialme.results.base import Notice
from spatialme.tables.table import name_rows

# Of a covariate's standard deviation beyond the other covariates: the share that is usable.
_LOWEST_SHARE = 0.02
_LOW_SHARE = 0.2
# With fewer places that have both, the slope rests on the covariate's spatial correlation alone.
_FEWEST_PAIRED = 7


def _own_spread(data: Observations, values: Array, cells: Indices, k: int) -> float:
    centred = values[cells] - values[cells].mean(axis=0)
    scaled = centred / (centred.std(axis=0) + 1e-300)
    others = np.hstack([data.trends[k + 1].design[cells], np.delete(scaled, k, axis=1)])
    return float(np.std(centred[:, k] - others @ np.linalg.lstsq(others, centred[:, k], rcond=1e-8)[0]))


def check_reach(data: Observations, kriged: Kriged) -> list[Notice]:
    """Check that measurements say something of the places with outcomes, whose values have no part in that."""
    notices = _unknown_covariates(data)
    for k, seen in ((j - 1, data.cells_of[j]) for j in data.classical):
        paired, term = ~np.isnan(data.measured[data.outcome_cells, k]), data.problem.noisy_terms[k]
        if paired.all():
            continue
        share = _own_spread(data, kriged.values, data.outcome_cells, k) / _own_spread(data, kriged.values, seen, k)
        evidence = kriged.evidence[k] if paired.sum() < _FEWEST_PAIRED else np.inf
        if share < _LOWEST_SHARE or evidence < SOME_EVIDENCE:
            raise NotIdentifiedError.of("out_of_reach", term=term)
        if share < _LOW_SHARE or evidence < CLEAR_EVIDENCE:
            notices.append(Notice.of("weak_identification", "poorly_predicted", term=term))
    return notices


def check_reliability(state: State, kriged: Kriged) -> list[Notice]:
    """Judge each covariate by how much of its variation, beyond the other covariates, is left as true."""
    data, notices = state.data, []
    true = state.true_means()[1:].T
    for k, seen in ((j - 1, data.cells_of[j]) for j in data.classical):
        term = data.problem.noisy_terms[k]
        kept, whole = (_own_spread(data, values, seen, k) for values in (true, kriged.values))
        if kept < _LOWEST_SHARE * whole:
            raise NotIdentifiedError.of("no_true_variation", term=term)
        if kept < _LOW_SHARE * whole:
            notices.append(Notice.of("weak_identification", "mostly_error", term=term))
    return notices


def _unknown_covariates(data: Observations) -> list[Notice]:
    """Return a notice for each way in which the measurements cannot show how they follow the other covariates."""
    problem, notices = data.problem, []
    unknown = np.unique(np.concatenate([trend.unknown for trend in data.trends]))
    alike = np.unique(np.concatenate([trend.alike for trend in data.trends]))
    if len(data.set_aside):
        rows = np.sort(problem.places.rows[data.cells.first_rows[data.set_aside]])
        notices.append(Notice.of("covariate_unknown_at_monitors", "set_aside", rows=name_rows(rows)))
    elif data.classical and len(unknown):
        notices.append(Notice.of("covariate_unknown_at_monitors", "taken_as_unrelated", terms=_named(data, unknown)))
    if len(alike):
        notices.append(Notice.of("covariate_unknown_at_monitors", "alike", terms=_named(data, alike)))
    return notices


def _named(data: Observations, columns: Indices) -> str:
    return listing([f"'{data.column_name(int(column))}'" for column in columns], len(columns))
