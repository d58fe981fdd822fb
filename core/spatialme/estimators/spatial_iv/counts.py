"""The instrument for counts, after Mullahy (1997).

At the true slope c, the ratio r = y exp(-c W) / expected has a mean that is free of X, so it can take the place of
Y - c W. For a binomial outcome, y / (trials - y + 1) estimates the odds in the same way. Exact covariates are
divided out by their fitted effect. Rows too small for that are added up by area: see `pooling`.

r is not linear in c. But at any one c, r + c W is an outcome whose residual is r, and all else is as for a Gaussian
outcome.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from spatialme.errors import NotIdentifiedError
from spatialme.estimators.spatial_iv import pooling
from spatialme.estimators.spatial_iv.instrument import LOOSE, Instrument, Moments
from spatialme.notices.wording import Remedy, Wording, fill
from spatialme.numerics import Array
from spatialme.problem.problem import Problem
from spatialme.regression import count_regression
from spatialme.regression.dispersion import within_places
from spatialme.regression.estimate import RowValues, not_applicable, on_all_rows, towards_joint_ml
from spatialme.regression.families import Counts, counts_of
from spatialme.regression.profile import Components
from spatialme.regression.redrawing import place_effects, with_new_outcome
from spatialme.regression.stack import Stack
from spatialme.requests.families import plain_family
from spatialme.spatial.structure import Structure

# In log ratio per standard deviation of W. Beyond it one place outweighs all others, so r is continued linearly.
_STEEPEST = 2.5
_NEAR = 0.5
# The odds are underestimated by the chance that every trial is an event, which may cost this share of the slope.
_MOST_SHRINKAGE = 0.05
_FEWEST_TRIALS = 10


def _estimates_odds(counts: Counts) -> bool:
    """Say whether y / (trials - y + 1) is near enough to the odds of these binomial counts.

    With n trials and risk p its mean is the odds times 1 - p^n, so its logarithm's slope in the log odds falls short
    of 1 by n p^n (1 - p) / (1 - p^n).
    """
    trials = counts.exposure
    risks = (counts.observed + 0.5) / (trials + 1)
    all_events = risks**trials
    shortfalls = trials * all_events * (1 - risks) / (1 - all_events)
    # Small areas have little weight in the fit, and are no reason to refuse the rest.
    return bool(np.median(trials) >= _FEWEST_TRIALS and np.average(shortfalls, weights=trials) <= _MOST_SHRINKAGE)


def _needs_pooling(counts: Counts) -> bool:
    return counts.has_trials and not _estimates_odds(counts)


def _overstated_odds(problem: Problem) -> Wording:
    """A row's own risk varies about the mean risk, so the mean of its odds is above the odds of that mean."""
    fault = fill("`spatial_iv` would overstate the odds under [family: {family}].", family=problem.family)
    remedies = [towards_joint_ml(problem)]
    if not all(problem.errors):
        template = "Or set [family: {family}], under which each place's own effect takes up the extra variation."
        remedies.append(Remedy.of(fill(template, family=plain_family(problem.kind))))
    return Wording(fault, tuple(remedies))


def check(problem: Problem) -> None:
    counts = counts_of(problem, problem.complete)
    if counts is not None and counts.has_trials and counts.is_overdispersed:
        raise not_applicable(_overstated_odds(problem))
    if counts is None or not _needs_pooling(counts):
        return
    if not _estimates_odds(counts.pooled(pooling.areas_of(problem))):
        remedy = "Use larger areas" if problem.places.grouped else "Name the `area` that rows share"
        raise not_applicable(
            f"`spatial_iv` needs most areas to have {_FEWEST_TRIALS} trials or more, of which some are not events. "
            + remedy
            + ("." if all(problem.errors) else "; or give the error's size, for `joint_ml`.")
        )


def naive_slopes(problem: Problem) -> Array:
    counts = counts_of(problem, problem.complete)
    assert counts is not None
    return count_regression.solve(counts, problem.design[problem.complete]).coefficients[-len(problem.noisy_terms) :]


def require_credible(problem: Problem, slopes: Array) -> None:
    if (np.abs(slopes) * problem.noisy[problem.complete].std(axis=0) > _STEEPEST).any():
        raise NotIdentifiedError.of("too_steep", towards_joint_ml(problem), ratio=np.exp(_STEEPEST))


def require_near(problem: Problem, slopes: Array, origin: Array) -> None:
    """r held linear about `origin` says nothing of a root that lies far from it."""
    if (np.abs(slopes - origin) * problem.noisy[problem.complete].std(axis=0) > _NEAR).any():
        raise NotIdentifiedError.of("large_counts", towards_joint_ml(problem))


def _without_effect(ratios: Array, weights: Array, covariates: Array, slopes: Array) -> Array:
    """ratios x exp(-W c), scaled to average 1."""
    effect = covariates @ slopes
    rest = ratios * np.exp(effect.min() - effect)
    return np.asarray(rest / np.average(rest, weights=weights))


