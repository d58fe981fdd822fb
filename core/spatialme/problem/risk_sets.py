"""What the rows at risk at one time have in common, and what late entry says of a covariate."""

from dataclasses import replace

import numpy as np

from spatialme.errors import InputError
from spatialme.numerics import Array, independent_in
from spatialme.problem.cells import Level
from spatialme.problem.follow_up import FollowUp
from spatialme.problem.problem import Problem

# The share of a column's variance that must lie within the risk sets. Less is mere rounding.
_LEAST_WITHIN = 1e-8
ENTRY_TERMS = ("entry", "entry squared")


def _within_risk_sets(follow_up: FollowUp, columns: Array) -> Array:
    """Return the columns' covariance among the rows at risk, averaged over the events."""
    means = follow_up.risk_means(np.ones(len(columns)), columns)
    whole = columns.T * follow_up.exposure @ columns
    return np.asarray((whole - means.T * follow_up.ties @ means) / follow_up.ties.sum())


def with_aliases(problem: Problem) -> Problem:
    """Find the periods' intercepts that only repeat the baseline hazard, and refuse any other column that does."""
    follow_up, rows = problem.follow_up, problem.with_outcome
    if follow_up is None or not follow_up.entry[rows].any():
        return problem
    design = (problem.design if len(problem.complete) == len(rows) else problem.exact)[rows]
    periods = np.flatnonzero(problem.is_period_term)
    order = np.r_[periods, np.setdiff1d(np.arange(1, design.shape[1]), periods)]
    if not len(order):
        return problem
    scales = design[:, order].std(axis=0)
    within = _within_risk_sets(follow_up.subset(rows), (design - design.mean(axis=0))[:, order] / scales)
    repeating = order[~independent_in(within, np.full(len(order), _LEAST_WITHIN))]
    if len(others := np.setdiff1d(repeating, periods)):
        message = (
            f"Given the other covariates, '{problem.terms[others[0]]}' is the same for all rows at risk at any one "
            "time. So it cannot be told from the baseline hazard. Remove it, or measure time from another origin."
        )
        raise InputError("collinear_columns", message)
    if not len(repeating):
        return problem
    aliases = np.zeros((problem.exact.shape[1], len(repeating)))
    axes = np.linalg.eigh(within[: len(periods), : len(periods)])[1]
    aliases[periods] = axes[:, : len(repeating)] / scales[: len(periods), None]
    return problem.changed(follow_up=replace(follow_up, aliases=aliases, carried=problem.exact @ aliases))


def _new_entrants(problem: Problem, follow_up: FollowUp) -> Array:
    """Return the share of each row that is no continuation of one censored in its place at its entry.

    How many rows continue depends on the outcome, which must have no part in the covariate's own model.
    """
    place, is_censored = problem.places.of_row, follow_up.event == 0
    starts, ends = place + 1j * np.nan_to_num(follow_up.entry), (place + 1j * follow_up.stop)[is_censored]
    moments, moment = np.unique(np.append(starts, ends), return_inverse=True)
    entering, leaving = (np.bincount(each, minlength=len(moments)) for each in np.split(moment, [len(starts)]))
    moment = moment[: len(starts)]
    return np.where(follow_up.entry > 0, np.maximum(1 - leaving[moment] / entering[moment], 0), 1.0)


def entry_means(problem: Problem, level: Level) -> Array:
    """Return, for each cell, the means of `ENTRY_TERMS` at a level. Without late entry there are no columns.

    The hazards compare rows of one age, so a reading must be shrunk towards the mean of those that entered with it.
    """
    follow_up = problem.follow_up
    if follow_up is None or not np.nanmax(follow_up.entry):
        return np.zeros((problem.cells.count, 0))
    weights = _new_entrants(problem, follow_up) if level == "place" else 1.0
    means = problem.unit_means(np.column_stack([follow_up.entry, follow_up.entry**2]), level, weights)
    return np.where(np.isnan(means), np.nanmean(means, axis=0), means)
