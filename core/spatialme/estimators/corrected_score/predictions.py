"""Each row's true covariates and mean, and new data from the fitted model.

The equations give no predictions themselves. These come from a working model in which each true covariate is its
smooth plus independent noise, which joins the outcome's nugget.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialme.estimators.corrected_score.model import ScoreModel
from spatialme.estimators.corrected_score.readings import Readings
from spatialme.numerics import Array, Indices, row_dots
from spatialme.problem.problem import Problem
from spatialme.regression.dispersion import in_place_of
from spatialme.regression.estimate import RowValues, trend_errors
from spatialme.regression.families import counts_of
from spatialme.regression.profile import Components, ProfileFit
from spatialme.regression.redrawing import place_effects, with_new_outcome
from spatialme.spatial.structure import Structure

_MOST_MODE_STEPS = 30
# Moves of a place's effect on the link scale: the longest of one step, and the last.
_LONGEST_MOVE = 1.0
_LAST_MOVE = 0.02


@dataclass(frozen=True)
class _Effects:
    """Every place's spatial `field`, its `whole` effect with the nugget, and the variance of each."""

    field: Array
    whole: Array
    field_variance: Array
    whole_variance: Array

    @classmethod
    def given(
        cls, structure: Structure, components: Components, nuggets: Array, seen: Indices, noise: Array, values: Array
    ) -> "_Effects":
        """Predict them from the `values` of the places `seen`, which hold the effect and some `noise`."""
        field = np.zeros(structure.n)
        variance = np.zeros(structure.n)
        independent = nuggets[seen] + noise
        if components.spatial_variance > 0:
            theta, size = components.theta, components.spatial_variance
            means, variances = structure.krige(theta, size, seen, independent, values[:, None])
            field = means[:, 0]
            variance = np.maximum(variances, 0)
        own = np.zeros(structure.n)
        own[seen] = np.divide(nuggets[seen], independent, out=np.ones(len(seen)), where=independent > 0)
        whole = field.copy()
        whole[seen] += own[seen] * (values - field[seen])
        return cls(field, whole, variance, (1 - own) ** 2 * variance + (1 - own) * nuggets)


