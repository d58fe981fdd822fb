"""Whether the measurements say enough of the true covariates to give a slope."""

import numpy as np

from spatialme.errors import listing, not_identified
from spatialme.joint.likelihood import State
from spatialme.joint.model import JointModel
from spatialme.joint.predictions import place_vectors
from spatialme.numerics import Array, Indices
from spatialme.regression.estimate import weak
from spatialme.regression.profile import CLEAR_EVIDENCE, SOME_EVIDENCE
from spatialme.results.base import Notice
from spatialme.tables.table import name_rows

# Of a covariate's standard deviation beyond the other covariates: the share that is usable.
_LOWEST_SHARE = 0.02
_LOW_SHARE = 0.2
# With fewer places that have both, the slope rests on the covariate's spatial correlation alone.
_FEWEST_PAIRED = 7
# Of a typical row's linear predictor given the data. The log density is near a parabola only over a unit or so.
_POOR_VARIANCE, _HOPELESS_VARIANCE = 1.0, 5.0


def _own_spread(model: JointModel, values: Array, places: Indices, k: int) -> float:
    centred = values[places] - values[places].mean(axis=0)
    scaled = centred / (centred.std(axis=0) + 1e-300)
    others = np.hstack([model.observations.covariate_design[places], np.delete(scaled, k, axis=1)])
    return float(np.std(centred[:, k] - others @ np.linalg.lstsq(others, centred[:, k], rcond=1e-8)[0]))


def check_reach(model: JointModel) -> list[Notice]:
    """Measurements must say something of the places with outcomes. The outcomes have no part in judging that."""
    data, notices = model.observations, _unknown_covariates(model)
    for k, seen in ((j - 1, data.places_of[j]) for j in data.classical):
        paired, term = np.isin(data.outcome_places, seen), data.problem.noisy_terms[k]
        if paired.all():
            continue
        share = _own_spread(model, model.filled, data.outcome_places, k) / _own_spread(model, model.filled, seen, k)
        evidence = model.kriged[k].evidence if paired.sum() < _FEWEST_PAIRED else np.inf
        if share < _LOWEST_SHARE or evidence < SOME_EVIDENCE:
            raise not_identified(
                f"The measurements of '{term}' say nothing of its values where there are outcomes: it shows no clear "
                "spatial correlation over those distances. Add measurements at or near those places."
            )
        if share < _LOW_SHARE or evidence < CLEAR_EVIDENCE:
            notices.append(weak(f"'{term}' is poorly predicted where there are outcomes, so the slope is unreliable."))
    return notices


def check_reliability(model: JointModel, state: State) -> list[Notice]:
    """Judge each covariate by how much of its variation, beyond the other covariates, is left as true."""
    data, notices = model.observations, []
    true = place_vectors(model, state)[1:-1].T
    for k, seen in ((j - 1, data.places_of[j]) for j in data.classical):
        term = data.problem.noisy_terms[k]
        kept, whole = (_own_spread(model, values, seen, k) for values in (true, model.filled))
        if kept < _LOWEST_SHARE * whole:
            raise not_identified(
                f"With the error variance given, '{term}' has no true variation left beyond the other covariates. "
                "Check that it is a variance, in the column's own units. If the values are a model's estimates, "
                "set `kind: berkson`."
            )
        if kept < _LOW_SHARE * whole:
            notices.append(weak(f"Most of the variation in '{term}' is error, so the slope is unreliable."))
    return notices


def _unknown_covariates(model: JointModel) -> list[Notice]:
    data = model.observations
    if len(data.set_aside):
        places = data.problem.places
        message = (
            "These measurements were not used, since their places lack an exact covariate or have a category that "
            f"no outcome has: {name_rows(np.sort(places.rows[places.first_rows[data.set_aside]]))}. "
            "Fill that in to use them."
        )
    elif data.classical and len(data.unknown_at_monitors):
        terms = [f"'{data.column_name(int(column))}'" for column in data.unknown_at_monitors]
        message = (
            f"Most measured places lack {listing(terms, len(terms))}, so the true covariate is taken to be unrelated "
            "to that, beyond what its measurements show. If they are related, both slopes are biased. If it is "
            "known at those places, fill it in."
        )
    else:
        return []
    return [Notice(code="covariate_unknown_at_monitors", message=message)]


def check_approximation(model: JointModel, state: State) -> list[Notice]:
    """Laplace's method needs the counts to say something of each place's effect.

    With a few rare binary outcomes per place it can instead reward a huge variance, and a huge intercept to match.
    """
    if state.mode is None:
        return []
    data, weight = model.observations, state.mode.weight
    variance = float(np.median((1 - state.covariance.inverse_diagonal[data.outcomes] / weight) / weight))
    remedy = "Merge areas, or fix `residual_variance`, such as at 0."
    if variance > _HOPELESS_VARIANCE and data.problem.places.grouped:
        raise not_identified(f"The areas have too few events to say how much they differ. {remedy}")
    message = f"Most places have too few events for the Laplace approximation, so this fit may be far off. {remedy}"
    return [Notice(code="sparse_counts", message=message)] if variance > _POOR_VARIANCE else []