def linearised(problem: Problem, slopes: Array) -> tuple[Problem, Array]:
    """The Gaussian problem whose outcome is the linear predictor at `slopes` plus r - 1, and the complete rows' r."""
    rows, counts = problem.complete, counts_of(problem, problem.complete)
    assert counts is not None
    effect = (problem.noisy[rows] - problem.noisy[rows].mean(axis=0)) @ slopes
    working = _by_area(problem, counts, effect) if _needs_pooling(counts) else _by_row(problem, counts, effect)
    outcome = on_all_rows(problem, rows, working.trend + effect + working.ratios - 1)
    weights = on_all_rows(problem, rows, working.weights / working.weights.mean())
    return problem.as_measurements(outcome, weights), working.ratios


@dataclass(frozen=True)
class _Working:
    """For each complete row: the exact covariates' part of the linear predictor, the ratio r, and its weight."""

    trend: Array
    ratios: Array
    weights: Array


def _by_row(problem: Problem, counts: Counts, effect: Array) -> _Working:
    base = counts.others + 1 if counts.has_trials else counts.others
    rates = Counts.of_rates(counts.observed, base * np.exp(effect))
    trend = count_regression.solve(rates, problem.exact[problem.complete]).eta
    return _Working(trend, counts.observed / (base * np.exp(trend + effect)), counts.exposure * np.exp(trend))


def _by_area(problem: Problem, counts: Counts, effect: Array) -> _Working:
    """Give each row its area's ratio, plus a working residual that cancels in the area's weighted mean.

    The slopes see only those means. The residuals carry what the rows say of the exact covariates.
    """
    pooled = pooling.pooled(problem)
    area = pooled.area
    area_effect = np.bincount(area, effect) / np.bincount(area)
    rates = Counts.of_rates(pooled.trials * pooled.odds * np.exp(-area_effect), pooled.trials)
    trend = count_regression.solve(rates, pooled.design).eta
    ratios = pooled.odds / np.exp(trend + area_effect)
    weights = counts.exposure * (expit(trend) * expit(-trend))[area]
    residuals = pooled.scores / weights * weights.sum() / pooled.information
    return _Working(trend[area] + pooled.offsets, ratios[area] + residuals, weights)


class CountInstrument(Instrument):
    """`ratios` are the places' r at the slopes `origin`."""

    def __init__(self, structure: Structure, stack: Stack, ratios: Array, origin: Array) -> None:
        super().__init__(structure, stack)
        self._stack, self._ratios, self._origin = stack, ratios, origin

    def moments_for(self, contrast: Array, tolerance: float = LOOSE) -> Moments:
        stack, measured = self._stack, self._stack.responses[:, :-1]
        slopes = np.clip(
            -contrast[:-1] / max(contrast[-1], 1e-300), *np.outer([-1, 1], _STEEPEST / measured.std(axis=0))
        )
        weights = np.ones(stack.places) if stack.noise is None else stack.noise.weights
        outcome = _without_effect(self._ratios, weights, measured, slopes - self._origin) + measured @ slopes
        return self.moments_under(
            self.profile_of(Stack(stack.design, np.column_stack([measured, outcome]), stack.noise)).fit(
                contrast, tolerance
            )
        )


def about_trend(
    problem: Problem, structure: Structure, components: Components, trend: Array, rng: np.random.Generator
) -> Problem:
    """New counts, for the linearised problem's covariance `components`."""
    counts = counts_of(problem, problem.complete)
    assert counts is not None
    rows = len(counts.observed)
    eta = trend[problem.complete]
    dispersion = within_places(counts, eta, pooling.areas_of(problem))
    inflation = counts.with_dispersion(dispersion).variance(eta).sum() / counts.variance(eta).sum()
    if _needs_pooling(counts):  # A binary row shows no variance of its own.
        counts = counts.pooled(pooling.areas_of(problem))
    variances = counts.observed * (counts.others / counts.exposure)
    # What `row_variance` does not hold of the counts' own noise is in the nugget, and would be drawn twice.
    twice = max(inflation * rows / variances.sum() - components.row_variance, 0.0) * structure.n / problem.n
    effects = place_effects(structure, replace(components, nugget=max(components.nugget - twice, 0.0)), rng)
    # At a long range the field's level is all but arbitrary, and would multiply every count.
    effects -= effects.mean()
    if (variance := effects.var()) > 0:  # That of the ratio r, whose logarithm varies less.
        effects *= np.sqrt(np.log1p(variance) / variance)
    return with_new_outcome(problem, trend + problem.places.by_row(effects), rng, dispersion)


def as_counts(problem: Problem, rows: RowValues) -> RowValues:
    """From the linearised problem's values, which are on the link scale."""
    counts = counts_of(problem)
    assert counts is not None
    return replace(rows, fitted=counts.mean(rows.fitted), linear=(rows.fitted, np.full(problem.n, np.nan)))