class Predictions:
    """`coefficients` and their `covariance` are in the order of the problem's terms."""

    def __init__(self, model: ScoreModel, fit: ProfileFit, coefficients: Array, covariance: Array) -> None:
        self._model = model
        self._problem = model.problem
        self._fit = fit
        self._coefficients = coefficients
        self._covariance = covariance

    @cached_property
    def _covariates(self) -> tuple[Array, Array]:
        """The true covariates' predictions and their variances, as (places, p)."""
        model = self._model
        means = model.readings.values.copy()
        variances = np.zeros(means.shape)
        for k in self._problem.classical:
            fit = model.covariate_fits[k]
            deviations = means[:, k] - fit.trend
            seen = np.flatnonzero(~np.isnan(deviations))
            nuggets = np.full(len(means), fit.components.nugget)
            found = _Effects.given(
                model.sample.whole, fit.components, nuggets, seen, fit.working[seen], deviations[seen]
            )
            means[:, k] = fit.trend + found.whole
            variances[:, k] = found.whole_variance
        return means, variances

    @cached_property
    def _slopes(self) -> Array:
        """Each place's mean slope on each covariate."""
        problem = self._problem
        at_zero = problem.design_with(np.zeros(problem.noisy.shape)) @ self._coefficients
        units = np.eye(len(problem.noisy_terms))
        at_one = [problem.design_with(np.tile(unit, (problem.n, 1))) @ self._coefficients for unit in units]
        return problem.unit_means(np.column_stack(at_one) - at_zero[:, None])

    @cached_property
    def components(self) -> Components:
        """The outcome's own covariance: the residuals', less what the covariates' errors and any counting add."""
        model, fitted = self._model, self._fit.components
        seen = model.sample.seen
        errors = _error_covariances(model.readings)[seen]
        of_errors = np.einsum("ik,ikl,il->i", self._slopes[seen], errors, self._slopes[seen])
        row_noise = self._fit.profile.row_noise(fitted) + np.zeros(len(seen))
        precisions = 1 / (fitted.nugget + row_noise + fitted.spatial_variance / model.sample.whole.unit_variance)
        own_noise = model.residuals.row_noise(row_noise)
        nugget = np.average(fitted.nugget + row_noise - own_noise - of_errors, weights=precisions**2)
        return replace(fitted, nugget=max(float(nugget), 0.0))

    def rows(self) -> RowValues:
        problem, by_row = self._problem, self._problem.places.by_row
        covariates, variances = self._covariates
        design = problem.design_with(by_row(covariates))
        trend = design @ self._coefficients
        nuggets = self.components.nugget + np.nan_to_num(row_dots(self._slopes**2, variances))
        counts = counts_of(problem)
        effects = self._gaussian_effects(trend, nuggets) if counts is None else self._count_effects(trend, nuggets)
        # With one row in a place and nothing to tell them apart, its nugget counts as that row's own noise.
        nugget_is_shared = problem.places.grouped or (counts is None and self._model.sample.noise is not None)
        effect = by_row(effects.whole if nugget_is_shared else effects.field)
        values = RowValues(by_row(covariates), effect, trend + effect, by_row(np.sqrt(variances)))
        if counts is None:
            return values
        # The intercept's error is largely the spatial effect's level, which the effects' variance already holds.
        of_slopes = trend_errors(design - np.nanmean(design, axis=0), self._covariance)
        errors = np.hypot(by_row(np.sqrt(effects.whole_variance)), of_slopes)
        return replace(values, fitted=counts.mean(values.fitted), linear=(trend + by_row(effects.whole), errors))

    def _gaussian_effects(self, trend: Array, nuggets: Array) -> _Effects:
        sample = self._model.sample
        residuals = sample.means((self._problem.outcome - trend)[sample.rows])
        noise = self._fit.profile.row_noise(self._fit.components) + np.zeros(len(sample.seen))
        return _Effects.given(sample.whole, self.components, nuggets, sample.seen, noise, residuals)

    def _count_effects(self, trend: Array, nuggets: Array) -> _Effects:
        """Find the effects' mode by Newton's method."""
        sample = self._model.sample
        counts = counts_of(self._problem, sample.rows)
        assert counts is not None
        counts = counts.with_dispersion(self._model.residuals.dispersion(self.components))
        place = np.searchsorted(sample.seen, self._problem.places.of_row[sample.rows])
        mode = np.zeros(len(sample.seen))
        for _ in range(_MOST_MODE_STEPS):
            derivatives = counts.derivatives(trend[sample.rows] + mode[place])
            noise = 1 / np.bincount(place, derivatives.weight)
            working = mode + np.bincount(place, derivatives.score) * noise
            effects = _Effects.given(sample.whole, self.components, nuggets, sample.seen, noise, working)
            step = effects.whole[sample.seen] - mode
            if np.abs(step).max() < _LAST_MOVE:
                break
            mode += np.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE)
        return effects

    def redraw(self, rng: np.random.Generator) -> Problem:
        """Draw true covariates about their predictions, readings with the errors stated, and then outcomes."""
        problem, readings = self._problem, self._model.readings
        means, variances = self._covariates
        true = means + np.sqrt(variances) * rng.standard_normal(means.shape)
        spectrum, axes = np.linalg.eigh(_error_covariances(readings))
        errors = np.einsum("ikl,il->ik", axes, np.sqrt(np.maximum(spectrum, 0)) * rng.standard_normal(means.shape))
        trend = problem.design_with(problem.places.by_row(true)) @ self._coefficients
        components, dispersion = self._to_draw(trend)
        effects = place_effects(self._model.sample.whole, components, rng)
        if problem.exposure is not None:  # At a long range the level is all but arbitrary, and multiplies every count.
            effects -= effects.mean()
        linear = trend + problem.places.by_row(effects)
        return with_new_outcome(readings.reread(true, errors, rng), linear, rng, dispersion)

    def _to_draw(self, trend: Array) -> tuple[Components, float]:
        """Return the covariance of the places' effects, and the family's dispersion."""
        rows = self._model.sample.rows
        counts = counts_of(self._problem, rows)
        if counts is None or not self._problem.dispersion_looks_like_a_nugget:
            return self.components, self._model.residuals.dispersion(self.components)
        return replace(self.components, nugget=0.0), in_place_of(counts, trend[rows], self.components.nugget)


def _error_covariances(readings: Readings) -> Array:
    """Return the covariates' errors' covariance in each place, as (places, p, p), with zeros where it is unknown."""
    rows = readings.problem.places.first_rows
    covariates = range(readings.values.shape[1])
    entries = [[readings.covariance(first, second, rows) for first in covariates] for second in covariates]
    return np.asarray(np.nan_to_num(np.array(entries).T))
